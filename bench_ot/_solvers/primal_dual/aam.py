"""AAM (Guminov et al., 2021): APDAGD's loop, with an exact step in one block of variables."""

from dataclasses import dataclass

from bench_ot._solvers.core.full_dual import DualPoint
from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.primal_dual.apdagd import GROWTHS, Apdagd
from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class Aam(Apdagd):
    name = "aam"
    growth: float = tunable(1.02, GROWTHS)

    def _step_from(self, task: Task, at: DualPoint, smoothness: float) -> tuple[Floats, bool, bool]:
        following, decrease = at.best_block()
        predicted = self._squared_norm(at.gradient) / (2 * smoothness)
        return following, decrease >= predicted - 1e-30, predicted < 1e-29
