"""The options for unequal masses (rho, reach and mass), and the kind of problem that they imply."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench_ot._geometry.cost import Cost, geometry_of
from bench_ot._geometry.graphs.graph import Graph
from bench_ot._geometry.protocols import Embedded, OnGrid
from bench_ot._geometry.surfaces.surface import Surface
from bench_ot._support.arrays import number

KINDS_WITH_RHO = {"transport": "unbalanced", "barycenter": "unbalanced-barycenter"}
KINDS_WITH_MASS = {"transport": "partial", "barycenter": "partial-barycenter"}
BALANCED_KINDS = {new: old for old, new in [*KINDS_WITH_RHO.items(), *KINDS_WITH_MASS.items()]}


def rho_for_reach(cost: Cost, reach: float, power: float = 1.0) -> float:
    """Returns the rho at which half of a mass is moved over this distance, and half destroyed.

    The reach is in pixels on a grid, in the unit of length on a cloud, a surface or a graph, and
    otherwise a cost. A grid's cost is raised to `power`, and a cloud's has its own.
    """
    geometry, length = geometry_of(cost).of_input(0), number(reach, "reach")
    if isinstance(geometry, OnGrid):
        length *= min(geometry.spacing)
    if isinstance(geometry, Embedded):
        metric = geometry.metric.arguments()
        power = power if isinstance(geometry, OnGrid) else metric.get("power", 1.0)
        length = float(np.power(length, power * (2 if metric["metric"] == "sqeuclidean" else 1)))
    if isinstance(cost, Surface | Graph):
        length = float(np.power(length, cost.power if isinstance(cost, Graph) else 2))
    return length / (2 * math.log(2))


@dataclass(frozen=True)
class UnequalMassOptions:
    rho: Any = None
    reach: float | None = None
    mass: float | None = None

    def __post_init__(self) -> None:
        if len(self._given) > 1:
            raise ValueError("give only one of rho, reach and mass")

    @property
    def _given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]

    def __bool__(self) -> bool:
        return bool(self._given)

    def kind_for(self, kind: str) -> str:
        """Returns the kind of problem that these options make of `kind`."""
        if not self:
            if kind in BALANCED_KINDS:
                needed = "mass" if kind in KINDS_WITH_MASS.values() else "rho or reach"
                raise ValueError(f"the kind {kind!r} needs {needed}")
            return kind
        kinds = KINDS_WITH_RHO if self.mass is None else KINDS_WITH_MASS
        if (found := kinds.get(BALANCED_KINDS.get(kind, kind))) is None:
            what = "transport and plain barycenters"
            raise ValueError(f"{self._given[0]} applies to {what}, not to the kind {kind!r}")
        return found

    def rho_on(self, cost: Cost, power: float = 1.0) -> Any:
        return self.rho if self.reach is None else rho_for_reach(cost, self.reach, power)

    def arguments(self, cost: Cost, power: float = 1.0) -> dict[str, Any]:
        """Returns the keyword arguments for the problem's class."""
        if self.mass is not None:
            return {"mass": self.mass}
        return {"rho": self.rho_on(cost, power)} if self else {}
