"""Transport that may create and destroy mass (Chizat, Peyre, Schmitzer and Vialard, 2018).

Solvers climb the dual of the best plan of mass 1. No constant in v changes that dual, and a sweep
gives the best constant as its `shift`, as in Sejourne, Vialard and Peyre (2022).
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._geometry.transforms import transform
from bench_ot._kernels.core import tilts
from bench_ot._plans.base import Plans
from bench_ot._problems.masses import LEAST_MASS, LIGHTEST
from bench_ot._problems.penalised import Penalised
from bench_ot._problems.penalties import Lifted, growth
from bench_ot._problems.problem import Problem
from bench_ot._problems.reduction import Reduced, Stranded
from bench_ot._problems.semi_dual import Response, SemiDual
from bench_ot._problems.sweep import Sweep
from bench_ot._problems.transport import MASS_TOLERANCE, ONE_WEIGHT
from bench_ot._problems.unequal_mass import UnequalMassSweep, relaxed, without_constant
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, reject, safe_log, weighted_sum
from bench_ot._support.host import ignoring_float_errors

STEEPEST_TILT = 200.0  # of a mass's logarithm, by an offset


class UnbalancedFormulation(Penalised):
    kind, plural = "unbalanced", "unbalanced transport"
    usual_solvers = ("pdasgd", "sinkhorn", "sinkhorn-invariant", "lbfgs", "auto")

    def __init__(
        self, a: ArrayLike | None, b: ArrayLike | None, cost: Any, eta: float, rho: Any
    ) -> None:
        super().__init__(cost, eta, rho)
        self._check_one_matrix()
        self.rho.refuse_overflow(self.geometry, self.eta + sum(self.rho))
        self.a, self.b = self._masses(a, "a", 0), self._masses(b, "b", 1)
        self.geometry.check_masses(self.a.given, "a", axis=0)
        self.geometry.check_masses(self.b.given, "b", axis=1)
        if self.rho.are_infinite and abs(self.a.log_total - self.b.log_total) > MASS_TOLERANCE:
            raise ValueError(
                f"rho is inf on both sides, but a and b have different total masses "
                f"({self.a.given.sum():.7g} and {self.b.given.sum():.7g}); make one side's finite"
            )
        self._hold([self.a.given], ONE_WEIGHT, self.b.given)

    def _usable_columns(self) -> Indices:
        rows, columns = self.a.shares.ravel() > 0, self.b.shares.ravel() > 0
        self._partners: tuple[Mask | None, Mask | None] = None, None
        if not self.geometry.forbids:
            return columns.nonzero()[0]
        self._partners = found = self.geometry.partners(0, rows, columns)
        for name, rho, has_mass, has_partner in zip(
            "ab", self.rho, (rows, columns), found, strict=True
        ):
            if rho == math.inf or not has_partner.any():
                complaint = f"{name} has mass with no allowed pair (all usable costs are +inf)"
                reject(has_mass & ~has_partner, complaint, Stranded)
        return found[1].nonzero()[0]

    def arguments(self) -> dict[str, Any]:
        return {"a": self.a.given, "b": self.b.given, "rho": np.array(self.rho)}

    @property
    def sizes(self) -> tuple[int, int]:
        return int(np.count_nonzero(self.a.shares)), int(np.count_nonzero(self.b.shares))

    @property
    def shares(self) -> tuple[Floats, Floats]:
        """Each side's masses, flat and with a total of 1."""
        return self.a.shares.ravel(), self.b.shares.ravel()

    def on_cost(self, cost: Cost, measures: Floats, column_masses: Floats | None) -> SemiDual:
        return UnbalancedFormulation(measures[0], column_masses, cost, self.eta, self.rho)

    def why_no_gradient(self) -> None:
        return None

    # An offset in a row's costs does what a factor on its mass would.

    def _posed(self) -> tuple[Sequence[Floats], Floats, Floats]:
        return [self.a.kept(self._partners[0])[0]], ONE_WEIGHT, self.b.kept(self._partners[1])[0]

    def _level(self, reduced: Reduced) -> tuple[Geometry, Offsets] | None:
        if (found := reduced.geometry.without_offsets(reduced.mu > 0, self.eta, None)) is None:
            return None
        sides = zip((found[1].rows, found[1].columns), self.rho, strict=True)
        if all(np.ptp(offsets) <= STEEPEST_TILT * (self.eta + rho) for offsets, rho in sides):
            return found
        return without_constant(reduced.geometry, self.eta)

    def _tilted(self, masses: Floats, offsets: Floats, axis: int) -> tuple[float, Floats]:
        means, tilted = tilts.means(masses, -offsets, 1 / (self.eta + self.rho[axis]))
        return -float(means[0]), np.maximum(tilted, LIGHTEST)

    def _reduced(self, order_rows: Callable[[Indices], Indices], columns: Indices) -> Reduced:
        reduced = super()._reduced(order_rows, columns)
        kept = self.a.kept(self._partners[0])[1], self.b.kept(self._partners[1])[1]
        means = [-(self.eta + rho) * x if x else 0.0 for rho, x in zip(self.rho, kept, strict=True)]
        if reduced.offsets and reduced.beta is not None:
            by_rows, mu = self._tilted(reduced.mu, reduced.offsets.rows, 0)
            by_columns, beta = self._tilted(reduced.beta[None], reduced.offsets.columns, 1)
            reduced.reweigh(mu, beta[0])
            means = [means[0] + by_rows, means[1] + by_columns]
        reduced.constant = sum(means)
        price = self.totals(reduced.constant).prices[1]
        reduced.lift = price + self.eta * self.b.log_total - means[1]
        return reduced

    def totals(self, value: float) -> Lifted:
        """From the objective of the plan of mass 1."""
        return self.rho.lifted(self.eta, self.a.log_total, self.b.log_total, value)

    def underflows(self, value: float) -> bool:
        """Whether the plan has no mass left, from the same objective."""
        if value < 40 * (self.eta + sum(self.rho)) or self.a.is_blank or self.b.is_blank:
            return False  # the least totals that are allowed lose less
        return bool(self.totals(value).log_mass < math.log(LEAST_MASS))

    def value_at_mass_one(self, point: Sweep) -> float:
        return self.reduced.constant + self.eta * relaxed(point).promised

    @cached_property
    def _origin(self) -> Lifted:
        """Where the reduced problem's objective is 0."""
        return self.totals(self.reduced.constant)

    @property
    def scale(self) -> float:
        return math.exp(self._origin.log_mass)

    def lifted(self, value: float) -> float:
        return float(self._origin.objective) + self.scale * value

    @property
    def lifting_error(self) -> float:
        prices = zip(self.given_masses, self._origin.prices, strict=True)
        sizes = abs(self._origin.objective) + sum(x.sum() * abs(price) for x, price in prices)
        log_a, log_b = (0.0 if x.is_blank else abs(x.log_total) for x in (self.a, self.b))
        return float(ROUNDING * sizes * (16 + log_a + log_b))

    # The dual.

    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        own, tilt, softness = self.reduced, self.rho.tilts(eta)[0], self.rho.softness(eta)[1]
        rule = PowerRule(own.log_mu, tilt) if tilt else own.exact_rows
        row_lse, log_q = operator.sweep(v, rule, eta)
        [mean], rows = tilts.means(own.mu, row_lse, tilt)
        q, target, step, level, after, residual = tilts.compare(
            *self._column_limits, v, log_q, -tilt * mean, softness
        )
        shift = -(tilt * mean + softness * level) / (tilt + softness or 1.0)
        return UnequalMassSweep(
            *(v, row_lse, log_q, q, target, step, residual, level - mean, after - level, shift),
            eta=eta,
            find_rows=lambda: rows,
            goal=target,
            promised=after - mean,
            log_mass=tilt * mean,
        )

    def row_potentials(self, point: Sweep, eta: float) -> Floats:
        tilt = self.rho.tilts(eta)[0]
        return self.reduced.log_mu + ((tilt - 1) * point.row_lse - relaxed(point).log_mass)

    def _excess(self, point: Sweep) -> float:
        """What a step that knows no `shift` adds to every potential."""
        eta = relaxed(point).eta
        tilt, softness = self.rho.tilts(eta)[0], self.rho.softness(eta)[1]
        return point.shift * (tilt + softness) / (1 + softness)

    def unshifted_step(self, point: Sweep) -> Floats:
        return point.step + self._excess(point)

    def unshifted_residual(self, point: Sweep) -> float:
        lost = self.rho.tilts(relaxed(point).eta)[1] * point.gain
        target = point.target * math.exp(min(self._excess(point) - lost, 300.0))
        return float(np.abs(point.q - target).sum() / max(target.sum(), 1.0))

    def dual_value(self, point: Sweep, eta: float, slack: float = 0.0) -> float:
        """After the plain step, since a column without mass may lower that before it at will."""
        if slack:
            by_rows, by_columns = self.rho.tilts(eta)
            slack += self._mean_error(self.reduced.mu, point.row_lse, by_rows)
            slack += self._mean_error(self._column_limits[0], point.log_q - point.v, by_columns)
        value = eta * (relaxed(point).promised - slack)
        value *= growth(-value / (eta + sum(self.rho)))
        return value - 8 * ROUNDING * abs(value) * bool(slack)

    def wanted(self, point: Sweep) -> Floats:
        beta, log_beta = self._column_limits
        softness = self.rho.softness(relaxed(point).eta)[1]
        return tilts.means(beta[None], log_beta - point.v, softness)[1]

    def gradient(self, point: Sweep) -> Floats:
        return point.q - self.wanted(point)

    def response(self, point: Sweep) -> Response:
        point = relaxed(point)
        tilt, softness = self.rho.tilts(point.eta)[0], self.rho.softness(point.eta)[1]
        return Response(point.rows, point.target, None, tilt, softness)

    def best_columns(self, column_lse: Floats, eta: float) -> Floats:
        return self._column_limits[1] - column_lse / (1 + self.rho.softness(eta)[1])

    # The plans.

    def _wanted_columns(self, plans: Plans) -> Floats:
        return self._column_limits[0]

    def _reference_terms(self, plans: Plans) -> Floats:
        by_rows = weighted_sum(plans.rows, self.reduced.log_mu + 1)
        return 1 - by_rows - weighted_sum(plans.columns, self._column_limits[1])

    def potentials(self, g: Floats) -> tuple[Floats, Floats]:
        """f and g, from the whole potentials; inf at a point that has no allowed pair."""
        by_rows, by_columns = (1 / (1 + softness) for softness in self.rho.softness(self.eta))
        f = by_rows * transform(self.geometry, g, self.eta, np.inf)
        log_a = safe_log(self.a.shares.ravel()) + self.a.log_total
        given = np.where(f < np.inf, f + self.eta * log_a, -np.inf)
        return f, by_columns * transform(self.geometry.transposed(), given, self.eta, np.inf)

    def duals(self, g: Floats, index: int, barycenter: Floats | None) -> tuple[Floats, Floats]:
        f, g = self.potentials(g)
        return np.nan_to_num(f, posinf=0.0), np.nan_to_num(g, posinf=0.0)

    def mass_slopes(self, g: Floats, axis: int) -> Floats:
        potentials = (self.potentials(g) if self.rho[axis] < math.inf else self.duals(g, 0, None))[
            axis
        ]
        own, other = (self.given_masses[side].sum() for side in (axis, 1 - axis))
        potentials = potentials + self.rho.blank_shift(self.eta, own, other, axis)
        return self.rho.slopes(self.eta, potentials, axis) + self.eta * other


class UnbalancedTransport(Problem, formulation=UnbalancedFormulation):
    """Transport that may create and destroy mass, at a price.

    With ``KL(p | q)`` the sum of ``p ln(p / q) - p + q``, minimise over plans ``X >= 0``::

        <C, X> + eta KL(X | a x b) + rho_a KL(X 1 | a) + rho_b KL(X' 1 | b)

    Parameters
    ----------
    a, b : array_like or None
        The masses of the sources and the targets, which keep their totals, even one of 0. None
        stands for equal masses with a total of 1.
    cost : array_like, SciPy sparse matrix, Grid or PointCloud
        As for `Transport`.
    eta : float
        Positive, and in the cost's units.
    rho : float or (float, float)
        The price, or the pair (rho_a, rho_b), in the cost's units. Mass is destroyed rather than
        moved at a cost far above it. ``inf`` makes a side exact.

    Raises
    ------
    ValueError
        If eta or a rho is not positive, if both sides are exact and their totals differ, or for
        masses or costs that are malformed as in `Transport`. docs/unbalanced.md has the limits.

    Examples
    --------
    Of two unit masses at cost c, the share ``exp(-c / (eta + 2 rho))`` is moved.

    >>> problem = bo.UnbalancedTransport([1], [1], [[3]], eta=1, rho=1)
    >>> print(f"{bo.solve(problem).plan().sum():.4f} {np.exp(-1):.4f}")
    0.3679 0.3679
    """

    _inner: UnbalancedFormulation

    @ignoring_float_errors
    def __init__(
        self, a: ArrayLike | None, b: ArrayLike | None, cost: Any, *, eta: float, rho: Any
    ) -> None:
        super().__init__(UnbalancedFormulation(a, b, cost, eta, rho))

    @property
    def a(self) -> Floats:
        """The sources' masses, as given."""
        return self._inner.a.given

    @property
    def b(self) -> Floats:
        """The targets' masses, as given."""
        return self._inner.b.given

    @property
    def rho(self) -> tuple[float, float]:
        """The pair (rho_a, rho_b)."""
        return self._inner.rho.rows, self._inner.rho.columns
