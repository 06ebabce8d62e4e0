"""Stochastic average gradient on the semi-dual (Genevay, Cuturi, Peyré and Bach, 2016)."""

from dataclasses import dataclass

import numpy as np

from bench_ot._kernels.rows import pad
from bench_ot._kernels.sampled import Sampler
from bench_ot._kernels.simd import aligned
from bench_ot._problems.problem import Problem
from bench_ot._solvers.core.interface import TRANSPORT, BuiltIn, tunable
from bench_ot._solvers.core.iterate import Run
from bench_ot._solvers.core.task import Task
from bench_ot._support.machine import memory_shortfall


@dataclass(frozen=True)
class Sag(BuiltIn):
    name = "sag"
    kinds = TRANSPORT
    step: float = tunable(3.0, [0.3, 1, 2, 3, 10])

    def declines(self, problem: Problem) -> str | None:
        n, k = problem._reduced.cost._shape
        return memory_shortfall(10.0 * n * k, "its n x k table of gradients")

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        assert task.beta is not None
        sampler = Sampler(task.cost._rows, task.eta)
        v, beta = pad(task.v0)[0], pad(task.beta[None])[0]
        table, total = np.zeros((task.n, len(v))), aligned(1, task.k, 0.0)[0]
        step = self.step / (task.n * task.mu.max())
        while True:
            for count in task.batches(task.n):
                task.meter.charge(count / task.n)
                sampler.sag(
                    v, table, total, task.mu[0], beta, rng.integers(task.n, size=count), step
                )
            yield task.iterate(v[None, : task.k])
