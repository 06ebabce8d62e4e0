"""PDASGD (Xie, Luo and Huo): PDASGD-BC's epochs, for transport."""

from dataclasses import dataclass

from bench_ot._solvers.core.interface import TRANSPORT, tunable
from bench_ot._solvers.stochastic.pdasgd_bc import STEPS, PdasgdBc


@dataclass(frozen=True)
class Pdasgd(PdasgdBc):
    name = "pdasgd"
    kinds = TRANSPORT
    step: float = tunable(0.7, STEPS)
