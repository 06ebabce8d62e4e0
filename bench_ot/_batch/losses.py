"""Divergences and transport costs of arrays with leading batch axes, and their gradients."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench_ot._batch import gradient_accuracy, measures, pairs
from bench_ot._batch.gradient_accuracy import Part
from bench_ot._batch.pairs import Collection, Statuses, Terms
from bench_ot._batch.self_terms import (
    SYMMETRIC_WITHIN,
    Halves,
    divergences,
    require_one_rho,
    require_symmetry,
)
from bench_ot._batch.stack import Stack
from bench_ot._engine.goal import Goal
from bench_ot._engine.gradients import MASSES, POINTS
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.chosen_metric import AnyMetric
from bench_ot._geometry.clouds.between import between
from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.clouds.function import FunctionGeometry
from bench_ot._geometry.clouds.points import LARGEST_COORDINATE
from bench_ot._geometry.cost import geometry_of
from bench_ot._geometry.cost_function import CostFunction
from bench_ot._geometry.grids.grid import Grid
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._problems.formulation import checked_eta
from bench_ot._problems.penalties import Penalties
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, Indices, Mask, reject

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Request:
    eta: float
    rho: Penalties | None
    goal: Goal
    threads: int
    wanted: Sequence[str]  # the gradients that are sure to be asked for
    starts: dict[str, Floats] | None  # warm starts by term, which each solve replaces

    @classmethod
    def of(
        cls,
        options: Mapping[str, Any],
        threads: int | None,
        wanted: Sequence[str],
        starts: dict[str, Floats] | None = None,
    ) -> "Request":
        """Checks a user's eta, and rho, tol and max_passes if they are among the options."""
        eta = checked_eta(options["eta"])
        goal = Goal.of_residual(not eta, options.get("tol"), options.get("max_passes"), None)
        rho = Penalties.if_given(options.get("rho"), eta)
        return cls(eta, rho, goal, machine.resolve_threads(threads), wanted, starts)

    @property
    def share(self) -> float:
        return self.goal.accuracy.share if self.goal.accuracy else 0.0

    def collection(self, geometry: Geometry, sides: "tuple[Side, Side]") -> Collection:
        return Collection(geometry, sides[0].measures, sides[1].measures, self.eta, self.rho)

    def solve(
        self,
        term: str,
        collection: Collection,
        pairs: tuple[Indices, Indices],
        wanted: Sequence[str],
        baselines: Floats | None = None,
    ) -> Stack:
        goal, accuracy = self.goal.adjusted(cost=False), self.goal.accuracy
        if term == "cross" and {*MASSES} & {*self.wanted}:
            goal = goal.adjusted(potentials=not collection.is_well_connected)
        if accuracy and "cost" in wanted and (span := collection.geometry.span) < self.eta:
            goal = goal.adjusted(
                step=accuracy.point_share * span / self.eta
            )  # plans vary so little
        starts = (self.starts or {}).get(term)
        stack = Stack(collection, pairs, goal, self.threads, wanted, starts, baselines)
        if self.starts is not None and np.isfinite(stack.terms.values).all():
            self.starts[term] = stack.starts
        return stack


def require_symmetric_function(geometry: Geometry) -> None:
    """Names a function that is not symmetric between a cloud and itself. Other costs pass."""
    if not isinstance(geometry, FunctionGeometry):
        return
    is_within = np.array_equal(geometry.sources, geometry.targets)
    if is_within and not geometry.asymmetry() <= SYMMETRIC_WITHIN:
        raise ValueError(
            f"a divergence needs a symmetric cost, and the metric function {geometry.metric.name} "
            "gives another cost from y to x than from x to y"
        )


def places(shape: Shape, batch: Shape) -> Indices:
    """For each member of a batch, its place among those of a shape that broadcasts to it."""
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), batch).flatten()


class Side:
    """A batch of measures of n points each. `owners` says on which cloud or matrix each lies."""

    def __init__(self, masses: Floats | None, name: str, owners: Shape, n: int) -> None:
        masses = np.full(n, 1 / n) if masses is None else masses
        self.batch = np.broadcast_shapes(masses.shape[:-1], owners)
        self.owners, masses = places(owners, self.batch), np.broadcast_to(masses, (*self.batch, n))
        self.measures = measures.stacked(masses, n * self.owners, name)


class Answers(ABC):
    """A function's values on a batch, and how each member's solve ended."""

    batch: Shape
    _values: Floats
    _statuses: Statuses

    @property
    @abstractmethod
    def value(self) -> Floats: ...

    @abstractmethod
    def gradient(self, name: str, warn: Callable[[str], None]) -> Floats: ...

    def _complaint(self, statuses: Statuses) -> str | None:
        if not len(missed := np.flatnonzero(statuses)):
            return None
        reasons = (pairs.STATUSES[status] for status in statuses[missed])
        names = (list(map(int, np.unravel_index(index, self.batch))) for index in missed)
        misses = zip(names, reasons, strict=True)
        if self.batch:
            return pairs.complaint(len(missed), len(statuses), "problems", misses)
        return f"it did not converge ({next(reasons)})."

    def complaint(self) -> str | None:
        return self._complaint(self._statuses)

    @property
    def is_short_of_work(self) -> bool:
        """Whether more passes or a larger eta could help."""
        return bool((self._statuses > pairs.AT_FLOOR).any())


class Evaluation(Answers):
    """A loss's values on a batch, and its gradients, which allow for any division by totals."""

    _request: Request
    _sides: tuple[Side, Side]
    _collection: Collection
    _cross: Stack
    _zeros: Indices = np.empty(0, np.intp)  # the members whose measures are equal

    def _set_up(self, geometry: Geometry, sides: tuple[Side, Side], request: Request) -> None:
        self._request, self._sides = request, sides
        self._collection = request.collection(geometry, sides)
        self.batch = np.broadcast_shapes(*(side.batch for side in sides))
        self._places = places(sides[0].batch, self.batch), places(sides[1].batch, self.batch)

    @property
    def value(self) -> Floats:
        return self._values.reshape(self.batch)

    @abstractmethod
    def _parts(self, name: str) -> list[Part]:
        """The terms that a gradient is made of."""

    def _in_given_masses(self, gradient: Floats, axis: int) -> Floats:
        return self._cross.mass_rules.before_normalising(gradient, axis)

    def _in_given_points(self, gradient: Floats, axis: int) -> Floats:
        return gradient

    def gradient(self, name: str, warn: Callable[[str], None]) -> Floats:
        """The gradient of each member's value in its own argument."""
        if not np.isfinite(self._values).all():
            raise ValueError(f"there is no gradient: {self.complaint()}")
        is_promised = self._statuses <= pairs.AT_FLOOR
        is_promised[self._zeros] = False
        accuracy, parts = self._request.goal.accuracy, self._parts(name)
        gradient, statuses = gradient_accuracy.refined(
            name, self._collection, parts, is_promised, accuracy
        )
        if complaint := self._complaint(statuses * (self._statuses == pairs.CONVERGED)):
            warn(f"the gradient in {name}: {complaint}")
        gradient[self._zeros] = 0.0
        as_given = self._in_given_masses if name in MASSES else self._in_given_points
        gradient = as_given(gradient, int(name in ("b", "y")))
        return gradient.reshape(self.batch + gradient.shape[1:])


class TransportLoss(Evaluation):
    """The objective of `Transport`, or of `UnbalancedTransport`, for (..., n, k) costs."""

    def __init__(self, cost: Floats, a: Floats | None, b: Floats | None, request: Request) -> None:
        *owners, n, k = cost.shape
        geometry, wanted = (
            DenseGeometry([cost.reshape(-1, k)]),
            ["cost"] * ("cost" in request.wanted),
        )
        geometry.inspect(["the cost"], [cost])
        self._set_up(geometry, (Side(a, "a", tuple(owners), n), Side(b, "b", (), k)), request)
        self._cross = request.solve("cross", self._collection, self._places, wanted)
        self._values, errors, statuses = self._cross.terms
        if request.rho:
            total_a, total_b = self._collection.totals(*self._places)
            self._values = self._values + request.eta * total_a * total_b
        is_lost = (errors > request.share * np.abs(self._values)) & bool(request.share)
        statuses = self._cross.plan_statuses if wanted else statuses
        self._statuses = np.maximum(statuses, np.uint8(pairs.AT_FLOOR) * is_lost)

    def _parts(self, name: str) -> list[Part]:
        return [Part(self._cross, np.arange(len(self._values)))]

    def _in_given_masses(self, gradient: Floats, axis: int) -> Floats:
        return super()._in_given_masses(self._cross.mass_rules.of_objective(gradient, axis), axis)


class SharedDivergence(Evaluation):
    """The Sinkhorn divergence between measures on one symmetric cost."""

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
        wanted: Sequence[str],
    ) -> None:
        """The geometries are those between the sides, and within each."""
        require_one_rho(request.rho)
        self._set_up(geometries[0], sides, request)
        self._self_terms = []
        for name, geometry, side in zip(POINTS, geometries[1:], sides, strict=True):
            within, each = request.collection(geometry, (side, side)), np.arange(len(side.measures))
            stack = request.solve(name, within, (each, each), ["x"] * (name in wanted))
            self._self_terms.append(stack)
        halves = Halves([stack.terms for stack in self._self_terms], self._places)
        cross = self._collection, self._places
        self._cross = request.solve("cross", *cross, wanted, halves.values)

        def again(axis: int, members: Indices, baselines: Floats) -> Terms:
            return self._self_terms[axis].again(members, (), baselines).terms

        terms, equal = divergences(*cross, self._cross.terms, halves, request.share, again)
        statuses = (self._self_terms[i].terms.statuses[self._places[i]] for i in (0, 1))
        self._values, self._statuses = terms.values, np.max([terms.statuses, *statuses], 0)
        is_zero = self._are_identical() & np.isfinite(self._values)
        self._zeros = np.union1d(equal, np.flatnonzero(is_zero)) if is_zero.any() else equal
        self._values[self._zeros] = 0.0

    def _are_identical(self) -> Mask:
        a, b = self._cross.masses
        equal = (a == b).all(axis=1) if a.shape == b.shape else np.zeros(len(a), bool)
        if self._request.rho:
            equal &= np.equal(*self._collection.totals(*self._places))
        return equal

    def _parts(self, name: str) -> list[Part]:
        if name not in MASSES and not isinstance(self, CloudDivergence):
            raise ValueError(
                f"measures on one support have no gradient in {name}; give a PointCloud"
            )
        axis, everyone = int(name in ("b", "y")), np.arange(len(self._values))
        self_term = Part(self._self_terms[axis], self._places[axis], is_self=True)
        return [Part(self._cross, everyone), self_term]


class CloudDivergence(SharedDivergence):
    """The Sinkhorn divergence between (..., n, d) and (..., k, d) points."""

    def __init__(
        self,
        x: Floats,
        y: Floats,
        a: Floats | None,
        b: Floats | None,
        metric: AnyMetric,
        request: Request,
    ) -> None:
        for points, masses, name in (x, a, "x"), (y, b, "y"):
            if not max(points.max(), -points.min()) <= LARGEST_COORDINATE:
                reject(np.isnan(points), f"{name} has NaN")
                reject(np.abs(points) > LARGEST_COORDINATE, f"{name} has an infinite or huge value")
            metric.check_points(points, masses, name)
        self._clouds, self._metric = [each.reshape(-1, *each.shape[-2:]) for each in (x, y)], metric
        sides = Side(a, "a", x.shape[:-2], x.shape[-2]), Side(b, "b", y.shape[:-2], y.shape[-2])
        x, y = (metric.embedded(p.reshape(-1, p.shape[-1])) for p in (x, y))
        norm = metric if isinstance(metric, CostFunction) else metric.norm
        geometries: list[Geometry] = [between(*pair, norm) for pair in ((x, y), (x, x), (y, y))]
        for within in geometries[1:]:
            require_symmetric_function(within)
        # A function's gradient is called only once it is asked for.
        wanted = (
            [] if isinstance(norm, CostFunction) else [x for x in POINTS if x in request.wanted]
        )
        self._solve(geometries, sides, request, wanted)

    def _points(self, axis: int) -> Floats:
        return self._clouds[axis][self._sides[axis].owners[self._places[axis]]]

    def _are_identical(self) -> Mask:
        equal = super()._are_identical()
        return (
            equal & (self._points(0) == self._points(1)).all(axis=(1, 2)) if equal.any() else equal
        )

    def _in_given_points(self, gradient: Floats, axis: int) -> Floats:
        return self._metric.pulled_back(gradient, self._points(axis))


def divergence(
    geometry: Geometry, a: Floats | None, b: Floats | None, request: Request
) -> Evaluation:
    if isinstance(geometry, CloudGeometry | FunctionGeometry):
        return CloudDivergence(geometry.sources, geometry.targets, a, b, geometry.metric, request)
    require_symmetry(geometry.asymmetry())
    return SharedDivergence(geometry, a, b, request)


def unit_grid(sides: Shape) -> Geometry:
    return geometry_of(Grid(sides))
