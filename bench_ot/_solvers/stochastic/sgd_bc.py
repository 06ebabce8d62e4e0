"""SGD-BC: averaged stochastic gradient steps on the barycenter's semi-dual."""

from dataclasses import dataclass

import numpy as np

from bench_ot._kernels.rows import pad
from bench_ot._kernels.sampled import Sampler
from bench_ot._solvers.core.interface import BARYCENTER, BuiltIn, tunable
from bench_ot._solvers.core.iterate import Run
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class SgdBc(BuiltIn):
    name = "sgd-bc"
    kinds = BARYCENTER
    step: float = tunable(30.0, [1, 3, 10, 30, 100])

    def _steps(self, task: Task, times: Floats) -> Floats:
        return self.step / np.sqrt(1 + times / task.components)

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        sampler = Sampler(task.cost._rows, task.eta)
        pull = None if task.beta is None else pad(task.beta[None])[0]
        v, total, done = task.v0, np.zeros_like(task.v0), 0
        while True:
            for count in task.batches(task.components):
                local, lagged, offset = pad(v), pad(0 * v), pad(0 * v[:1])[0]
                steps = self._steps(task, np.arange(done, done + count, dtype=np.float64))
                lags = np.arange(count, 0, -1, dtype=np.float64)
                draws = task.draw(rng, count)
                sampler.descend(local, lagged, offset, task.weights, pull, draws, steps, lags)
                moved = lagged[:, : task.k]
                moved = (
                    task.project(moved) if task.beta is None else moved + steps @ lags * task.beta
                )
                total = total + count * v + moved
                v = (local + np.outer(task.weights, offset))[:, : task.k]
                done += count
            yield task.iterate(total / done)
