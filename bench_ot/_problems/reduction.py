"""A problem as solvers see it: without empty points, weightless inputs and large offsets."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._kernels.core import algebra
from bench_ot._support.arrays import Floats, Indices, Mask, as_numbers, frozen, reject, safe_log

CACHED_POINTS = 2**16


class Stranded(ValueError):
    """Some mass has no allowed pair."""


def unless_all(indices: Indices, size: int) -> Indices | None:
    """The indices as `Geometry.select` takes them."""
    return None if len(indices) == size and (indices[1:] > indices[:-1]).all() else indices


def _taken(masses: Floats, points: Indices) -> Floats:
    """Samples mostly have equal masses, which spares a large one a walk all over memory."""
    if len(points) == masses.shape[-1] > CACHED_POINTS and masses.min() == masses.max():
        return masses
    return masses.take(points, axis=-1)


def partners(geometry: Geometry, index: int, masses: Floats, usable: Mask) -> tuple[Mask, Mask]:
    has_mass = np.zeros(geometry.shape[0], dtype=bool)
    has_mass[: masses.size] = masses.ravel() > 0
    return geometry.partners(index, has_mass, usable)


def reached(geometry: Geometry, index: int, masses: Floats) -> Mask:
    """The columns that some of an input's mass may go to."""
    return partners(geometry, index, masses, np.ones(geometry.shape[1], dtype=bool))[1]


def refuse_stranded(
    geometry: Geometry, index: int, masses: Floats, name: str, usable: Mask
) -> None:
    """Raises if some of an input's mass has no usable column to go to."""
    leaves, _ = partners(geometry, index, masses, usable)
    stranded = (masses.ravel() > 0) & ~leaves[: masses.size]
    reject(stranded, f"{name} has mass with no allowed pair (all usable costs are +inf)", Stranded)


class Reduced:
    """`inputs`, `rows` and `columns` say what was kept, and in which order.

    A row stays as long as one input has mass on it, so `mu` may still hold zeros. `beta` holds
    the columns' masses, if the problem gives any. `level` may take `offsets` out of the cost;
    potentials and dual values here are without them, and potentials without `lift`.
    """

    def __init__(
        self,
        geometry: Geometry,
        measures: Sequence[Floats],
        weights: Floats,
        column_masses: Floats | None,
        columns: Indices,
        *,
        order_rows: Callable[[Indices], Indices],
        level: "Callable[[Reduced], tuple[Geometry, Offsets] | None]",
        keep_empty_rows: bool,
    ) -> None:
        n, k = geometry.shape
        self._whole_shape = (len(measures), k)
        self.inputs, self.columns = np.flatnonzero(weights), columns
        mu = np.zeros((len(self.inputs), n))
        for row, a in zip(mu, self.inputs.tolist(), strict=True):
            row[: measures[a].size] = measures[a].ravel()
        self.rows = order_rows(np.arange(n) if keep_empty_rows else np.flatnonzero(mu.any(axis=0)))
        self.geometry = geometry.select(
            self.inputs, unless_all(self.rows, n), unless_all(columns, k)
        )
        self.weights = frozen(weights[self.inputs])
        self._hold(_taken(mu, self.rows))
        self.beta = (
            None if column_masses is None else frozen(_taken(column_masses.ravel(), columns))
        )
        self.offsets: Offsets | None = None
        self.lift: float | Floats = 0.0
        self.constant = 0.0  # what the offsets and dropped points add to a plan of mass 1
        if levelled := level(self):
            self.geometry, self.offsets = levelled

    def _hold(self, mu: Floats) -> None:
        self.m, self.n, self.k = len(mu), *self.geometry.shape
        self.mu = frozen(mu)
        for stale in ("log_mu", "exact_rows", "negentropy"):
            vars(self).pop(stale, None)

    def reweigh(self, mu: Floats, beta: Floats) -> None:
        """For a formulation that is still setting it up."""
        self._hold(mu)
        self.beta = frozen(beta)

    @property
    def both_sides(self) -> tuple[Floats, Floats]:
        """The masses of a problem with one source and one target."""
        assert self.beta is not None
        return self.mu[0], self.beta

    @cached_property
    def log_mu(self) -> Floats:
        return frozen(safe_log(self.mu))

    @cached_property
    def exact_rows(self) -> PowerRule:
        """The rule that gives each row its mass."""
        return PowerRule.of_masses(self.mu, self.log_mu)

    @cached_property
    def log_beta(self) -> Floats | None:
        return None if self.beta is None else frozen(safe_log(self.beta))

    @cached_property
    def negentropy(self) -> float:
        return algebra.expectation(self.weights, self.mu, self.log_mu)

    def on_rows(self, rows: Indices, mu: Floats) -> "Reduced":
        """A stand-in with these masses on some of the rows. Only its potentials carry over."""
        other = copy.copy(self)
        other.rows, other.offsets = self.rows[rows], None
        other.geometry = self.geometry.select(np.arange(self.m), rows, None)
        Reduced._hold(other, mu)
        return other

    def checked(self, potentials: Floats, length: int) -> Floats:
        """Potentials as an operator needs them: the compiled kernels trust their arguments."""
        values = np.ascontiguousarray(potentials, dtype=np.float64)
        if values.shape != (self.m, length):
            raise ValueError(f"expected an array of shape {(self.m, length)}, not {values.shape}")
        if not values.max() < 1e290:
            raise FloatingPointError("the potentials are no longer finite")
        return values

    def whole_potentials(self, g: Floats) -> Floats:
        whole = np.full(self._whole_shape, -np.inf)
        whole[:, self.columns] = 0.0  # for weightless inputs
        g = g + self.offsets.columns if self.offsets else g
        whole[np.ix_(self.inputs, self.columns)] = g + self.lift
        return whole

    def warm_start(self, init: ArrayLike, *, is_lifted: bool = True) -> Floats:
        """A user's potentials for the whole problem, on this one."""
        (m, k), g = self._whole_shape, as_numbers(init, "init").astype(np.float64)
        if g.size != m * k or (m > 1 and len(g) != m):
            raise ValueError(f"init must hold {m} x {k} potentials, not shape {g.shape}")
        if not (g < 1e200).all():
            raise ValueError("init has NaN or +inf")
        g = g.reshape(m, k)[np.ix_(self.inputs, self.columns)] - self.lift * is_lifted
        if self.offsets:
            g -= self.offsets.columns
        # A column that was empty then and has mass now starts as low as any other.
        known = g > -1e200
        lowest = g.min(axis=1, keepdims=True, where=known, initial=np.inf)
        return np.ascontiguousarray(np.where(known, g, np.nan_to_num(lowest, posinf=0.0)))
