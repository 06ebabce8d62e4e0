"""Stochastic average gradient on the semi-dual (Genevay, Cuturi, Peyré and Bach, 2016)."""

from dataclasses import dataclass

import numpy as np

from bench_ot._kernels.core.rows import pad
from bench_ot._kernels.core.simd import aligned
from bench_ot._kernels.steps.sampled import SampledSteps
from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.needs import TRANSPORT, Needs, may_be_dense, rows_on_demand
from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.core.task import Task
from bench_ot._support import memory


def _room_for_the_table(formulation: Formulation) -> str | None:
    n, k = formulation.reduced.geometry.shape
    return may_be_dense(formulation) or memory.shortfall(
        10.0 * n * k, "its n x k table of gradients"
    )


@dataclass(frozen=True)
class Sag(BuiltIn):
    name = "sag"
    needs = Needs(TRANSPORT, [rows_on_demand, _room_for_the_table])
    step: float = tunable(3.0, [0.3, 1, 2, 3, 10])

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        assert task.beta is not None
        kernel = SampledSteps(task.rows, task.eta)
        v, beta = pad(task.v0)[0], pad(task.beta[None])[0]
        table, total = np.zeros((task.n, len(v))), aligned(1, task.k, 0.0)[0]
        step = self.step / (task.n * task.mu.max())
        while True:
            for count in task.batches(task.n):
                task.meter.charge(count / task.n)
                kernel.sag(
                    v, table, total, task.mu[0], beta, rng.integers(task.n, size=count), step
                )
            yield task.iterate(v[None, : task.k])
