"""Transport of a given mass, which may leave the rest of both measures where it is.

The reduced problem moves a mass of 1 under caps on its rows and columns. Its column potentials are
at most 0, and the rows' at most a level that a sweep finds; a point below its bound is full.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.matrices.bordered import Bordered
from bench_ot._geometry.transforms import transform
from bench_ot._kernels.core import algebra, tilts
from bench_ot._plans.base import Plans
from bench_ot._plans.gibbs import GibbsPlans
from bench_ot._plans.rerouted import Infeasible, rerouted
from bench_ot._plans.rounded import RoundedPlans
from bench_ot._plans.sparse import FEASIBLE, SparsePlans, completed, shrunk
from bench_ot._problems.masses import LIGHTEST
from bench_ot._problems.problem import Problem
from bench_ot._problems.reduction import Stranded
from bench_ot._problems.semi_dual import Response
from bench_ot._problems.sweep import ExactDual, Sweep
from bench_ot._problems.transport import MASS_TOLERANCE, ONE_WEIGHT
from bench_ot._problems.unequal_mass import Masses, UnequalMass, UnequalMassSweep, relaxed
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, number, safe_log
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.pairs import Pairs

TOTALS_ROUNDING = 1e-12  # by which `mass` may exceed a total
HIGHEST_CAP = 2.0  # no plan of mass 1 comes near


def water_level(caps: Floats, brims: Floats) -> float:
    """The potential that fills the points to a total of 1, where each is full from its brim on."""
    order = np.argsort(brims)
    return tilts.water_level(caps[order], brims[order])


def marginal_price(caps: Floats, prices: Floats) -> float:
    """Its limit at eta = 0: the price of the dearest point among the cheapest that hold 1."""
    order = np.argsort(prices)
    held = caps[order].cumsum(dtype=np.longdouble)
    return float(prices[order[min(int(np.searchsorted(held, 1 - 1e-14)), len(caps) - 1)]])


def within(sums: Floats, caps: Floats) -> Floats:
    """Masses near these that respect the caps, and add up to 1."""
    sums = np.minimum(sums, caps)
    if (total := sums.sum()) >= 1:
        return sums / total
    room = caps - sums
    # Points that are in use take up what is missing if they can, since the others may be far away.
    near = np.minimum(room, sums)
    room = near if near.sum() >= 1 - total else room
    return sums + room * min((1 - total) / (room.sum() or 1.0), 1.0)


def _fits_float32(values: Any) -> bool:
    """By its digits and not its dtype, which may have been widened since."""
    return np.array_equal(np.asarray(values, np.float32), values)


class PartialFormulation(UnequalMass):
    kind, plural = "partial", "partial transport"
    usual_solvers = ("sinkhorn", "lbfgs", "auto")
    has_free_constants, is_finite_sum, highest_potential = False, False, 0.0

    def __init__(
        self, a: ArrayLike | None, b: ArrayLike | None, cost: Any, eta: float, mass: float
    ) -> None:
        super().__init__(cost, eta)
        self._check_one_matrix()
        self.mass, (n, k) = number(mass, "mass"), self.geometry.shape
        self.a, self.b = Masses(a, "a", n).given, Masses(b, "b", k).given
        self.geometry.check_masses(self.a, "a", axis=0)
        self.geometry.check_masses(self.b, "b", axis=1)
        self._hold([self.a], ONE_WEIGHT, self.b)

    def _movable(self, given: Floats, usable: Mask, name: str) -> float:
        """`mass`, or all that a side can move if that is less only by float32's rounding."""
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
            own = np.minimum(given / self.mass, HIGHEST_CAP)
            self._caps.append(own * kept / min(own[kept].sum(), 1.0))
        return usable[1].nonzero()[0]

    def _posed(self) -> tuple[Sequence[Floats], Floats, Floats]:
        return self._caps[:1], ONE_WEIGHT, self._caps[1]

    def arguments(self) -> dict[str, Any]:
        return {"a": self.a, "b": self.b, "mass": self.mass}

    def describe(self) -> str:
        return f"{super().describe()}, mass={self.mass:.6g}"

    def why_no_gradient(self) -> None:
        return None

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
        brims = self.reduced.log_mu - row_lse
        return np.minimum(brims, water_level(self.reduced.mu[0], brims[0]))

    def _filled_columns(self, column_lse: Floats) -> tuple[Floats, float]:
        caps, log_caps = self._column_limits
        level = water_level(caps, (brims := log_caps - column_lse)[0])
        return np.minimum(brims - level, 0.0), level

    def best_columns(self, column_lse: Floats, eta: float) -> Floats:
        return self._filled_columns(column_lse)[0]

    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        v, caps = self.centre(v), self._column_limits[0]
        answers = list[Floats]()

        def answer(row_lse: Floats) -> Floats:
            answers.append(self._best_rows(row_lse))
            return answers[0]

        (row_lse, log_q), [u] = operator.sweep(v, answer, eta), answers
        after, level = self._filled_columns(column_lse := log_q - v)
        q, target = np.exp(log_q), np.exp(column_lse + level + after)[0]
        top = float(u.max())
        by_rows = top + float(self.reduced.mu[0] @ (u[0] - top))
        dual, promised = by_rows + float(caps @ v[0]), by_rows + level + float(caps @ after[0])
        residual = float(algebra.distances(q, target[None])[0])
        return UnequalMassSweep(
            *(v, row_lse, log_q, q, target, after - v, residual, dual, promised - dual),
            eta=eta,
            find_rows=lambda: np.exp(u + row_lse),
            goal=target,
            promised=promised,
        )

    def row_potentials(self, point: Sweep, eta: float) -> Floats:
        return self._best_rows(point.row_lse)

    def dual_value(self, point: Sweep, eta: float, slack: float = 0.0) -> float:
        """After the plain step, since a column without mass may lower that before it at will."""
        if slack:  # the levels enter, however little mass stands at them
            slack += 8 * ROUNDING * abs(float(self.row_potentials(point, eta).max()))
            slack += 8 * ROUNDING * abs(float(self._column_limits[0] @ (point.v + point.step)[0]))
        return eta * (relaxed(point).promised - slack)

    def gradient(self, point: Sweep) -> Floats:
        return point.q - self._column_limits[0]

    def response(self, point: Sweep) -> Response:
        u = self._best_rows(point.row_lse)
        is_held = point.step >= -point.v
        return Response(relaxed(point).rows, point.target, pooled=u >= u.max(), held=is_held)

    def exact_dual(self, g: Floats) -> ExactDual:
        caps, column_caps = self.reduced.mu[0], self._column_limits[0]
        f = self.reduced.geometry.c_transform(g)
        level = marginal_price(caps, f[0])
        f = np.minimum(f, level)
        terms = level, float(caps @ (f[0] - level)), float(column_caps @ g[0])
        return ExactDual(f, g, sum(terms), 4 * ROUNDING * sum(map(abs, terms)))

    def exact_error(self, plans: SparsePlans, dual: ExactDual) -> float:
        """Mass beyond a cap is priced at its potential, and what is lost at the rows' level."""
        level, (rows, columns) = float(dual.f.max()), self._overflows(plans)
        priced = rows @ (level - dual.f[0]) - columns @ dual.g[0]
        lost = abs(plans.rows.sum() - 1) * abs(level)
        return float(priced + lost + 4 * ROUNDING * plans.magnitudes[0])

    # The plans.

    def plans_at(self, operator: GibbsOperator, point: Sweep, eta: float) -> Plans:
        u = self.row_potentials(point, eta)
        return GibbsPlans(operator, u, point.v, eta, relaxed(point).rows, point.q)

    def _overflows(self, plans: Plans) -> tuple[Floats, Floats]:
        rows, columns = plans.rows - self.reduced.mu, plans.columns - self._column_limits[0]
        return np.maximum(rows[0], 0.0), np.maximum(columns[0], 0.0)

    def residual(self, plans: Plans) -> float:
        return float(sum(x.sum() for x in self._overflows(plans)) + abs(plans.rows.sum() - 1))

    def _rerouted(self, plans: Plans) -> Plans:
        """Unused room becomes a border, so that the marginals may change as well."""
        geometry, caps = plans.geometry, (self.reduced.mu[0], self._column_limits[0])
        allowed = geometry.allowed(0)
        plan = shrunk(allowed.holding(plans.at(0, allowed)), *caps)
        bordered, rows, columns = Bordered.around(geometry, *caps, np.inf)
        (n, k), parts = geometry.shape, [plan]
        if len(columns) > k:
            parts.append(Pairs(np.arange(n), np.full(n, k), caps[0] - plan.row_sums(n)))
        if len(rows) > n:
            parts.append(Pairs(np.full(k, n), np.arange(k), caps[1] - plan.column_sums(k)))
        whole, total = Pairs.joined(parts), rows.sum()
        whole = whole.holding(whole.values / total).where(whole.values > 0)
        masses = rows[None] / total, columns / total
        try:
            found = rerouted(SparsePlans(bordered, [whole]), *masses, columns_may_move=False)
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
        columns = within(plans.columns[0], self._column_limits[0])
        rows = within(plans.rows[0], self.reduced.mu[0])
        if isinstance(plans, SparsePlans):
            return SparsePlans(plans.geometry, [completed(plans.entries[0], rows, columns)])
        return RoundedPlans(plans, rows[None], columns)

    def duals(self, g: Floats, index: int, barycenter: Floats | None) -> tuple[Floats, Floats]:
        eta, (caps, _), kept = self.eta, self._caps, self._caps[0] > 0
        a, b = (eta * safe_log(np.maximum(x.ravel(), LIGHTEST)) for x in (self.a, self.b))
        f = a + transform(self.geometry, g, eta, np.inf)
        if eta:
            brims = np.log(caps) + (f - a) / eta
            level = eta * (water_level(caps[kept], brims[kept]) + math.log(self.mass))
        else:
            level = marginal_price(caps[kept], f[kept])
        f = np.minimum(f, level)
        given = np.where(kept, f, -np.inf) if eta else f
        return f, np.minimum(b + transform(self.geometry.transposed(), given, eta, np.inf), 0.0)

    def mass_slopes(self, g: Floats, axis: int) -> Floats:
        potentials = self.duals(g, 0, None)[axis]
        return potentials - potentials.max()


class PartialTransport(Problem, formulation=PartialFormulation):
    """The cheapest way to move a given amount of mass, and leave the rest.

    Over plans ``X >= 0`` with the total `mass`, row sums of at most `a` and column sums of at most
    `b`, minimise::

        <C, X> + eta <X, ln X>

    Parameters
    ----------
    a, b : array_like or None
        The most that each source can give and each target take. They keep their totals. None
        stands for equal masses with a total of 1.
    cost : array_like, SciPy sparse matrix, Grid or PointCloud
        As for `Transport`.
    eta : float
        The strength of the entropic term, in the cost's units. 0 is exact.
    mass : float
        How much to move, in the units of `a` and `b`. Positive. If it exceeds what a side has only
        by float32's rounding, it is lowered to that.

    Raises
    ------
    ValueError
        If a side has less than `mass` on its points that have an allowed pair, or for masses or
        costs that are malformed as in `Transport`.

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
        """How much is moved."""
        return self._inner.mass
