"""PDASMD (Luo, Xie and Huo, 2023): PDASGD's forerunner, with a step in the max norm."""

import itertools
from dataclasses import dataclass

import numpy as np

from bench_ot._kernels.core.rows import pad
from bench_ot._kernels.steps.sampled import SampledSteps
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.needs import TRANSPORT, Needs, rows_on_demand
from bench_ot._solvers.core.options import Output, tunable
from bench_ot._solvers.core.task import RunningMean, Task


@dataclass(frozen=True)
class Pdasmd(BuiltIn):
    name = "pdasmd"
    needs = Needs(TRANSPORT, [rows_on_demand])
    output: Output = "last"
    step: float = tunable(15.0, [1, 4, 8, 15, 30])

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        kernel, mean = SampledSteps(task.rows, task.eta), RunningMean.if_wanted(task, self.output)
        iterates = pad(np.repeat(task.v0, 3, axis=0))
        y, _, y_sum = iterates[:, None, : task.k]
        state = task.sweep(task.v0)
        for epoch in itertools.count():
            yield task.iterate(state, mean)
            tau = 2 / (epoch + 4)
            snapshot, gradient = pad(state.v)[0], pad(task.gradient(state))[0]
            y_sum[:] = 0.0
            sample_at = int(rng.integers(task.n)) + 1
            for is_sampled, steps in [(True, sample_at), (False, task.n - sample_at)]:
                for count in task.batches(steps):
                    draws = task.charged_draws(rng, count)
                    kernel.mirror(iterates, snapshot, gradient, draws, tau, self.step)
                if mean and is_sampled:
                    mean.add(1 / tau, y)
            state = task.sweep(y_sum / task.n)
