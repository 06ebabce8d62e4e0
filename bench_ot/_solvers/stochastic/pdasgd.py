"""PDASGD (Xie, Luo and Huo): PDASGD-BC's epochs, for transport."""

import math
from dataclasses import dataclass

from bench_ot._solvers.core.needs import TRANSPORT, Needs, rows_on_demand
from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic.pdasgd_bc import STEPS, PdasgdBc


@dataclass(frozen=True)
class Pdasgd(PdasgdBc):
    name = "pdasgd"
    needs = Needs(TRANSPORT, [rows_on_demand])
    step: float = tunable(0.7, STEPS)

    def _published_rows(self, task: Task) -> int:
        rows = task.components
        return math.ceil(2 * math.sqrt(rows)) if self.steps == "practised" else rows
