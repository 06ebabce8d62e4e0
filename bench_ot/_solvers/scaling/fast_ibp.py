"""FastIBP (Lin, Ho, Chen, Cuturi and Jordan, 2020)."""

import math
from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.full_dual import DualPoint, origin
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.needs import BARYCENTER, Needs
from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.core.task import Task


@dataclass(frozen=True)
class FastIbp(BuiltIn):
    name = "fast-ibp"
    needs = Needs(BARYCENTER)
    step: float = tunable(256.0, [0.25, 4, 16, 64, 256])

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        x = ahead = origin(task)
        theta, best = 1.0, math.inf
        while True:
            between = DualPoint(task, (1 - theta) * x + theta * ahead)
            ahead = ahead - self.step / theta * between.gradient
            trial = DualPoint(task, between.x - self.step * between.gradient)
            v = trial.v + trial.column_step()[0] if trial.value < best else x[:, task.n :]
            state = task.sweep(v)
            yield task.iterate(state)
            u = np.where(task.mu > 0, task.row_potentials(state), 0.0)
            x, best = np.hstack([u, v + state.step]), -state.dual - state.gain
            theta *= (math.sqrt(theta**2 + 4) - theta) / 2
