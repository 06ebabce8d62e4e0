"""The barycenter of measures with any totals (Chizat, Peyre, Schmitzer and Vialard, 2018).

The totals only change the weights: the reduced problem has inputs of mass 1. At each column the
potentials satisfy sum_a w_a exp(-v_a eta / rho) = 1, and a sweep first moves them there.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.cost import Cost, cost_of
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._geometry.transforms import transform
from bench_ot._kernels.core import tilts
from bench_ot._plans.base import Plans
from bench_ot._problems.barycenter import listed_inputs
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.masses import LIGHTEST, input_weights
from bench_ot._problems.penalised import Penalised
from bench_ot._problems.penalties import growth
from bench_ot._problems.problem import Problem
from bench_ot._problems.reduction import Reduced, Stranded, partners, reached
from bench_ot._problems.semi_dual import Response, SemiDual
from bench_ot._problems.sweep import Sweep
from bench_ot._problems.transport import MASS_TOLERANCE
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._problems.unequal_mass import UnequalMassSweep, relaxed
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, reject, safe_log
from bench_ot._support.host import ignoring_float_errors

STIFF = 0.05  # a plain step that takes this share off a constant needs no help
ABSENT = 45.0  # an input that cannot reach a column gets e^-ABSENT of a say in it


@dataclass(frozen=True, kw_only=True)
class _Sweep(UnequalMassSweep):
    totals: Floats  # for each input: of q, of the goal, and of q v


class _Totals(NamedTuple):
    """What the inputs' totals come to, were all costs 0."""

    log_barycenter: float
    log_plans: Floats
    shares: Floats  # the reduced problem's weights
    lifts: Floats  # of the potentials
    penalties: Floats


class UnbalancedBarycenterFormulation(Penalised):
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
        self._hold([masses.given for masses in self._inputs], weights)

    def _usable_columns(self) -> Indices:
        geometry, weighted = self.geometry, np.flatnonzero(self.weights).tolist()
        self._partners: dict[int, Mask] = {}
        if not geometry.forbids:
            return np.arange(geometry.shape[1])
        is_reached = [reached(geometry, a, self._inputs[a].shares) for a in weighted]
        usable = (np.all if self.rho.columns == math.inf else np.any)(is_reached, axis=0)
        for a in weighted:
            shares = self._inputs[a].shares
            leaves = self._partners[a] = partners(geometry, a, shares, usable)[0][: shares.size]
            if self.rho.rows == math.inf or not leaves.any():
                complaint = f"measure {a} has mass with no allowed pair (all usable costs are +inf)"
                reject((shares.ravel() > 0) & ~leaves, complaint, Stranded)
        return np.flatnonzero(usable)

    def arguments(self) -> dict[str, Any]:
        return {"measures": list(self.measures), "weights": self.weights, "rho": np.array(self.rho)}

    def describe(self) -> str:
        return f"{len(self.measures)} inputs, {super().describe()}"

    def on_cost(self, cost: Cost, measures: Floats, column_masses: Floats | None) -> SemiDual:
        weights = self.reduced.weights
        return UnbalancedBarycenterFormulation(measures, cost, self.eta, self.rho, weights)

    def on_rows(self, rows: Indices, mu: Floats) -> SemiDual:
        other = super().on_rows(rows, mu)
        vars(other)["_references"] = self._references.take(rows, axis=1)
        return other

    def for_one_input(self, index: int, barycenter: Floats) -> Formulation:
        # Against a x b, these powers of the masses give the same plan as the plain entropy does.
        sides = zip((self.measures[index], barycenter), self.rho.tilts(self.eta), strict=True)
        a, b = (masses ** (1 - tilt) * (masses > 0) for masses, tilt in sides)
        cost = cost_of(self.geometry.of_input(index))
        return UnbalancedFormulation(a, b, cost, self.eta, self.rho)

    # The totals.

    @cached_property
    def _kept(self) -> list[tuple[Floats, float]]:
        return [masses.kept(self._partners.get(a)) for a, masses in enumerate(self._inputs)]

    def _totals_at(self, constant: float) -> _Totals:
        """`constant` is what every pair costs."""
        eta, rho, (of_rows, of_columns) = self.eta, self.rho, self.rho.shares(self.eta)
        given = np.array([masses.log_total for masses in self._inputs])
        logs = given + [kept for _, kept in self._kept]
        heaviest = np.argmax(self.weights * [not masses.is_blank for masses in self._inputs])
        usual = logs[heaviest]  # rho multiplies differences, which need their digits
        [mean], [shares] = tilts.means(self.weights[None], logs[None] - usual, of_rows)
        fall = (eta * (usual + mean) + constant) / (eta + rho.rows)
        log_barycenter = usual + mean - fall
        uneven = (logs - usual - mean + fall) * (not rho.are_infinite)
        entropy = eta * logs + constant
        lost = entropy / (eta + sum(rho)) + of_columns * uneven
        price = of_rows * entropy + rho.joint(eta) * uneven
        lifts = of_columns * (eta * log_barycenter + constant) - rho.joint(eta) * uneven
        penalties = np.exp(logs) * price * growth(-lost)
        if rho.are_infinite:
            penalties, lifts = 2 * penalties, 0 * lifts
        if (logs < given).any():
            penalties -= rho.rows * np.exp(given) * np.expm1(logs - given)
        return _Totals(float(log_barycenter), logs - lost, shares, lifts, penalties)

    @cached_property
    def _totals(self) -> _Totals:
        return self._totals_at(self.reduced.constant)

    def _posed(self) -> tuple[Sequence[Floats], Floats, None]:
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
    def _references(self) -> Floats:
        """ln mu, where there is mass. A sample of the rows keeps those of the whole."""
        own = self.reduced
        return own.log_mu if own.mu.all() else np.where(own.mu > 0, own.log_mu, 0.0)

    def _row_terms(self, tilt: float) -> Floats:
        """Those of the last tilt are kept, with the reduced problem that they are of."""
        reduced, known, terms = self._latest_row_terms
        if reduced is not self.reduced or known != tilt:
            terms = self.reduced.log_mu - tilt * self._references
            self._latest_row_terms = self.reduced, tilt, terms
        return terms

    @cached_property
    def _latest_row_terms(self) -> tuple[Reduced, float, Floats]:
        return self.reduced, 0.0, self.reduced.log_mu

    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        own, tilt, softness = self.reduced, self.rho.tilts(eta)[0], self.rho.softness(eta)[1]
        v = tilts.centred(own.weights, v, softness)
        rule = PowerRule(self._row_terms(tilt), tilt) if tilt else own.exact_rows
        row_lse, log_q = operator.sweep(v, rule, eta)
        mean = tilts.mean_of_inputs(own.weights, own.mu, self._references, row_lse, tilt)
        q, goal, step, target, totals, residual = tilts.balance(
            own.weights, v, log_q, -tilt * mean, softness
        )
        if self.geometry.forbids:
            step = self._bounded(v + step, log_q, softness) - v
        gain = -math.log(max(own.weights @ totals[1], 1e-300))
        return _Sweep(
            *(v, row_lse, log_q, q, target, step, residual, -mean, gain),
            eta=eta,
            find_rows=lambda: np.exp(self._row_terms(tilt) + tilt * (row_lse - mean)),
            goal=goal,
            promised=gain - mean,
            log_mass=tilt * mean,
            totals=totals,
        )

    def _bounded(self, v: Floats, log_sums: Floats, softness: float) -> Floats:
        if not (self.geometry.forbids and softness):
            return v
        highest = (ABSENT - np.log(self.reduced.weights)[:, None]) / softness
        return np.where(log_sums > -1e200, v, np.minimum(v, highest))

    def set_constants(self, point: Sweep, v: Floats) -> bool:
        assert isinstance(point, _Sweep)
        stiffness = 1 - self.rho.coupling(point.eta)
        if not 1e-13 < stiffness < STIFF:
            return False
        masses, goals, levels = point.totals + 1e-300
        moves = np.log(goals / masses) / stiffness
        moves -= (self.reduced.weights * masses) @ moves  # a common one would change nothing
        for a, (own, q) in enumerate(zip(v, point.q, strict=True)):
            own += moves[a] + (levels[a] - q @ own) / masses[a]
        return True

    def best_columns(self, column_lse: Floats, eta: float) -> Floats:
        softness = self.rho.softness(eta)[1]
        v = tilts.centred(self.reduced.weights, column_lse / -(1 + softness), softness)
        return self._bounded(v, column_lse, softness)

    def row_potentials(self, point: Sweep, eta: float) -> Floats:
        tilt = self.rho.tilts(eta)[0]
        return self._row_terms(tilt) + ((tilt - 1) * point.row_lse - relaxed(point).log_mass)

    def dual_value(self, point: Sweep, eta: float, slack: float = 0.0) -> float:
        tilt = self.rho.tilts(eta)[0]
        if slack:
            slack += self._mean_error(self.reduced.mu, point.row_lse - self._references, tilt)
        mean = slack - float(point.dual)
        penalty = mean * growth(tilt * mean)
        return -eta * (1 + penalty + 8 * ROUNDING * (1 + abs(penalty)) * bool(slack))

    def _says(self, point: Sweep) -> Floats:
        """Each input's share of each of the barycenter's masses."""
        softness = self.rho.softness(relaxed(point).eta)[1]
        return self.reduced.weights[:, None] * np.exp(-softness * point.v)

    def wanted(self, point: Sweep) -> Floats:
        return self._says(point) * point.target

    def gradient(self, point: Sweep) -> Floats:
        return self.reduced.weights[:, None] * point.q - self.wanted(point)

    def response(self, point: Sweep) -> Response:
        point = relaxed(point)
        tilt, softness = self.rho.tilts(point.eta)[0], self.rho.softness(point.eta)[1]
        return Response(point.rows, point.goal, self._says(point), tilt, softness)

    # The plans.

    def _wanted_columns(self, plans: Plans) -> Floats:
        return self.reduced.weights @ plans.columns

    def _reference_terms(self, plans: Plans) -> Floats:
        return -plans.rows.sum(axis=1)

    def barycenter(self, plans: Plans) -> Floats:
        return self._wanted_columns(plans)

    def given_barycenter(self, masses: Floats) -> Floats:
        return masses

    def misfit(self, plans: Plans, point: Sweep | None, place: int) -> float:
        if point is None or self.plan_scales[place] * plans.rows[place].sum() < 1e-100:
            return 0.0
        moved = np.abs(point.q[place] - relaxed(point).goal[place]).sum()
        return float(moved / max(point.q[place].sum(), moved, 1e-300))

    def duals(self, g: Floats, index: int, barycenter: Floats | None) -> tuple[Floats, Floats]:
        masses, pull = self.measures[index].ravel(), 1 - self.rho.tilts(self.eta)[0]
        best = transform(self.geometry.of_input(index), g, self.eta)
        return pull * (best + self.eta * safe_log(masses)), g


class UnbalancedBarycenter(Problem, formulation=UnbalancedBarycenterFormulation):
    """The barycenter of measures whose totals differ.

    With KL as in `UnbalancedTransport`, minimise over the barycenter q and plans ``X_a >= 0``::

        sum_a w_a (<C_a, X_a> + eta <X_a, ln X_a - 1>
                   + rho_in KL(X_a 1 | measures[a]) + rho_out KL(X_a' 1 | q))

    Parameters
    ----------
    measures : array_like or list of array_like
        As for `Barycenter`, but they keep their totals, even one of 0.
    cost : array_like, SciPy sparse matrix, Grid, PointCloud, or list
        As for `Barycenter`.
    eta : float
        Positive, and in the cost's units.
    rho : float or (float, float)
        The price of creating or destroying mass, or the pair (rho_in, rho_out), in the cost's
        units. ``inf`` makes a side exact.
    weights : array_like, optional
        As for `Barycenter`.

    Raises
    ------
    ValueError
        If eta or a rho is not positive, if both sides are exact and the totals differ, or for
        arguments that are malformed as in `Barycenter`.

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
