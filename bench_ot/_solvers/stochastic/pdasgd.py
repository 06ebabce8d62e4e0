"""PDASGD (Xie, Luo and Huo): PDASGD-BC's epochs, for transport."""

import math
from dataclasses import dataclass

import numpy as np

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.needs import TRANSPORT, Needs, rows_on_demand
from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic.pdasgd_bc import STEPS, PdasgdBc
from bench_ot._support.arrays import Floats

EPOCH_REACH = 5.0


@dataclass(frozen=True)
class Pdasgd(PdasgdBc):
    name = "pdasgd"
    needs = Needs(TRANSPORT, [rows_on_demand])
    step: float = tunable(0.7, STEPS)

    def _epoch_length(self, task: Task) -> int:
        rows = task.components
        return math.ceil(2 * math.sqrt(rows)) if self.steps == "practised" else rows

    def _column_steps(self, task: Task, point: Sweep) -> Floats:
        # An epoch that could go many Sinkhorn steps along a column only adds noise.
        longest = np.maximum(EPOCH_REACH / (task.n * point.target), 1.0)
        return np.minimum(super()._column_steps(task, point), longest)
