"""A reconstruction of the hybrid primal-dual method (Chambolle and Contreras, 2022).

It is Malitsky and Pock's line search, with an entropic step on plans whose rows are exact.
"""

import math
from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Run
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

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        mean = RunningMean.if_wanted(task, self.output)
        point, v = task.sweep(task.v0), task.v0
        ratio, step, theta = self.ratio, 1.0, 1.0
        while True:
            yield task.iterate(point, mean)
            move = -step * task.gradient(point)
            v = v + move
            ratio /= 1 + ratio * step
            trial_step = step * math.sqrt(1 + theta)
            for _ in range(TRIALS):
                theta, pull = trial_step / step, ratio * trial_step
                trial = task.sweep((point.v + pull * (v + theta * move)) / (1 + pull))
                change = trial.q - point.q
                divergence = (
                    trial.dual - point.dual - np.vdot(task.gradient(trial), point.v - trial.v)
                )
                slack = rounding_slack(point.dual, point.v)
                if divergence < 100 * slack:  # lost in rounding, but its quadratic model is not
                    divergence = np.vdot(change, trial.v - point.v) / 2 + 1e-30
                if pull * trial_step * np.vdot(change, change) / 2 <= divergence:
                    break
                trial_step *= 0.7
            point, step = trial, trial_step
            if mean:
                mean.add(step, point.v)
