"""The debiased barycenter's fixed point (Janati, Cuturi and Gramfort, 2020), as a task.

At the solution the weighted mean d of the potentials is the potential that transports the
barycenter onto itself, so the potentials alone describe an iterate.
"""

import dataclasses
from functools import cached_property

import numpy as np

from bench_ot._geometry.kernel import Kernel
from bench_ot._geometry.meter import Meter
from bench_ot._problems.problem import DebiasedBarycenter, Problem
from bench_ot._solvers.core.task import Sweep, Task
from bench_ot._support.arrays import Floats


class DebiasedTask(Task):
    """Its `dual` is the objective at a saddle point, so a step may lower it."""

    problem: DebiasedBarycenter

    @cached_property
    def _own_kernel(self) -> Kernel:
        return self.problem._own_cost._kernel(Meter(), self.threads, store=True)

    def sweep(self, v: Floats) -> Sweep:
        self.meter.charge(self.k / (self.m * self.n))
        point = super().sweep(v)
        d = self.weights @ point.v
        log_own = d + self._own_kernel.row_lse(d[None], self.eta)[0]
        own = np.exp(np.minimum(log_own, 300.0))
        return dataclasses.replace(
            point,
            step=point.step + (self.weights @ point.log_q - log_own) / 2,
            residual=point.residual + float(np.abs(own - point.target).sum()),
            dual=point.dual + (1 - float(own.sum())) / 2,
            gain=0.0,
        )


def task_type(problem: Problem) -> type[Task]:
    return DebiasedTask if isinstance(problem, DebiasedBarycenter) else Task
