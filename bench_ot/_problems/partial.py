"""Partial transport: a given mass is moved, and the rest of both measures stays where it is.

The reduced problem moves a mass of 1 under caps on its marginals. The column potentials are at most
0, and the row potentials are at most a common bound, the water level, which each sweep finds. A
point whose potential is below its bound is filled to its cap.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.c_transforms import c_transform
from bench_ot._geometry.matrices.bordered import Bordered
from bench_ot._kernels.core import algebra, soft_marginals
from bench_ot._plans.base import Plans
from bench_ot._plans.rerouted import Infeasible, rerouted
from bench_ot._plans.rounded import RoundedPlans
from bench_ot._plans.sparse import FEASIBLE, SparsePlans, completed, shrunk
from bench_ot._problems.masses import LIGHTEST
from bench_ot._problems.problem import Problem
from bench_ot._problems.reduction import Stranded
from bench_ot._problems.semi_dual import Linearisation
from bench_ot._problems.sweep import ExactDual, Sweep
from bench_ot._problems.transport import MASS_TOLERANCE, ONE_WEIGHT
from bench_ot._problems.unequal_mass import Masses, UnequalMass, UnequalMassSweep, as_unequal
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, number, safe_log
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.pairs import Pairs

TOTALS_ROUNDING = 1e-12  # the share by which `mass` may exceed a total
HIGHEST_CAP = 2.0  # a higher cap cannot bind a plan of mass 1


def water_level(caps: Floats, thresholds: Floats) -> float:
    """The level at which caps * exp(min(level - thresholds, 0)) sums to 1."""
    order = np.argsort(thresholds)
    return soft_marginals.water_level(caps[order], thresholds[order])


def marginal_price(caps: Floats, prices: Floats) -> float:
    """The water level at eta = 0: the price at which the cheapest points' caps first sum to 1."""
    order = np.argsort(prices)
    held = caps[order].cumsum(dtype=np.longdouble)
    return float(prices[order[min(int(np.searchsorted(held, 1 - 1e-14)), len(caps) - 1)]])


def within(sums: Floats, caps: Floats) -> Floats:
    """Masses near these that respect the caps, and add up to 1."""
    sums = np.minimum(sums, caps)
    if (total := sums.sum()) >= 1:
        return sums / total
    room = caps - sums
    # The missing mass goes to points that are in use if it fits, since others may be far away.
    near = np.minimum(room, sums)
    room = near if near.sum() >= 1 - total else room
    return sums + room * min((1 - total) / (room.sum() or 1.0), 1.0)


def _fits_float32(values: Any) -> bool:
    """Whether the values are exact in float32, from which they may have been widened."""
    return np.array_equal(np.asarray(values, np.float32), values)


class PartialFormulation(UnequalMass):
    kind, plural = "partial", "partial transport"
    usual_solvers = ("sinkhorn", "lbfgs", "auto")
    has_free_constants, is_finite_sum, highest_potential = False, False, 0.0
    has_gradients = True

    def __init__(
        self, a: ArrayLike | None, b: ArrayLike | None, cost: Any, eta: float, mass: float
    ) -> None:
        super().__init__(cost, eta)
        self.mass, (n, k) = number(mass, "mass"), self.geometry.shape
        self.a, self.b = Masses(a, "a", n).given, Masses(b, "b", k).given
        self._check_two_measures(self.a, self.b)
        self._set_masses([self.a], ONE_WEIGHT, self.b)

    def _movable(self, given: Floats, usable: Mask, name: str) -> float:
        """`mass`, lowered to a side's total if it exceeds that only by float32's rounding."""
        mass, total = self.mass, float(given[usable].sum())
        if mass <= (1 + TOTALS_ROUNDING) * total:
            return mass
        is_rounded = any(map(_fits_float32, (mass, self.a, self.b)))
        least = mass / (1 + (MASS_TOLERANCE if is_rounded else TOTALS_ROUNDING))
        if given.sum() < least:
            raise ValueError(
                f"mass is {mass:.15g}, more than the {given.sum():.15g} that {name} has"
            )
        if total < least:
            raise Stranded(
                f"mass is {mass:.15g}, but only {total:.15g} of {name} has an "
                "allowed pair (the other costs are +inf)"
            )
        return total

    def _usable_columns(self) -> Indices:
        sides = self.a.ravel(), self.b.ravel()
        usable = sides[0] / self.mass > LIGHTEST, sides[1] / self.mass > LIGHTEST
        if self.geometry.forbids:
            usable = self.geometry.partners(0, *usable)
        self.mass = min(self._movable(sides[i], usable[i], "ab"[i]) for i in (0, 1))
        self._caps = []
        for given, kept in zip(sides, usable, strict=True):
            caps = np.minimum(given / self.mass, HIGHEST_CAP)
            self._caps.append(caps * kept / min(caps[kept].sum(), 1.0))
        return usable[1].nonzero()[0]

    def _reduced_masses(self) -> tuple[Sequence[Floats], Floats, Floats]:
        return self._caps[:1], ONE_WEIGHT, self._caps[1]

    def arguments(self) -> dict[str, Any]:
        return {"a": self.a, "b": self.b, "mass": self.mass}

    def describe(self) -> str:
        return f"{super().describe()}, mass={self.mass:.6g}"

    def working_eta(self, gap: float | None) -> float:
        """Neither marginal is fixed, so the entropy's bias is up to eta ln(n k)."""
        entropy = max(math.log(self.reduced.n * self.reduced.k), 1.0)
        return self.eta or (gap / self.mass if gap else 1.0) / (2 * entropy)

    @property
    def scale(self) -> float:
        return self.mass

    def lifted(self, value: float) -> float:
        return self.mass * (value + self.reduced.constant + self.eta * math.log(self.mass))

    # The dual.

    def centre(self, v: Floats) -> Floats:
        return np.minimum(v, 0.0)

    def _best_rows(self, row_lse: Floats) -> Floats:
        thresholds = self.reduced.log_mu - row_lse
        return np.minimum(thresholds, water_level(self.reduced.mu[0], thresholds[0]))

    def _columns_and_level(self, column_lse: Floats) -> tuple[Floats, float]:
        caps, log_caps = self._column_masses
        level = water_level(caps, (thresholds := log_caps - column_lse)[0])
        return np.minimum(thresholds - level, 0.0), level

    def best_columns(self, column_lse: Floats, eta: float) -> Floats:
        return self._columns_and_level(column_lse)[0]

    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        v, caps = self.centre(v), self._column_masses[0]
        found = list[Floats]()

        def row_rule(row_lse: Floats) -> Floats:
            found.append(self._best_rows(row_lse))
            return found[-1]

        (row_lse, log_q), u = operator.sweep(v, row_rule, eta), found[-1]
        next_v, level = self._columns_and_level(column_lse := log_q - v)
        q, target = np.exp(log_q), np.exp(column_lse + level + next_v)[0]
        highest = float(u.max())
        by_rows = highest + float(self.reduced.mu[0] @ (u[0] - highest))
        dual, next_dual = by_rows + float(caps @ v[0]), by_rows + level + float(caps @ next_v[0])
        residual = float(algebra.distances(q, target[None])[0])
        return UnequalMassSweep(
            *(v, row_lse, log_q, q, target, next_v - v, residual, dual, next_dual - dual),
            eta=eta,
            find_rows=lambda: np.exp(u + row_lse),
            next_q=target,
            next_dual=next_dual,
        )

    def row_potentials(self, state: Sweep, eta: float) -> Floats:
        return self._best_rows(state.row_lse)

    def dual_value(self, state: Sweep, eta: float, slack: float = 0.0) -> float:
        """The value after the Sinkhorn step, which a very low potential cannot drag down."""
        if slack:  # the rounding of the water levels counts in full, whatever mass is at them
            slack += 8 * ROUNDING * abs(float(self.row_potentials(state, eta).max()))
            slack += 8 * ROUNDING * abs(float(self._column_masses[0] @ (state.v + state.step)[0]))
        return eta * (as_unequal(state).next_dual - slack)

    def gradient(self, state: Sweep) -> Floats:
        return state.q - self._column_masses[0]

    def linearised(self, state: Sweep) -> Linearisation:
        u = self._best_rows(state.row_lse)
        is_held = state.step >= -state.v
        return Linearisation(
            as_unequal(state).rows, state.target, pooled=u >= u.max(), held=is_held
        )

    def exact_dual(self, g: Floats) -> ExactDual:
        caps, column_caps = self.reduced.mu[0], self._column_masses[0]
        f = self.reduced.geometry.c_transform(g)
        level = marginal_price(caps, f[0])
        f = np.minimum(f, level)
        terms = level, float(caps @ (f[0] - level)), float(column_caps @ g[0])
        return ExactDual(f, g, sum(terms), 4 * ROUNDING * sum(map(abs, terms)))

    def exact_error(self, plans: SparsePlans, dual: ExactDual) -> float:
        """Prices mass beyond a cap at its potential, and missing mass at the water level."""
        level, (rows, columns) = float(dual.f.max()), self._excess_masses(plans)
        priced = rows @ (level - dual.f[0]) - columns @ dual.g[0]
        lost = abs(plans.rows.sum() - 1) * abs(level)
        return float(priced + lost + 4 * ROUNDING * plans.magnitudes[0])

    # The plans.

    def _excess_masses(self, plans: Plans) -> tuple[Floats, Floats]:
        rows, columns = plans.rows - self.reduced.mu, plans.columns - self._column_masses[0]
        return np.maximum(rows[0], 0.0), np.maximum(columns[0], 0.0)

    def residual(self, plans: Plans) -> float:
        return float(sum(x.sum() for x in self._excess_masses(plans)) + abs(plans.rows.sum() - 1))

    def _rerouted(self, plans: Plans) -> Plans:
        """Reroutes with a dummy row and column for the unused caps, so the marginals may change."""
        geometry, caps = plans.geometry, (self.reduced.mu[0], self._column_masses[0])
        allowed = geometry.allowed(0)
        plan = shrunk(allowed.holding(plans.at(0, allowed)), *caps)
        bordered, rows, columns = Bordered.around(geometry, *caps, np.inf)
        (n, k), parts = geometry.shape, [plan]
        if len(columns) > k:
            parts.append(Pairs(np.arange(n), np.full(n, k), caps[0] - plan.row_sums(n)))
        if len(rows) > n:
            parts.append(Pairs(np.full(k, n), np.arange(k), caps[1] - plan.column_sums(k)))
        padded, total = Pairs.joined(parts), rows.sum()
        padded = padded.holding(padded.values / total).where(padded.values > 0)
        masses = rows[None] / total, columns / total
        try:
            found = rerouted(SparsePlans(bordered, [padded]), *masses, columns_may_move=False)
        except Infeasible as error:
            raise Infeasible(total * error.stranded) from None
        plan = bordered.within(found.entries[0])
        slack = total * found.noise(ONE_WEIGHT)
        return SparsePlans(geometry, [plan.holding(total * plan.values)], slack)

    def feasible(self, plans: Plans) -> Plans | None:
        if isinstance(plans, SparsePlans) and self.residual(plans) <= FEASIBLE:
            return plans
        if plans.geometry.forbids:
            return self._rerouted(plans)
        columns = within(plans.columns[0], self._column_masses[0])
        rows = within(plans.rows[0], self.reduced.mu[0])
        if isinstance(plans, SparsePlans):
            return SparsePlans(plans.geometry, [completed(plans.entries[0], rows, columns)])
        return RoundedPlans(plans, rows[None], columns)

    def duals(self, g: Floats, index: int, barycenter: Floats | None) -> tuple[Floats, Floats]:
        eta, (caps, _), kept = self.eta, self._caps, self._caps[0] > 0
        a, b = (eta * safe_log(np.maximum(x.ravel(), LIGHTEST)) for x in (self.a, self.b))
        f = a + c_transform(self.geometry, g, eta, np.inf)
        if eta:
            thresholds = np.log(caps) + (f - a) / eta
            level = eta * (water_level(caps[kept], thresholds[kept]) + math.log(self.mass))
        else:
            level = marginal_price(caps[kept], f[kept])
        f = np.minimum(f, level)
        given = np.where(kept, f, -np.inf) if eta else f
        return f, np.minimum(b + c_transform(self.geometry.transposed(), given, eta, np.inf), 0.0)

    def mass_gradient(self, g: Floats, axis: int) -> Floats:
        potentials = self.duals(g, 0, None)[axis]
        return potentials - potentials.max()


class PartialTransport(Problem, formulation=PartialFormulation):
    r"""Optimal transport of a given amount of mass, which leaves the rest where it is.

    Over the plans :math:`X \ge 0` with the total `mass`, row sums of at most `a` and column sums of
    at most `b`, minimise

    .. math:: \langle C, X \rangle + \eta \langle X, \ln X \rangle.

    Parameters
    ----------
    a, b : array_like or None
        The most that each source can give and each target can take. They are not normalised. None
        stands for equal masses with a total of 1.
    cost : array_like, SciPy sparse matrix, Grid or PointCloud
        The cost C, as in `Transport`.
    eta : float
        The strength of the entropic regularisation, in the cost's units. 0 gives exact transport.
    mass : float
        The positive amount to move, in the units of `a` and `b`. If it exceeds a side's total only
        by float32's rounding, it is lowered to that total.

    Raises
    ------
    ValueError
        If a side has less than `mass` on its points that have an allowed pair, or if the masses
        or the cost are malformed as in `Transport`.

    Examples
    --------
    The cheapest pair is filled first, and the next takes what remains.

    >>> problem = bo.PartialTransport([2, 2], [2, 2], [[1, 9], [9, 4]], eta=0, mass=3)
    >>> bo.solve(problem).plan().round(6)
    array([[2., 0.],
           [0., 1.]])
    """

    _inner: PartialFormulation

    @ignoring_float_errors
    def __init__(
        self, a: ArrayLike | None, b: ArrayLike | None, cost: Any, *, eta: float, mass: float
    ) -> None:
        super().__init__(PartialFormulation(a, b, cost, eta, mass))

    @property
    def a(self) -> Floats:
        """The sources' masses, as given."""
        return self._inner.a

    @property
    def b(self) -> Floats:
        """The targets' masses, as given."""
        return self._inner.b

    @property
    def mass(self) -> float:
        """The amount of mass that is moved."""
        return self._inner.mass
