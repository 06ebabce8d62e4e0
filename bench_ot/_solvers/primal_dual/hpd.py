"""A reconstruction of the hybrid primal-dual method (Chambolle and Contreras, 2022).

It is Malitsky and Pock's line search, with an entropic step on plans whose rows are exact.
"""

import math
from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.needs import TRANSPORT, Needs
from bench_ot._solvers.core.options import Output, tunable
from bench_ot._solvers.core.task import RunningMean, Task, rounding_slack

TRIALS = 60


@dataclass(frozen=True)
class Hpd(BuiltIn):
    name = "hpd"
    needs = Needs(TRANSPORT)
    output: Output = "last"
    ratio: float = tunable(0.1, [1e-4, 1e-3, 1e-2, 0.1, 1])

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        mean = RunningMean.if_wanted(task, self.output)
        state, v = task.sweep(task.v0), task.v0
        ratio, step, theta = self.ratio, 1.0, 1.0
        while True:
            yield task.iterate(state, mean)
            move = -step * task.gradient(state)
            v = v + move
            ratio /= 1 + ratio * step
            trial_step = step * math.sqrt(1 + theta)
            for _ in range(TRIALS):
                theta, primal_step = trial_step / step, ratio * trial_step
                trial = task.sweep((state.v + primal_step * (v + theta * move)) / (1 + primal_step))
                change = trial.q - state.q
                divergence = (
                    trial.dual - state.dual - np.vdot(task.gradient(trial), state.v - trial.v)
                )
                slack = rounding_slack(state.dual, state.v)
                if divergence < 100 * slack:  # rounding hides it, so use its quadratic model
                    divergence = np.vdot(change, trial.v - state.v) / 2 + 1e-30
                if primal_step * trial_step * np.vdot(change, change) / 2 <= divergence:
                    break
                trial_step *= 0.7
            state, step = trial, trial_step
            if mean:
                mean.add(step, state.v)
