"""The problems. Each is validated once, and immutable."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import Cost
from bench_ot._geometry.cloud import PointCloud
from bench_ot._geometry.dense import Dense
from bench_ot._geometry.grid import Grid
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, Indices, finite_copy, frozen, number, reject, safe_log

MASS_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Reduced:
    """A problem as solvers see it: without empty points and weightless inputs.

    Transport is the case of one input, whose column marginal `beta` is given. A point stays as
    long as one input has mass on it, so a barycenter's `mu` may still hold zeros.
    """

    cost: Cost
    mu: Floats
    weights: Floats
    beta: Floats | None
    inputs: Indices
    rows: Indices
    columns: Indices

    @cached_property
    def log_mu(self) -> Floats:
        return frozen(safe_log(self.mu))

    @cached_property
    def log_beta(self) -> Floats | None:
        return None if self.beta is None else frozen(np.log(self.beta))


def _masses(values: ArrayLike, name: str) -> tuple[Floats, float]:
    """The masses normalised to 1, and the logarithm of their total."""
    masses = finite_copy(values, name)
    if masses.size == 0 or masses.ndim == 0:
        raise ValueError(f"{name} is empty: it must be an array with at least one mass")
    reject(masses < 0, f"{name} has a negative mass")
    top = masses.max()
    if top == 0:
        raise ValueError(f"{name} is empty: all its masses are zero")
    masses /= top  # so that the sum neither overflows nor underflows
    total = masses.sum()
    masses /= total
    masses[masses < 1e-290] = 0.0  # no sum can tell, and subnormals are slow
    return frozen(masses), float(np.log(top) + np.log(total))


def _as_cost(cost: Any) -> Cost:
    if isinstance(cost, Cost):
        return cost
    several = getattr(cost, "ndim", 0) == 3
    if isinstance(cost, list | tuple) and cost:
        if any(isinstance(item, Cost) for item in cost):
            raise ValueError("a list of costs must hold arrays, not Grid or PointCloud objects")
        first = cost[0]
        several = getattr(first, "ndim", 0) == 2 or (
            isinstance(first, list | tuple) and len(first) > 0 and np.ndim(first[0]) > 0
        )
    return Dense(list(cost) if several else [cost])


def _check_fit(masses: Floats, name: str, cost: Cost, points: int, side: str) -> None:
    if isinstance(cost, Grid):
        if masses.shape not in (cost.shape, (points,)):
            raise ValueError(f"{name} has shape {masses.shape} but the grid has {cost.shape}")
    elif masses.size != points:
        raise ValueError(f"{name} has {masses.size} points but the cost has {points} {side}")


def _unless_all(indices: Indices, size: int) -> Indices | None:
    return None if len(indices) == size and (np.diff(indices) > 0).all() else indices


class Problem:
    """What the three problems share."""

    _kind: str
    _measures: tuple[Floats, ...]
    _weights: Floats
    _target: Floats | None = None
    _stored_order: Indices | None = None  # a loaded result keeps the columns as they were solved

    def __init__(self, cost: Any, eta: float) -> None:
        self._eta = number(eta, "eta", allow_zero=True)
        if 0 < self._eta < 1e-300:
            raise ValueError(f"eta must be 0 or at least 1e-300, not {eta}")
        self._cost = _as_cost(cost)

    @property
    def eta(self) -> float:
        return self._eta

    @property
    def cost(self) -> Cost:
        return self._cost

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, but for the cost and eta."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_reduced"}

    def _fingerprint(self) -> str:
        digest = hashlib.sha256()

        def absorb(array: Floats) -> list[int]:
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
            return list(array.shape)

        content = [self._kind, self._eta, self._cost._description(), self._arguments()]
        digest.update(json.dumps(content, default=absorb, sort_keys=True).encode())
        return digest.hexdigest()[:32]

    def _reachable(self) -> Indices:
        """The columns that can hold mass. Raises if some mass has nowhere to go."""
        k = self._cost._shape[1]
        usable = np.ones(k, dtype=bool) if self._target is None else self._target.ravel() > 0
        if not (isinstance(self._cost, Dense) and self._cost._forbids):
            return np.flatnonzero(usable)
        sources = {
            a: np.flatnonzero(self._measures[a]) for a in np.flatnonzero(self._weights).tolist()
        }
        for a, rows in sources.items():
            reached = self._cost._allowed(a)[rows].any(axis=0)
            if self._target is not None:
                reject(usable & ~reached, "b has mass with no allowed pair (all costs are +inf)")
            usable &= reached
        for a, rows in sources.items():
            stranded = np.zeros(self._cost._shape[0], dtype=bool)
            stranded[rows] = ~self._cost._allowed(a)[rows][:, usable].any(axis=1)
            name = f"measure {a}" if self._target is None else "a"
            reject(stranded, f"{name} has mass with no allowed pair (all usable costs are +inf)")
        return np.flatnonzero(usable)

    @cached_property
    def _reduced(self) -> Reduced:
        n, k = self._cost._shape
        inputs = np.flatnonzero(self._weights)
        mu = np.zeros((len(inputs), n))
        for row, a in zip(mu, inputs, strict=True):
            row[: self._measures[a].size] = self._measures[a].ravel()
        # A barycenter on a grid sweeps every point anyway.
        keep_all = self._target is None and isinstance(self._cost, Grid)
        rows = np.arange(n) if keep_all else np.flatnonzero(mu.any(axis=0))
        columns = self._stored_order
        if columns is None:
            columns = self._cost._column_order(self._columns)
        return Reduced(
            cost=self._cost._select(inputs, _unless_all(rows, n), _unless_all(columns, k)),
            mu=frozen(mu.take(rows, axis=1)),
            weights=frozen(self._weights[inputs]),
            beta=None if self._target is None else frozen(self._target.ravel()[columns]),
            inputs=inputs,
            rows=rows,
            columns=columns,
        )

    def _finish(self) -> None:
        points = len(self._measures) * sum(self._cost._shape)
        machine.require_memory(200.0 * points, "this problem", "use fewer inputs or points")
        self._columns = self._reachable()


class Transport(Problem):
    """Minimise <C, X> + eta <X, ln X> over plans X with row sums `a` and column sums `b`.

    `cost` is an n x k array, a `Grid` or a `PointCloud`, and `eta` is in the cost's units.
    The masses must have the same total, and are normalised to 1.
    """

    _kind = "transport"
    _target: Floats

    def __init__(self, a: ArrayLike, b: ArrayLike, cost: Any, *, eta: float) -> None:
        super().__init__(cost, eta)
        if self._cost._matrices > 1:
            raise ValueError("transport takes one cost matrix, not a list of them")
        (source, log_a), (self._target, log_b) = _masses(a, "a"), _masses(b, "b")
        _check_fit(source, "a", self._cost, self._cost._shape[0], "rows")
        _check_fit(self._target, "b", self._cost, self._cost._shape[1], "columns")
        if abs(log_a - log_b) > MASS_TOLERANCE:
            totals = np.exp(np.minimum([log_a, log_b], 709))
            raise ValueError(
                f"a and b have different total masses ({totals[0]:.7g} and {totals[1]:.7g}); "
                "divide each by its sum"
            )
        self._measures, self._weights = (source,), frozen(np.ones(1))
        self._finish()

    @property
    def a(self) -> Floats:
        return self._measures[0]

    @property
    def b(self) -> Floats:
        return self._target

    def _arguments(self) -> dict[str, Any]:
        return {"a": self.a, "b": self.b}

    def __repr__(self) -> str:
        return f"Transport({self._cost!r}, eta={self._eta:.4g})"


class Barycenter(Problem):
    """Minimise sum_a w_a (<C_a, X_a> + eta <X_a, ln X_a>) over plans with a common column sum.

    `measures` holds one input a row, flat or in the grid's shape. `cost` is an n x k array, a
    list of them (one for each input), a `Grid` or a `PointCloud`. Each measure, and the weights,
    are normalised to 1.
    """

    _kind = "barycenter"

    def __init__(
        self, measures: Any, cost: Any, *, eta: float, weights: ArrayLike | None = None
    ) -> None:
        super().__init__(cost, eta)
        if hasattr(measures, "__array__") and not isinstance(measures, np.ndarray):
            measures = np.asarray(measures)  # a DataFrame would otherwise give its column names
        if not np.iterable(measures) or not (inputs := list(measures)):
            raise ValueError("measures is empty: a barycenter needs at least one input")
        if np.isscalar(inputs[0]):
            raise ValueError("measures must hold one input a row, not a single flat list")
        if self._cost._matrices not in (1, len(inputs)):
            raise ValueError(f"there are {len(inputs)} measures but {self._cost._matrices} costs")
        self._measures = tuple(_masses(m, f"measure {a}")[0] for a, m in enumerate(inputs))
        heights = getattr(self._cost, "_heights", self._cost._shape[:1])
        for a, measure in enumerate(self._measures):
            _check_fit(measure, f"measure {a}", self._cost, heights[a % len(heights)], "rows")
        given = np.ones(len(inputs)) if weights is None else finite_copy(weights, "weights")
        if given.shape != (len(inputs),):
            raise ValueError(f"there are {len(inputs)} measures but {given.size} weights")
        reject(given < 0, "weights has a negative weight")
        if not given.any():
            raise ValueError("all weights are zero")
        self._weights = _masses(given, "weights")[0]
        self._finish()

    @property
    def measures(self) -> tuple[Floats, ...]:
        return self._measures

    @property
    def weights(self) -> Floats:
        return self._weights

    def _arguments(self) -> dict[str, Any]:
        return {"measures": list(self._measures), "weights": self._weights}

    def __repr__(self) -> str:
        inputs = len(self._measures)
        return f"{type(self).__name__}({inputs} inputs, {self._cost!r}, eta={self._eta:.4g})"


class DebiasedBarycenter(Barycenter):
    """The barycenter without the entropic blur (Janati, Cuturi and Gramfort, 2020).

    Minimises sum_a w_a OT(mu_a, nu) - OT(nu, nu) / 2, where OT is the entropic cost. The inputs
    and the barycenter lie on the same points, under one symmetric, finite cost.
    """

    _kind = "debiased"

    def __init__(
        self, measures: Any, cost: Any, *, eta: float, weights: ArrayLike | None = None
    ) -> None:
        super().__init__(measures, cost, eta=number(eta, "eta"), weights=weights)
        symmetric = True
        if isinstance(self._cost, PointCloud):
            symmetric = np.array_equal(self._cost.x, self._cost.y)
        elif isinstance(self._cost, Dense):
            matrix, *others = self._cost._arrays()
            symmetric = not others and not self._cost._forbids and len(matrix) == len(matrix.T)
            symmetric = symmetric and np.abs(matrix - matrix.T).max() <= 1e-9 * self._eta + (
                1e-14 * np.abs(self._cost.range).max()
            )
        if not symmetric:
            raise ValueError(
                "a debiased barycenter needs one finite, symmetric cost: "
                "the inputs and the barycenter must lie on the same points"
            )

    @cached_property
    def _own_cost(self) -> Cost:
        """The cost among the barycenter's points, in the order in which solvers see them."""
        columns = _unless_all(self._reduced.columns, self._cost._shape[1])
        return self._cost._select(np.array([0]), columns, columns)
