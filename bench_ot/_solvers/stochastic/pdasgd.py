"""PDASGD (Xie, Luo and Huo): PDASGD-BC's epochs, for transport."""

import math
from dataclasses import dataclass

from bench_ot._solvers.core.needs import TRANSPORT, UNBALANCED
from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic.pdasgd_bc import STEPS, PdasgdBc


@dataclass(frozen=True)
class Pdasgd(PdasgdBc):
    name = "pdasgd"
    solves = TRANSPORT + UNBALANCED
    step: float = tunable(0.7, STEPS)

    def _published_rows(self, task: Task) -> int:
        rows = task.components
        return math.ceil(2 * math.sqrt(rows)) if self.steps == "practised" else rows
