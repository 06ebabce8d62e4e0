"""APGD-BC: Nesterov's accelerated gradient on the barycenter's semi-dual."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Run
from bench_ot._solvers.core.needs import BARYCENTER, Needs
from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.core.task import Task, rounding_slack

BACKTRACKS = 60


@dataclass(frozen=True)
class ApgdBc(BuiltIn):
    name = "apgd-bc"
    needs = Needs(BARYCENTER)
    steps: Literal["tuned", "analysed"] = "tuned"
    growth: float = tunable(1.1, [1.02, 1.05, 1.1, 1.2, 1.5])

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        point, last, momentum, step = task.sweep(task.v0), task.v0, 1.0, 1.0
        if self.steps == "tuned":
            step = 1 / (task.weights[:, None] * point.q).max()  # the curvature's diagonal
        while True:
            yield task.iterate(point)
            gradient = task.gradient(point)
            ahead = point.v - gradient
            if self.steps == "tuned":
                promised = np.vdot(gradient, gradient) / 2
                slack = rounding_slack(point.dual, point.v)
                for _ in range(BACKTRACKS):
                    ahead = point.v - step * gradient
                    if step <= 1 or task.sweep(ahead).dual >= point.dual + step * promised - slack:
                        break
                    step /= 2
                # Where rounding hides the gain, the test above passes whatever the step.
                step *= self.growth if step * promised > 10 * slack else 1.0
                if np.vdot(gradient, ahead - last) > 0:
                    momentum = 1.0
            following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            point = task.sweep(ahead + (momentum - 1) / following * (ahead - last))
            last, momentum = ahead, following
