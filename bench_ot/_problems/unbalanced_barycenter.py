"""The barycenter of measures with any totals (Chizat, Peyre, Schmitzer and Vialard, 2018).

The totals change only the weights, so the reduced problem has inputs of mass 1. At each column the
dual requires sum_a w_a exp(-v_a eta / rho) = 1, and a sweep first shifts v onto that constraint.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.c_transforms import c_transform
from bench_ot._geometry.cost import Cost, cost_of
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._kernels.core import soft_marginals
from bench_ot._plans.base import Plans
from bench_ot._problems.barycenter import listed_inputs
from bench_ot._problems.differentiable import DifferentiableBarycenter
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.masses import LIGHTEST, input_weights
from bench_ot._problems.penalised import Penalised
from bench_ot._problems.penalties import FAINT_SHARE, growth
from bench_ot._problems.problem import Problem
from bench_ot._problems.reduction import Reduced, partners, reached, reject_stranded
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._problems.sweep import Sweep
from bench_ot._problems.transport import MASS_TOLERANCE
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._problems.unequal_mass import UnequalMassSweep, as_unequal
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, safe_log
from bench_ot._support.host import ignoring_float_errors

FAST_CONTRACTION = 0.05  # if a Sinkhorn step removes this share of an error, Newton is not needed
ABSENT = 45.0  # an input that cannot reach a column has the share exp(-ABSENT) of its mass


@dataclass(frozen=True, kw_only=True)
class _Sweep(UnequalMassSweep):
    totals: Floats  # each input's sums of q, of q after the step, and of q * v, (3, m)


class _Totals(NamedTuple):
    """The total masses and the penalties at the optimum, if every pair had the same cost."""

    log_barycenter: float
    log_plans: Floats
    shares: Floats  # the reduced problem's weights
    lifts: Floats  # what the totals add to each input's potentials
    penalties: Floats


class UnbalancedBarycenterFormulation(Penalised, DifferentiableBarycenter):
    kind, plural = "unbalanced-barycenter", "unbalanced barycenters"
    usual_solvers = ("pdasgd-bc", "ibp", "lbfgs", "auto")
    has_barycenter, has_free_constants = True, False

    def __init__(
        self, measures: Any, cost: Any, eta: float, rho: Any, weights: ArrayLike | None
    ) -> None:
        super().__init__(cost, eta, rho)
        self.rho.refuse_overflow(self.geometry, self.eta + self.rho.rows)
        inputs = listed_inputs(measures, self.geometry)
        self._inputs = [self._masses(x, f"measure {a}", 0) for a, x in enumerate(inputs)]
        for a, masses in enumerate(self._inputs):
            self.geometry.check_masses(masses.given, f"measure {a}", axis=0, index=a)
        weights = input_weights(weights, len(inputs), "measures")
        logs = np.array([masses.log_total for masses in self._inputs])[weights > 0]
        if self.rho.are_infinite and np.ptp(logs) > MASS_TOLERANCE:
            raise ValueError(
                "rho is inf on both sides, but the measures have different total masses "
                f"({math.exp(logs.min()):.7g} to {math.exp(logs.max()):.7g}); make one finite"
            )
        self._set_masses([masses.given for masses in self._inputs], weights)

    def _usable_columns(self) -> Indices:
        geometry, weighted = self.geometry, np.flatnonzero(self.weights).tolist()
        self._partners: dict[int, Mask] = {}
        if not geometry.forbids:
            return np.arange(geometry.shape[1])
        is_reached = [reached(geometry, a, self._inputs[a].shares) for a in weighted]
        usable = (np.all if self.rho.columns == math.inf else np.any)(is_reached, axis=0)
        for a in weighted:
            shares = self._inputs[a].shares
            has_partner = partners(geometry, a, shares, usable)[0][: shares.size]
            self._partners[a] = has_partner
            if self.rho.rows == math.inf or not has_partner.any():
                reject_stranded((shares.ravel() > 0) & ~has_partner, f"measure {a}")
        return np.flatnonzero(usable)

    def arguments(self) -> dict[str, Any]:
        return {"measures": list(self.measures), "weights": self.weights, "rho": np.array(self.rho)}

    def on_cost(self, cost: Cost, measures: Floats, column_masses: Floats | None) -> SemiDual:
        weights = self.reduced.weights
        return UnbalancedBarycenterFormulation(measures, cost, self.eta, self.rho, weights)

    def on_rows(self, rows: Indices, mu: Floats) -> SemiDual:
        other = super().on_rows(rows, mu)
        vars(other)["_log_references"] = self._log_references.take(rows, axis=1)
        return other

    def for_one_input(self, index: int, barycenter: Floats) -> Formulation:
        # With these powers of the masses, KL(X | a x b) gives the same plan as the entropy of X.
        sides = zip((self.measures[index], barycenter), self.rho.powers(self.eta), strict=True)
        a, b = (masses ** (1 - power) * (masses > 0) for masses, power in sides)
        cost = cost_of(self.geometry.of_input(index))
        return UnbalancedFormulation(a, b, cost, self.eta, self.rho)

    # The totals.

    @cached_property
    def _kept(self) -> list[tuple[Floats, float]]:
        return [masses.kept(self._partners.get(a)) for a, masses in enumerate(self._inputs)]

    def _totals_at(self, constant: float) -> _Totals:
        """The totals if every pair cost `constant`."""
        eta, rho, (of_rows, of_columns) = self.eta, self.rho, self.rho.shares(self.eta)
        given = np.array([masses.log_total for masses in self._inputs])
        logs = given + [kept for _, kept in self._kept]
        heaviest = np.argmax(self.weights * [not masses.is_empty for masses in self._inputs])
        log_base = logs[heaviest]  # differences from it keep their digits under a large rho
        [mean], [shares] = soft_marginals.means(self.weights[None], logs[None] - log_base, of_rows)
        fall = (eta * (log_base + mean) + constant) / (eta + rho.rows)
        log_barycenter = log_base + mean - fall
        log_ratios = (logs - log_base - mean + fall) * (not rho.are_infinite)
        entropy = eta * logs + constant
        lost = entropy / (eta + sum(rho)) + of_columns * log_ratios
        price = of_rows * entropy + rho.joint(eta) * log_ratios
        lifts = of_columns * (eta * log_barycenter + constant) - rho.joint(eta) * log_ratios
        penalties = np.exp(logs) * price * growth(-lost)
        if rho.are_infinite:
            penalties, lifts = 2 * penalties, 0 * lifts
        if (logs < given).any():
            penalties -= rho.rows * np.exp(given) * np.expm1(logs - given)
        return _Totals(float(log_barycenter), logs - lost, shares, lifts, penalties)

    @cached_property
    def _totals(self) -> _Totals:
        return self._totals_at(self.reduced.constant)

    def _reduced_masses(self) -> tuple[Sequence[Floats], Floats, None]:
        shares = np.maximum(self._totals_at(0.0).shares, LIGHTEST) * (self.weights > 0)
        return [kept for kept, _ in self._kept], shares, None

    def _reduced(self, order_rows: Callable[[Indices], Indices], columns: Indices) -> Reduced:
        reduced = super()._reduced(order_rows, columns)
        reduced.lift = self._totals_at(reduced.constant).lifts[reduced.inputs, None]
        return reduced

    @property
    def scale(self) -> float:
        return math.exp(self._totals.log_barycenter)

    @property
    def plan_scales(self) -> Floats:
        return np.exp(self._totals.log_plans[self.reduced.inputs])

    def lifted(self, value: float) -> float:
        return float(self.weights @ self._totals.penalties) + self.scale * value

    @property
    def lifting_error(self) -> float:
        digits = 16 + 2 * np.abs(self._totals.log_plans)
        return float(ROUNDING * self.weights @ (digits * np.abs(self._totals.penalties)))

    # The dual.

    @cached_property
    def _log_references(self) -> Floats:
        """ln mu, and 0 where there is no mass. A sample of the rows keeps the full problem's."""
        reduced = self.reduced
        return reduced.log_mu if reduced.mu.all() else np.where(reduced.mu > 0, reduced.log_mu, 0.0)

    def _row_terms(self, power: float) -> Floats:
        """The part of u that does not depend on v. It is cached for the latest power."""
        reduced, cached_power, terms = self._latest_row_terms
        if reduced is not self.reduced or cached_power != power:
            terms = self.reduced.log_mu - power * self._log_references
            self._latest_row_terms = self.reduced, power, terms
        return terms

    @cached_property
    def _latest_row_terms(self) -> tuple[Reduced, float, Floats]:
        return self.reduced, 0.0, self.reduced.log_mu

    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        reduced, (power, softness) = self.reduced, self._exponents(eta)
        v = soft_marginals.centred(reduced.weights, v, softness)
        rule = PowerRule(self._row_terms(power), power) if power else reduced.exact_rows
        row_lse, log_q = operator.sweep(v, rule, eta)
        mean = soft_marginals.mean_of_inputs(
            reduced.weights, reduced.mu, self._log_references, row_lse, power
        )
        q, next_q, step, target, totals, residual = soft_marginals.balance(
            reduced.weights, v, log_q, -power * mean, softness
        )
        if self.geometry.forbids:
            step = self._bounded(v + step, log_q, softness) - v
        gain = -math.log(max(reduced.weights @ totals[1], 1e-300))
        return _Sweep(
            *(v, row_lse, log_q, q, target, step, residual, -mean, gain),
            eta=eta,
            find_rows=lambda: np.exp(self._row_terms(power) + power * (row_lse - mean)),
            next_q=next_q,
            next_dual=gain - mean,
            log_mass=power * mean,
            totals=totals,
        )

    def _bounded(self, v: Floats, log_sums: Floats, softness: float) -> Floats:
        """Caps the potentials of the columns that an input cannot reach, which would diverge."""
        if not (self.geometry.forbids and softness):
            return v
        highest = (ABSENT - np.log(self.reduced.weights)[:, None]) / softness
        return np.where(log_sums > -1e200, v, np.minimum(v, highest))

    def set_constants(self, state: Sweep, v: Floats) -> bool:
        assert isinstance(state, _Sweep)
        contraction = 1 - self.rho.coupling(state.eta)
        if not 1e-13 < contraction < FAST_CONTRACTION:
            return False
        masses, wanted_masses, weighted_potentials = state.totals + 1e-300
        moves = np.log(wanted_masses / masses) / contraction
        moves -= (self.reduced.weights * masses) @ moves  # a common constant changes nothing
        for a, (v_a, q) in enumerate(zip(v, state.q, strict=True)):
            v_a += moves[a] + (weighted_potentials[a] - q @ v_a) / masses[a]
        return True

    def best_columns(self, column_lse: Floats, eta: float) -> Floats:
        softness = self.rho.softness(eta)[1]
        v = soft_marginals.centred(self.reduced.weights, column_lse / -(1 + softness), softness)
        return self._bounded(v, column_lse, softness)

    def row_potentials(self, state: Sweep, eta: float) -> Floats:
        power = self.rho.powers(eta)[0]
        return self._row_terms(power) + ((power - 1) * state.row_lse - as_unequal(state).log_mass)

    def dual_value(self, state: Sweep, eta: float, slack: float = 0.0) -> float:
        power = self.rho.powers(eta)[0]
        if slack:
            slack += self._mean_error(self.reduced.mu, state.row_lse - self._log_references, power)
        mean = slack - float(state.dual)
        penalty = mean * growth(power * mean)
        return -eta * (1 + penalty + 8 * ROUNDING * (1 + abs(penalty)) * bool(slack))

    def _input_shares(self, state: Sweep) -> Floats:
        """Each input's share of each of the barycenter's masses."""
        softness = self.rho.softness(as_unequal(state).eta)[1]
        return self.reduced.weights[:, None] * np.exp(-softness * state.v)

    def wanted(self, state: Sweep) -> Floats:
        return self._input_shares(state) * state.target

    def gradient(self, state: Sweep) -> Floats:
        return self.reduced.weights[:, None] * state.q - self.wanted(state)

    # The plans.

    def _column_reference(self, plans: Plans) -> Floats:
        return self.reduced.weights @ plans.columns

    def _entropy_extras(self, plans: Plans) -> Floats:
        return -plans.rows.sum(axis=1)

    def barycenter(self, plans: Plans) -> Floats:
        return self._column_reference(plans)

    def given_barycenter(self, masses: Floats) -> Floats:
        return masses

    def input_residual(self, plans: Plans, state: Sweep | None, place: int) -> float:
        if state is None or self.plan_scales[place] * plans.rows[place].sum() < 1e-100:
            return 0.0
        moved = np.abs(state.q[place] - as_unequal(state).next_q[place]).sum()
        return float(moved / max(state.q[place].sum(), moved, 1e-300))

    def without_empty_bins(self, g: Floats) -> tuple[list[Floats], Floats]:
        faint = FAINT_SHARE * (max(masses.sum() for masses in self.measures) or 1.0)
        # An input's total only adds a constant to its potentials.
        rises = [(math.log(faint) - x.log_total) * x.is_empty for x in self._inputs]
        masses = [np.where(x > 0, x, faint / x.size).ravel() for x in self.measures]
        return masses, g - self.rho.joint(self.eta) * np.array(rises)[:, None]

    def duals(self, g: Floats, index: int, barycenter: Floats | None) -> tuple[Floats, Floats]:
        masses, factor = self.measures[index].ravel(), 1 - self.rho.powers(self.eta)[0]
        best = c_transform(self.geometry.of_input(index), g, self.eta)
        return factor * (best + self.eta * safe_log(masses)), g


class UnbalancedBarycenter(Problem, formulation=UnbalancedBarycenterFormulation):
    r"""The barycenter of measures whose total masses differ.

    Over the barycenter :math:`q`, and a plan :math:`X \ge 0` for each input :math:`\mu`, minimise
    the weighted sum of

    .. math:: \langle C, X \rangle + \eta \langle X, \ln X - 1 \rangle + P_{\mu, q}(X),

    where :math:`P` is the KL penalty on the marginals, as in `UnbalancedTransport`.

    Parameters
    ----------
    measures : array_like or list of array_like
        The masses of the inputs, as in `Barycenter`. They are not normalised, and may be all 0.
    cost : array_like, SciPy sparse matrix, Grid, PointCloud, or list
        The cost, or one for each input, as in `Barycenter`.
    eta : float
        The strength of the entropic regularisation, in the cost's units. It must be positive.
    rho : float or (float, float)
        The strength of both penalties, in the cost's units, or the pair (rho_in, rho_out) for the
        inputs' side and the barycenter's. ``inf`` makes a side exact.
    weights : array_like, optional
        The inputs' weights, as in `Barycenter`.

    Raises
    ------
    ValueError
        If eta or a rho is not positive, both sides are exact and the totals differ, or the
        arguments are malformed as in `Barycenter`.

    Examples
    --------
    If the inputs' side is exact, the barycenter's total is the mean of theirs.

    >>> piles = [[2, 0, 0], [0, 0, 6]]
    >>> problem = bo.UnbalancedBarycenter(piles, bo.Grid(3), eta=0.1, rho=(np.inf, 1))
    >>> print(f"{bo.solve(problem).barycenter.sum():.3f}")
    4.000
    """

    _inner: UnbalancedBarycenterFormulation

    @ignoring_float_errors
    def __init__(
        self, measures: Any, cost: Any, *, eta: float, rho: Any, weights: ArrayLike | None = None
    ) -> None:
        super().__init__(UnbalancedBarycenterFormulation(measures, cost, eta, rho, weights))

    @property
    def measures(self) -> tuple[Floats, ...]:
        """The masses of each input, as given."""
        return self._inner.measures

    @property
    def weights(self) -> Floats:
        """The inputs' weights, (m,), with a total of 1."""
        return self._inner.weights

    @property
    def rho(self) -> tuple[float, float]:
        """The pair (rho_in, rho_out)."""
        return self._inner.rho.rows, self._inner.rho.columns
