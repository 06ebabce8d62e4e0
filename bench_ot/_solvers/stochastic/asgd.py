"""ASGD (Genevay et al., 2016): SGD-BC's averaged steps, for transport."""

from dataclasses import dataclass

import numpy as np

from bench_ot._kernels.core.rows import pad
from bench_ot._solvers.core.needs import TRANSPORT, Needs, rows_on_demand
from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic.sgd_bc import SgdBc
from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class Asgd(SgdBc):
    name = "asgd"
    needs = Needs(TRANSPORT, [rows_on_demand])
    step: float = tunable(3.0, [0.3, 1, 3, 10, 30])

    def _steps(self, task: Task, times: Floats) -> Floats:
        return self.step / (task.mu.max() * np.sqrt(1 + times))

    def _shared_gradient(self, task: Task) -> Floats:
        assert task.beta is not None
        return pad(task.beta[None])[0]

    def _summed_moves(self, task: Task, sampled: Floats, lagged_steps: float) -> Floats:
        assert task.beta is not None
        return sampled + lagged_steps * task.beta
