"""`auto`'s parts as contestants of their own."""

from dataclasses import dataclass

from bench_ot._problems.problem import Problem
from bench_ot._solvers.auto import coarse
from bench_ot._solvers.auto.auto import Auto
from bench_ot._solvers.core.interface import BOTH


@dataclass(frozen=True)
class _OnePart(Auto):
    """Sinkhorn or IBP with a single part, so that a table shows what that part buys."""

    kinds = BOTH
    scaling: bool = False
    anderson: bool = False
    coarse: bool = False
    newton: bool = False


@dataclass(frozen=True)
class EtaScalingAlone(_OnePart):
    name = "eta-scaling"
    scaling: bool = True


@dataclass(frozen=True)
class AndersonAlone(_OnePart):
    name = "anderson"
    anderson: bool = True


@dataclass(frozen=True)
class CoarseAlone(_OnePart):
    name = "coarse"
    coarse: bool = True

    def declines(self, problem: Problem) -> str | None:
        return None if coarse.applies(problem.cost) else "it needs a grid with the squared cost"


@dataclass(frozen=True)
class NewtonAlone(_OnePart):
    name = "newton"
    newton: bool = True
