"""Transport that may create and destroy mass (Chizat, Peyre, Schmitzer and Vialard, 2018).

Solvers maximise the dual of the best plan of mass 1. Adding a constant to v does not change that
dual. A sweep gives the best constant as its `shift`, as in Sejourne, Vialard and Peyre (2022).
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.c_transforms import c_transform
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._kernels.core import soft_marginals
from bench_ot._plans.base import Plans
from bench_ot._problems.masses import LEAST_MASS, LIGHTEST
from bench_ot._problems.penalised import Penalised
from bench_ot._problems.penalties import Lifted, growth
from bench_ot._problems.problem import Problem
from bench_ot._problems.reduction import Reduced, reject_stranded
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._problems.sweep import Sweep
from bench_ot._problems.transport import MASS_TOLERANCE, ONE_WEIGHT
from bench_ot._problems.unequal_mass import UnequalMassSweep, as_unequal, without_constant
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, safe_log, weighted_sum
from bench_ot._support.host import ignoring_float_errors

LARGEST_REWEIGHTING = 200.0  # the most by which offsets may change the log of a mass


class UnbalancedFormulation(Penalised):
    kind, plural = "unbalanced", "unbalanced transport"
    usual_solvers = ("pdasgd", "sinkhorn", "sinkhorn-invariant", "lbfgs", "auto")
    has_gradients = True

    def __init__(
        self, a: ArrayLike | None, b: ArrayLike | None, cost: Any, eta: float, rho: Any
    ) -> None:
        super().__init__(cost, eta, rho)
        self.rho.refuse_overflow(self.geometry, self.eta + sum(self.rho))
        self.a, self.b = self._masses(a, "a", 0), self._masses(b, "b", 1)
        self._check_two_measures(self.a.given, self.b.given)
        if self.rho.are_infinite and abs(self.a.log_total - self.b.log_total) > MASS_TOLERANCE:
            raise ValueError(
                f"rho is inf on both sides, but a and b have different total masses "
                f"({self.a.given.sum():.7g} and {self.b.given.sum():.7g}); make one side's finite"
            )
        self._set_masses([self.a.given], ONE_WEIGHT, self.b.given)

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
                reject_stranded(has_mass & ~has_partner, name)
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

    # The reduced problem. An offset in a point's costs is equivalent to a factor on its mass.

    def _reduced_masses(self) -> tuple[Sequence[Floats], Floats, Floats]:
        return [self.a.kept(self._partners[0])[0]], ONE_WEIGHT, self.b.kept(self._partners[1])[0]

    def _without_offsets(self, reduced: Reduced) -> tuple[Geometry, Offsets] | None:
        if (found := reduced.geometry.without_offsets(reduced.mu > 0, self.eta, None)) is None:
            return None
        sides = zip((found[1].rows, found[1].columns), self.rho, strict=True)
        if all(np.ptp(offsets) <= LARGEST_REWEIGHTING * (self.eta + rho) for offsets, rho in sides):
            return found
        return without_constant(reduced.geometry, self.eta)

    def _reweighted(self, masses: Floats, offsets: Floats, axis: int) -> tuple[float, Floats]:
        """The offsets' soft mean, and the masses with the offsets absorbed, normalised to 1."""
        means, reweighted = soft_marginals.means(masses, -offsets, 1 / (self.eta + self.rho[axis]))
        return -float(means[0]), np.maximum(reweighted, LIGHTEST)

    def _reduced(self, order_rows: Callable[[Indices], Indices], columns: Indices) -> Reduced:
        reduced = super()._reduced(order_rows, columns)
        kept = self.a.kept(self._partners[0])[1], self.b.kept(self._partners[1])[1]
        means = [-(self.eta + rho) * x if x else 0.0 for rho, x in zip(self.rho, kept, strict=True)]
        if reduced.offsets and reduced.beta is not None:
            by_rows, mu = self._reweighted(reduced.mu, reduced.offsets.rows, 0)
            by_columns, beta = self._reweighted(reduced.beta[None], reduced.offsets.columns, 1)
            reduced.reweigh(mu, beta[0])
            means = [means[0] + by_rows, means[1] + by_columns]
        reduced.constant = sum(means)
        price = self.totals(reduced.constant).prices[1]
        reduced.lift = price + self.eta * self.b.log_total - means[1]
        return reduced

    def totals(self, value: float) -> Lifted:
        """The plan's mass and the objective, from the objective of the plan of mass 1."""
        return self.rho.lifted(self.eta, self.a.log_total, self.b.log_total, value)

    def underflows(self, value: float) -> bool:
        """Whether the plan's mass underflows, from the objective of the plan of mass 1."""
        if value < 40 * (self.eta + sum(self.rho)) or self.a.is_empty or self.b.is_empty:
            return False  # even the smallest totals that are allowed cannot underflow then
        return bool(self.totals(value).log_mass < math.log(LEAST_MASS))

    def value_at_mass_one(self, state: Sweep) -> float:
        return self.reduced.constant + self.eta * as_unequal(state).next_dual

    @cached_property
    def _origin(self) -> Lifted:
        """The totals at which the reduced problem's objective is 0."""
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
        log_a, log_b = (0.0 if x.is_empty else abs(x.log_total) for x in (self.a, self.b))
        return float(ROUNDING * sizes * (16 + log_a + log_b))

    # The dual.

    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        reduced, (power, softness) = self.reduced, self._exponents(eta)
        rule = PowerRule(reduced.log_mu, power) if power else reduced.exact_rows
        row_lse, log_q = operator.sweep(v, rule, eta)
        [mean], rows = soft_marginals.means(reduced.mu, row_lse, power)
        q, target, step, level, after, residual = soft_marginals.compare(
            *self._column_masses, v, log_q, -power * mean, softness
        )
        shift = -(power * mean + softness * level) / (power + softness or 1.0)
        return UnequalMassSweep(
            *(v, row_lse, log_q, q, target, step, residual, level - mean, after - level, shift),
            eta=eta,
            find_rows=lambda: rows,
            next_q=target,
            next_dual=after - mean,
            log_mass=power * mean,
        )

    def row_potentials(self, state: Sweep, eta: float) -> Floats:
        power = self.rho.powers(eta)[0]
        return self.reduced.log_mu + ((power - 1) * state.row_lse - as_unequal(state).log_mass)

    def _step_constant(self, state: Sweep) -> float:
        """The constant by which the classical scaling step differs from the invariant one."""
        power, softness = self._exponents(as_unequal(state).eta)
        return state.shift * (power + softness) / (1 + softness)

    def unshifted_step(self, state: Sweep) -> Floats:
        return state.step + self._step_constant(state)

    def unshifted_residual(self, state: Sweep) -> float:
        lost = self.rho.powers(as_unequal(state).eta)[1] * state.gain
        target = state.target * math.exp(min(self._step_constant(state) - lost, 300.0))
        return float(np.abs(state.q - target).sum() / max(target.sum(), 1.0))

    def dual_value(self, state: Sweep, eta: float, slack: float = 0.0) -> float:
        """The value after the Sinkhorn step, which a very low potential cannot drag down."""
        if slack:
            by_rows, by_columns = self.rho.powers(eta)
            slack += self._mean_error(self.reduced.mu, state.row_lse, by_rows)
            slack += self._mean_error(self._column_masses[0], state.log_q - state.v, by_columns)
        value = eta * (as_unequal(state).next_dual - slack)
        value *= growth(-value / (eta + sum(self.rho)))
        return value - 8 * ROUNDING * abs(value) * bool(slack)

    def wanted(self, state: Sweep) -> Floats:
        beta, log_beta = self._column_masses
        softness = self.rho.softness(as_unequal(state).eta)[1]
        return soft_marginals.means(beta[None], log_beta - state.v, softness)[1]

    def gradient(self, state: Sweep) -> Floats:
        return state.q - self.wanted(state)

    def best_columns(self, column_lse: Floats, eta: float) -> Floats:
        return self._column_masses[1] - column_lse / (1 + self.rho.softness(eta)[1])

    # The plans.

    def _column_reference(self, plans: Plans) -> Floats:
        return self._column_masses[0]

    def _entropy_extras(self, plans: Plans) -> Floats:
        by_rows = weighted_sum(plans.rows, self.reduced.log_mu + 1)
        return 1 - by_rows - weighted_sum(plans.columns, self._column_masses[1])

    def potentials(self, g: Floats) -> tuple[Floats, Floats]:
        """f and g from the full column potentials; inf at a point that has no allowed pair."""
        by_rows, by_columns = (1 / (1 + softness) for softness in self.rho.softness(self.eta))
        f = by_rows * c_transform(self.geometry, g, self.eta, np.inf)
        log_a = safe_log(self.a.shares.ravel()) + self.a.log_total
        given = np.where(f < np.inf, f + self.eta * log_a, -np.inf)
        return f, by_columns * c_transform(self.geometry.transposed(), given, self.eta, np.inf)

    def duals(self, g: Floats, index: int, barycenter: Floats | None) -> tuple[Floats, Floats]:
        f, g = self.potentials(g)
        return np.nan_to_num(f, posinf=0.0), np.nan_to_num(g, posinf=0.0)


class UnbalancedTransport(Problem, formulation=UnbalancedFormulation):
    r"""Optimal transport that may create and destroy mass, under KL penalties on the marginals.

    Over the plans :math:`X \ge 0`, minimise

    .. math:: \langle C, X \rangle + \eta \mathrm{KL}(X \mid a \otimes b) + P_{a, b}(X),

    where :math:`\mathrm{KL}(p \mid q)` is the sum of :math:`p \ln(p / q) - p + q`, and the penalty
    :math:`P_{a, b}(X)` is

    .. math::
        \rho_a \mathrm{KL}(X \mathbf{1} \mid a) + \rho_b \mathrm{KL}(X^\top \mathbf{1} \mid b).

    Parameters
    ----------
    a, b : array_like or None
        The masses of the sources and the targets, which are not normalised and may be all 0. None
        stands for equal masses with a total of 1.
    cost : array_like, SciPy sparse matrix, Grid or PointCloud
        The cost C, as in `Transport`.
    eta : float
        The strength of the entropic regularisation, in the cost's units. It must be positive.
    rho : float or (float, float)
        The strength of both penalties, or the pair (rho_a, rho_b), in the cost's units. Mass is
        destroyed if moving it costs far more than rho. ``inf`` makes a marginal exact.

    Raises
    ------
    ValueError
        If eta or a rho is not positive, both marginals are exact and their totals differ, or the
        masses or the cost are malformed as in `Transport`. docs/unbalanced.md has the limits.

    Examples
    --------
    Between two unit masses at a cost c, the plan moves the share ``exp(-c / (eta + 2 rho))``.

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
