"""ASGD (Genevay et al., 2016): SGD-BC's averaged steps, for transport."""

from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.interface import TRANSPORT, tunable
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic.sgd_bc import SgdBc
from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class Asgd(SgdBc):
    name = "asgd"
    kinds = TRANSPORT
    step: float = tunable(3.0, [0.3, 1, 3, 10, 30])

    def _steps(self, task: Task, times: Floats) -> Floats:
        return self.step / (task.mu.max() * np.sqrt(1 + times))
