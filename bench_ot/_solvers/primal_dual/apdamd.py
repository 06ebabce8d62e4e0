"""APDAMD (Lin, Ho and Jordan, 2019): APDAGD's loop, with its test in the max norm."""

from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.primal_dual.apdagd import GROWTHS, Apdagd
from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class Apdamd(Apdagd):
    name = "apdamd"
    growth: float = tunable(1.1, GROWTHS)

    def _squared_norm(self, move: Floats) -> float:
        return float(np.abs(move).max() ** 2)
