"""SGD-BC: averaged stochastic gradient steps on the barycenter's semi-dual."""

from dataclasses import dataclass

import numpy as np

from bench_ot._kernels.core.rows import pad
from bench_ot._kernels.steps.sampled import SampledSteps
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.needs import BARYCENTER, Needs, rows_on_demand
from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class SgdBc(BuiltIn):
    name = "sgd-bc"
    needs = Needs(BARYCENTER, [rows_on_demand])
    step: float = tunable(30.0, [1, 3, 10, 30, 100])

    def _steps(self, task: Task, times: Floats) -> Floats:
        return self.step / np.sqrt(1 + times / task.components)

    def _shared_gradient(self, task: Task) -> Floats | None:
        """The part of the gradient that every row shares, padded."""
        return None

    def _summed_moves(self, task: Task, sampled: Floats, lagged_steps: float) -> Floats:
        """Sums a batch's moves over its iterates, given what the sampled rows added."""
        return task.project(sampled)

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        kernel = SampledSteps(task.rows, task.eta)
        common = self._shared_gradient(task)
        v, total, done = task.v0, np.zeros_like(task.v0), 0
        while True:
            for count in task.batches(task.components):
                local, lagged, offset = pad(v), pad(0 * v), pad(0 * v[:1])[0]
                steps = self._steps(task, np.arange(done, done + count, dtype=np.float64))
                lags = np.arange(count, 0, -1, dtype=np.float64)
                draws = task.charged_draws(rng, count)
                kernel.descend(local, lagged, offset, task.weights, common, draws, steps, lags)
                moved = self._summed_moves(task, lagged[:, : task.k], float(steps @ lags))
                total = total + count * v + moved
                v = (local + np.outer(task.weights, offset))[:, : task.k]
                done += count
            yield task.iterate(total / done)
