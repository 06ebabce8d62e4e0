"""The reduced problem that solvers see: no empty points, weightless inputs or large offsets."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.line import Line
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._kernels.core import algebra
from bench_ot._plans.sparse import FEASIBLE
from bench_ot._support.arrays import Floats, Indices, Mask, as_numbers, frozen, reject, safe_log

CACHED_POINTS = 2**16  # the masses of this many points fit in the CPU's cache


class Stranded(ValueError):
    """Some mass has no allowed pair."""


def unless_all(indices: Indices, size: int) -> Indices | None:
    """The indices, or None if they are all of them in order, as `Geometry.select` expects."""
    return None if len(indices) == size and (indices[1:] > indices[:-1]).all() else indices


def _taken(masses: Floats, points: Indices) -> Floats:
    """The masses at these points. Equal masses need no reordering, which is slow for many."""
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
    has_partner, _ = partners(geometry, index, masses, usable)
    reject_stranded((masses.ravel() > 0) & ~has_partner[: masses.size], name)


def reject_stranded(stranded: Mask, name: str) -> None:
    reject(stranded, f"{name} has mass with no allowed pair (all usable costs are +inf)", Stranded)


def refuse_unequal_components(sides: dict[str, tuple[Indices, Any]]) -> None:
    """Raises unless measures agree in each component. Each has a name, labels and masses."""
    count = max(labels.max() for labels, _ in sides.values()) + 1
    totals = {
        name: algebra.sums_by(labels, masses.ravel(), count)
        for name, (labels, masses) in sides.items()
    }
    (first, due), *others = totals.items()
    for name, found in others:
        if (differences := np.abs(found - due)).sum() > FEASIBLE:
            worst = differences.argmax()
            point = next(x[0] for at, _ in sides.values() if len(x := np.flatnonzero(at == worst)))
            raise Stranded(
                f"no path joins the graph's separate components, and the one with node {point} "
                f"holds {due[worst]:.15g} of {first} but {found[worst]:.15g} of {name}; "
                "make these shares equal, or solve a partial or an unbalanced problem"
            )


class Reduced:
    """A problem without its empty points, weightless inputs and large offsets.

    `inputs`, `rows` and `columns` list what was kept, in the order that solvers see. `mu` holds the
    row masses, which may be 0 where another input has mass. `beta` holds the column masses, if the
    problem gives any. Potentials and dual values are those of the cost without its `offsets`.
    """

    def __init__(
        self,
        geometry: Geometry,
        measures: Sequence[Floats],
        weights: Floats,
        column_masses: Floats | None,
        columns: Indices,
        order_rows: Callable[[Indices], Indices],
        remove_offsets: "Callable[[Reduced], tuple[Geometry, Offsets] | None]",
        *,
        keep_empty_rows: bool,
    ) -> None:
        n, k = geometry.shape
        self._full_shape = (len(measures), k)
        self.inputs, self.columns = np.flatnonzero(weights), columns
        mu = np.zeros((len(self.inputs), n))
        for row, a in zip(mu, self.inputs.tolist(), strict=True):
            row[: measures[a].size] = measures[a].ravel()
        self.rows = order_rows(np.arange(n) if keep_empty_rows else np.flatnonzero(mu.any(axis=0)))
        self.geometry = geometry.select(
            self.inputs, unless_all(self.rows, n), unless_all(columns, k)
        )
        self.weights = frozen(weights[self.inputs])
        self._set_rows(_taken(mu, self.rows))
        self.beta = (
            None if column_masses is None else frozen(_taken(column_masses.ravel(), columns))
        )
        self.offsets: Offsets | None = None
        self.lift: float | Floats = 0.0  # what the total masses add to the column potentials
        self.constant = 0.0  # what offsets and dropped points add to the objective at mass 1
        if found := remove_offsets(self):
            self.geometry, self.offsets = found

    def _set_rows(self, mu: Floats) -> None:
        self.m, self.n, self.k = len(mu), *self.geometry.shape
        self.mu = frozen(mu)
        for stale in ("log_mu", "exact_rows", "negentropy"):
            vars(self).pop(stale, None)

    def reweigh(self, mu: Floats, beta: Floats) -> None:
        """Replaces the masses. Only a formulation that is still building it may do so."""
        self._set_rows(mu)
        self.beta = frozen(beta)

    @property
    def both_sides(self) -> tuple[Floats, Floats]:
        """The masses of a problem with one source and one target."""
        assert self.beta is not None
        return self.mu[0], self.beta

    @property
    def is_on_a_line(self) -> bool:
        """Whether every input's cost is a `Line`."""
        geometry = self.geometry
        return bool(geometry.line or (geometry.dimension == 1 and geometry.of_input(0).line))

    def lines(self) -> list[Line]:
        """Each input's cost, if it `is_on_a_line`."""
        return [line for a in range(self.m) if (line := self.geometry.of_input(a).line)]

    @cached_property
    def log_mu(self) -> Floats:
        return frozen(safe_log(self.mu))

    @cached_property
    def exact_rows(self) -> PowerRule:
        """The rule for a sweep that makes the row marginals equal `mu`."""
        return PowerRule.of_masses(self.mu, self.log_mu)

    @cached_property
    def log_beta(self) -> Floats | None:
        return None if self.beta is None else frozen(safe_log(self.beta))

    @cached_property
    def negentropy(self) -> float:
        return algebra.expectation(self.weights, self.mu, self.log_mu)

    def on_rows(self, rows: Indices, mu: Floats) -> "Reduced":
        """A copy with the masses `mu` on some of the rows. It serves only to find potentials."""
        other = copy.copy(self)
        other.rows, other.offsets = self.rows[rows], None
        other.geometry = self.geometry.select(np.arange(self.m), rows, None)
        Reduced._set_rows(other, mu)
        return other

    def on_columns(self, columns: Indices, beta: Floats | None) -> "Reduced":
        """The same for some of the columns."""
        other = copy.copy(self)
        other.columns, other.offsets = self.columns[columns], None
        other.geometry = self.geometry.select(np.arange(self.m), None, columns)
        other.k, other.beta = len(columns), None if beta is None else frozen(beta)
        vars(other).pop("log_beta", None)
        return other

    def checked(self, potentials: Floats, length: int) -> Floats:
        """Checks potentials for an operator, since the compiled kernels trust their arguments."""
        values = np.ascontiguousarray(potentials, dtype=np.float64)
        if values.shape != (self.m, length):
            raise ValueError(f"expected an array of shape {(self.m, length)}, not {values.shape}")
        if not values.max() < 1e290:
            raise FloatingPointError("the potentials are no longer finite")
        return values

    def full_potentials(self, g: Floats) -> Floats:
        full = np.full(self._full_shape, -np.inf)
        full[:, self.columns] = 0.0  # for weightless inputs
        g = g + self.offsets.columns if self.offsets else g
        full[np.ix_(self.inputs, self.columns)] = g + self.lift
        return full

    def warm_start(self, init: ArrayLike, *, is_lifted: bool = True) -> Floats:
        """Converts a user's potentials for the full problem into potentials for this one."""
        (m, k), g = self._full_shape, as_numbers(init, "init").astype(np.float64)
        if g.size != m * k or (m > 1 and len(g) != m):
            raise ValueError(f"init must hold {m} x {k} potentials, not shape {g.shape}")
        if not (g < 1e200).all():
            raise ValueError("init has NaN or +inf")
        g = g.reshape(m, k)[np.ix_(self.inputs, self.columns)] - self.lift * is_lifted
        if self.offsets:
            g -= self.offsets.columns
        # A column that had no mass in the earlier problem starts at the lowest known potential.
        known = g > -1e200
        lowest = g.min(axis=1, keepdims=True, where=known, initial=np.inf)
        return np.ascontiguousarray(np.where(known, g, np.nan_to_num(lowest, posinf=0.0)))
