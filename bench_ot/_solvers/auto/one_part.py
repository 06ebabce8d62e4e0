"""`auto`'s parts as solvers of their own."""

from dataclasses import dataclass
from typing import ClassVar

from bench_ot._geometry.protocols import Coarsenable
from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.auto.auto import Auto
from bench_ot._solvers.core.needs import BOTH, PARTIAL, UNEQUAL_MASS, Needs, rows_on_demand

KINDS = BOTH + UNEQUAL_MASS


def _coarsenable(formulation: Formulation) -> str | None:
    geometry = formulation.geometry
    if isinstance(geometry, Coarsenable) and geometry.coarsens and geometry.shape[1] > 1:
        return None
    return "it needs the squared cost, on a grid or in up to three dimensions"


@dataclass(frozen=True)
class _OnePart(Auto):
    """Sinkhorn or IBP with a single part, so that a table shows what that part buys."""

    needs = Needs(KINDS)
    scaling: bool = False
    anderson: bool = False
    coarse: bool = False
    newton: bool = False
    # No options here: these parts need the others.
    sampling: ClassVar[bool] = False  # type: ignore[misc]
    symmetric: ClassVar[bool] = False  # type: ignore[misc]
    compiled: ClassVar[bool] = False  # type: ignore[misc]
    model: ClassVar[bool] = False  # type: ignore[misc]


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
    needs = Needs([kind for kind in KINDS if kind not in PARTIAL], [_coarsenable])
    coarse: bool = True


@dataclass(frozen=True)
class NewtonAlone(_OnePart):
    name = "newton"
    needs = Needs(KINDS, [rows_on_demand])
    newton: bool = True
