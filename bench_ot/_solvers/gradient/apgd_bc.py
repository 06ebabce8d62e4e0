"""APGD-BC: Nesterov's accelerated gradient on the barycenter's semi-dual."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterates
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

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        state, last, momentum, step = task.sweep(task.v0), task.v0, 1.0, 1.0
        if self.steps == "tuned":
            step = 1 / (task.weights[:, None] * state.q).max()  # from the Hessian's diagonal
        while True:
            yield task.iterate(state)
            gradient = task.gradient(state)
            trial = state.v - gradient
            if self.steps == "tuned":
                gain = np.vdot(gradient, gradient) / 2
                slack = rounding_slack(state.dual, state.v)
                for _ in range(BACKTRACKS):
                    trial = state.v - step * gradient
                    if step <= 1 or task.sweep(trial).dual >= state.dual + step * gain - slack:
                        break
                    step /= 2
                # Where rounding hides the gain, the test above passes whatever the step.
                step *= self.growth if step * gain > 10 * slack else 1.0
                if np.vdot(gradient, trial - last) > 0:
                    momentum = 1.0
            following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            state = task.sweep(trial + (momentum - 1) / following * (trial - last))
            last, momentum = trial, following
