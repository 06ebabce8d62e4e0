"""Accelerated IBP, by alternating minimisation (Guminov et al., 2021)."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.full_dual import DualPoint, inner, origin
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.needs import BARYCENTER, Needs
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

TRIALS = 20


def _line_search(task: Task, x: Floats, z: Floats, iteration: int) -> DualPoint:
    """Finds a point between x and z that is no worse than x, where the slope towards z is >= 0."""
    start = at = DualPoint(task, x)
    share, low, high = 0.0, (0.0, 0.0), None
    for _ in range(TRIALS):
        slope = inner(task, at.gradient, z - x)
        if at.value <= start.value + 10 * start.slack and (share == 1 or slope >= 0):
            return at
        if slope < 0:
            low = (share, slope)
        else:
            high = (share, slope)
        if high is None:
            share = min(1.0, max(4 * share, 2 / (iteration + 2)))
        else:
            root = low[0] - low[1] * (high[0] - low[0]) / (high[1] - low[1])
            share = min(1.5 * root, (root + high[0]) / 2)
        at = DualPoint(task, x + share * (z - x))
    return start


@dataclass(frozen=True)
class AamBc(BuiltIn):
    name = "aam-bc"
    needs = Needs(BARYCENTER)

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        x = z = origin(task)
        total = 0.0
        for iteration in itertools.count():
            at = _line_search(task, x, z, iteration)
            x, decrease = at.best_block()
            yield task.iterate(x[:, task.n :])
            norm = inner(task, at.gradient, at.gradient)
            if norm == 0:
                return
            decrease = max(decrease, 0.0)
            weight = (decrease + math.sqrt(decrease**2 + 2 * norm * decrease * total)) / norm
            z, total = z - weight * at.gradient, total + weight
