"""Partial transport: a given mass is moved, and the rest of both measures stays where it is.

The columns have caps too. Their potentials are at most 0, and a column whose potential is below
that is filled to its cap.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.c_transforms import c_transform
from bench_ot._geometry.matrices.bordered import Bordered
from bench_ot._kernels.core import algebra, water_filling
from bench_ot._plans.base import Plans
from bench_ot._plans.rerouted import Infeasible, rerouted
from bench_ot._plans.rounded import RoundedPlans
from bench_ot._plans.sparse import (
    FEASIBLE,
    SparsePlans,
    completed_plans,
    is_of_a_large_flow,
    shrunk,
)
from bench_ot._problems.capped_rows import CappedRows
from bench_ot._problems.caps import caps_of, movable, within
from bench_ot._problems.masses import LIGHTEST
from bench_ot._problems.problem import Problem
from bench_ot._problems.semi_dual import Linearisation
from bench_ot._problems.sweep import ExactDual, Sweep
from bench_ot._problems.transport import ONE_WEIGHT
from bench_ot._problems.unequal_mass import Masses, UnequalMassSweep, as_unequal
from bench_ot._support.arrays import ROUNDING, Floats, Indices, safe_log
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.pairs import Pairs


class PartialFormulation(CappedRows):
    kind, plural = "partial", "partial transport"
    usual_solvers = ("sinkhorn", "lbfgs", "auto")
    has_free_constants, highest_potential = False, 0.0
    has_gradients = True

    def __init__(
        self, a: ArrayLike | None, b: ArrayLike | None, cost: Any, eta: float, mass: float
    ) -> None:
        super().__init__(cost, eta, mass)
        n, k = self.geometry.shape
        self.a, self.b = Masses(a, "a", n).given, Masses(b, "b", k).given
        self._check_two_measures(self.a, self.b)
        self._set_masses([self.a], ONE_WEIGHT, self.b)

    def _usable_columns(self) -> Indices:
        sides = self.a.ravel(), self.b.ravel()
        usable = sides[0] / self.mass > LIGHTEST, sides[1] / self.mass > LIGHTEST
        if self.geometry.forbids:
            usable = self.geometry.partners(0, *usable)
        self.mass = movable(self.mass, list(zip("ab", sides, usable, strict=True)))
        self._caps = [caps_of(*side, self.mass) for side in zip(sides, usable, strict=True)]
        return usable[1].nonzero()[0]

    def _reduced_masses(self) -> tuple[Sequence[Floats], Floats, Floats]:
        return self._caps[:1], ONE_WEIGHT, self._caps[1]

    def arguments(self) -> dict[str, Any]:
        return {"a": self.a, "b": self.b, "mass": self.mass}

    # The dual.

    def centre(self, v: Floats) -> Floats:
        return np.minimum(v, 0.0)

    def _columns_and_level(self, column_lse: Floats) -> tuple[Floats, float]:
        caps, log_caps = self._column_masses
        level = water_filling.level(caps, (thresholds := log_caps - column_lse)[0])
        return np.minimum(thresholds - level, 0.0), level

    def best_columns(self, column_lse: Floats, eta: float) -> Floats:
        return self._columns_and_level(column_lse)[0]

    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        v, caps = self.centre(v), self._column_masses[0]
        rows = self._filled(operator, v, eta)
        row_lse, log_q, _, by_rows = rows
        next_v, level = self._columns_and_level(column_lse := log_q - v)
        q, target = np.exp(log_q), np.exp(column_lse + level + next_v)[0]
        dual, next_dual = by_rows + float(caps @ v[0]), by_rows + level + float(caps @ next_v[0])
        residual = float(algebra.distances(q, target[None])[0])
        return UnequalMassSweep(
            *(v, row_lse, log_q, q, target, next_v - v, residual, dual, next_dual - dual),
            eta=eta,
            find_rows=rows.marginals,
            next_q=target,
            next_dual=next_dual,
        )

    def dual_value(self, state: Sweep, eta: float, slack: float = 0.0) -> float:
        """The value after the Sinkhorn step, which a very low potential cannot drag down."""
        if slack:
            slack += self._level_rounding(state, eta)
            slack += 8 * ROUNDING * abs(float(self._column_masses[0] @ (state.v + state.step)[0]))
        return eta * (as_unequal(state).next_dual - slack)

    def gradient(self, state: Sweep) -> Floats:
        return state.q - self._column_masses[0]

    def linearised(self, state: Sweep) -> Linearisation:
        rows, is_held = as_unequal(state).rows, state.step >= -state.v
        return Linearisation(rows, state.target, pooled=self._pooled(state), held=is_held)

    def exact_dual(self, g: Floats) -> ExactDual:
        f, value, size = self.exact_rows(self.reduced.geometry.c_transform(g))
        by_columns = float(self._column_masses[0] @ g[0])
        return ExactDual(f, g, value + by_columns, 4 * ROUNDING * (size + abs(by_columns)))

    def exact_error(self, plans: SparsePlans, dual: ExactDual) -> float:
        priced = self._priced_row_errors(plans, dual)[0] - self._column_excess(plans) @ dual.g[0]
        return float(priced + 4 * ROUNDING * plans.magnitudes[0])

    # The plans.

    def _column_excess(self, plans: Plans) -> Floats:
        return np.maximum(plans.columns[0] - self._column_masses[0], 0.0)

    def residual(self, plans: Plans) -> float:
        return float(self._row_errors(plans)[0] + self._column_excess(plans).sum())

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
            return None if is_of_a_large_flow(plans) else self._rerouted(plans)
        columns = within(plans.columns[0], self._column_masses[0])
        rows = self._feasible_rows(plans)
        if isinstance(plans, SparsePlans):
            return completed_plans(plans, rows, columns)
        return RoundedPlans(plans, rows, columns)

    def duals(self, g: Floats, index: int, barycenter: Floats | None) -> tuple[Floats, Floats]:
        eta, f = self.eta, self._row_duals(g, 0)
        b = eta * safe_log(np.maximum(self.b.ravel(), LIGHTEST))
        given = np.where(self._caps[0] > 0, f, -np.inf) if eta else f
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
