"""Divergences and transport costs of arrays with leading batch axes, and their gradients."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection as Names
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bench_ot._batch import measures, pairs
from bench_ot._batch.pairs import Collection
from bench_ot._batch.self_terms import require_one_rho, require_symmetry, without_rounding
from bench_ot._batch.soft_stack import SoftStack
from bench_ot._batch.stack import Effort, Stack
from bench_ot._engine import gradients
from bench_ot._engine.gradients import MASSES, POINTS
from bench_ot._geometry import points as cloud_points
from bench_ot._geometry import pulls
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.cloud import LARGEST_COORDINATE, CloudGeometry
from bench_ot._geometry.cost import geometry_of
from bench_ot._geometry.dense import DenseGeometry
from bench_ot._geometry.grid import Grid
from bench_ot._problems.penalties import Penalties
from bench_ot._support.arrays import Floats, Indices, Mask, reject

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Request:
    eta: float
    effort: Effort
    wanted: Names[str]  # the gradients that are sure to be asked for
    starts: dict[str, Floats] | None = None  # by term; read, and then replaced
    rho: Penalties | None = None

    def solve(
        self,
        term: str,
        geometry: Geometry,
        sides: "tuple[Side, Side]",
        batch: Shape,
        wanted: Names[str],
    ) -> Stack:
        collection = Collection(geometry, sides[0].measures, sides[1].measures, self.eta, self.rho)
        left, right = (places(side.batch, batch) for side in sides)
        starts = None if self.starts is None else self.starts.get(term)
        stack = (SoftStack if self.rho else Stack)(
            collection, left, right, self.effort, wanted, starts
        )
        if self.starts is not None and np.isfinite(stack.value).all():
            self.starts[term] = stack.starts
        return stack


def places(own: Shape, batch: Shape) -> Indices:
    """For each member of a batch, its place among those of a shape that broadcasts to it."""
    return np.broadcast_to(np.arange(math.prod(own)).reshape(own), batch).flatten()


class Side:
    """Measures of n points each. Those of one cloud or matrix lie on the same n of the cost's."""

    def __init__(self, masses: Floats | None, name: str, owners: Shape, n: int) -> None:
        masses = np.full(n, 1 / n) if masses is None else masses
        self.batch = np.broadcast_shapes(masses.shape[:-1], owners)
        self.owners, masses = places(owners, self.batch), np.broadcast_to(masses, (*self.batch, n))
        self.measures = measures.stacked(masses, n * self.owners, name)


class Evaluation(ABC):
    """Without a rho each measure is divided by its total, and the gradients include that."""

    batch: Shape
    _sides: tuple[Side, Side]
    _cross: Stack
    _values: Floats
    _statuses: NDArray[np.uint8]

    @property
    def value(self) -> Floats:
        return self._values.reshape(self.batch)

    def _totals(self, axis: int) -> Floats:
        side = self._sides[axis]
        return side.measures.totals[places(side.batch, self.batch)]

    @abstractmethod
    def _slopes(self, axis: int) -> Floats: ...

    @abstractmethod
    def _derivative(self, name: str) -> Floats: ...

    def gradient(self, name: str) -> Floats:
        """Of each member's value in its own argument."""
        if not np.isfinite(self._values).all():
            raise ValueError(f"there is no gradient: {self.complaint()}")
        if name in MASSES:
            axis = MASSES.index(name)
            found = self._slopes(axis)
            if not isinstance(self._cross, SoftStack):
                found = gradients.centred(found, self._cross.masses[axis])
                found /= self._totals(axis)[:, None]
        else:
            found = self._derivative(name)
        return found.reshape(*self.batch, *found.shape[1:])

    def complaint(self) -> str | None:
        if not len(missed := np.flatnonzero(self._statuses)):
            return None
        statuses = (pairs.STATUSES[status] for status in self._statuses[missed])
        if not self.batch:
            return f"it did not converge ({next(statuses)})."
        names = (list(map(int, np.unravel_index(index, self.batch))) for index in missed)
        misses = zip(names, statuses, strict=True)
        return pairs.complaint(len(missed), len(self._values), "problems", misses)


class TransportLoss(Evaluation):
    """The objective of `Transport`, or of `UnbalancedTransport`, for (..., n, k) costs."""

    def __init__(self, cost: Floats, a: Floats | None, b: Floats | None, request: Request) -> None:
        *owners, n, k = cost.shape
        geometry, wanted = DenseGeometry([cost.reshape(-1, k)]), {"cost"} & {*request.wanted}
        geometry.inspect(["the cost"], [cost])
        self._eta, self._sides = request.eta, (Side(a, "a", tuple(owners), n), Side(b, "b", (), k))
        self.batch = np.broadcast_shapes(*(side.batch for side in self._sides))
        self._cross = request.solve("cross", geometry, self._sides, self.batch, wanted)
        self._values, self._statuses = self._cross.value, self._cross.statuses
        if request.rho:
            self._values = self._values + self._eta * self._totals(0) * self._totals(1)

    def _slopes(self, axis: int) -> Floats:
        if isinstance(self._cross, SoftStack):
            return self._cross.potentials(axis) + self._eta * self._totals(1 - axis)[:, None]
        return gradients.with_entropy(
            self._cross.potentials(axis), self._cross.masses[axis], self._eta
        )

    def _derivative(self, name: str) -> Floats:
        return self._cross.derivative(name)


class SharedDivergence(Evaluation):
    """Between measures on one symmetric cost."""

    def __init__(
        self, geometry: Geometry, a: Floats | None, b: Floats | None, request: Request
    ) -> None:
        sides = Side(a, "a", (), geometry.shape[0]), Side(b, "b", (), geometry.shape[0])
        self._solve([geometry] * 3, sides, request, ())

    def _solve(
        self,
        geometries: list[Geometry],
        sides: tuple[Side, Side],
        request: Request,
        wanted: Names[str],
    ) -> None:
        """The geometries are those between the sides, and within each."""
        require_one_rho(request.rho)
        self._sides, self.batch = sides, np.broadcast_shapes(*(side.batch for side in sides))
        self._cross = cross = request.solve("cross", geometries[0], sides, self.batch, wanted)
        self._places = [places(side.batch, self.batch) for side in sides]
        self._selves = [
            request.solve(name, geometry, (side, side), side.batch, ["x"] * (name in wanted))
            for name, geometry, side in zip(POINTS, geometries[1:], sides, strict=True)
        ]
        own = list(zip(self._selves, self._places, strict=True))
        halves = np.mean([stack.value[chosen] for stack, chosen in own], axis=0)
        mass = self._totals(0) if request.rho else 1.0
        self._values = without_rounding(cross.value, halves, request.eta, request.effort.goal, mass)
        self._statuses = np.max(
            [cross.statuses, *(stack.statuses[chosen] for stack, chosen in own)], 0
        )
        self._is_zero = self._are_equal() & np.isfinite(self._values)
        if request.rho:
            self._is_zero &= self._totals(0) == self._totals(1)
        self._values[self._is_zero] = 0.0

    def _are_equal(self) -> Mask:
        a, b = self._cross.masses
        return (a == b).all(axis=1) if a.shape == b.shape else np.zeros(len(a), bool)

    def _less_self(self, cross: Floats, own: Floats, axis: int) -> Floats:
        cross -= own[self._places[axis]]
        cross[self._is_zero] = 0.0
        return cross

    def _slopes(self, axis: int) -> Floats:
        own = self._selves[axis].symmetric_potentials()
        return self._less_self(self._cross.potentials(axis), own, axis)

    def _derivative(self, name: str) -> Floats:
        raise ValueError(f"measures on one support have no gradient in {name}; give a PointCloud")


class CloudDivergence(SharedDivergence):
    """Between (..., n, d) and (..., k, d) points."""

    def __init__(
        self,
        x: Floats,
        y: Floats,
        a: Floats | None,
        b: Floats | None,
        metric: str,
        request: Request,
    ) -> None:
        for points, masses, name in (x, a, "x"), (y, b, "y"):
            if not max(points.max(), -points.min()) <= LARGEST_COORDINATE:
                reject(np.isnan(points), f"{name} has NaN")
                reject(np.abs(points) > LARGEST_COORDINATE, f"{name} has an infinite or huge value")
            cloud_points.refuse_origin(points, masses, name, metric)
        self._clouds, self._metric = [each.reshape(-1, *each.shape[-2:]) for each in (x, y)], metric
        sides = Side(a, "a", x.shape[:-2], x.shape[-2]), Side(b, "b", y.shape[:-2], y.shape[-2])
        (x, metric), (y, _) = (
            cloud_points.as_computed(p.reshape(-1, p.shape[-1]), metric) for p in (x, y)
        )
        geometries: list[Geometry] = [
            CloudGeometry(*own, metric) for own in ((x, y), (x, x), (y, y))
        ]
        self._solve(geometries, sides, request, {*POINTS} & {*request.wanted})

    def _points(self, axis: int) -> Floats:
        return self._clouds[axis][self._sides[axis].owners[self._places[axis]]]

    def _are_equal(self) -> Mask:
        equal = super()._are_equal()
        return (
            equal & (self._points(0) == self._points(1)).all(axis=(1, 2)) if equal.any() else equal
        )

    def _derivative(self, name: str) -> Floats:
        axis = POINTS.index(name)
        # A self term's plan is symmetric, so the pull on its rows is half of that on its points.
        found = self._less_self(
            self._cross.derivative(name), self._selves[axis].derivative("x"), axis
        )
        return pulls.as_given(found, self._points(axis), self._metric)


def divergence(
    geometry: Geometry, a: Floats | None, b: Floats | None, request: Request
) -> Evaluation:
    if isinstance(geometry, CloudGeometry):
        return CloudDivergence(geometry.sources, geometry.targets, a, b, geometry.metric, request)
    require_symmetry(geometry.asymmetry())
    return SharedDivergence(geometry, a, b, request)


def unit_grid(sides: Shape) -> Geometry:
    return geometry_of(Grid(sides))
