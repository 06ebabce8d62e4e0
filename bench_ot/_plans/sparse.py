"""Plans given as lists of entries."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.protocols import HasRoutes, OnGrid
from bench_ot._kernels.exact import staircase
from bench_ot._plans.base import Plans, summing_noise
from bench_ot._support.arrays import Floats, entropy_sum, stacked
from bench_ot._support.pairs import Pairs, Routed

# Marginals this close in l1 count as met, since the masses and their sums are rounded themselves.
FEASIBLE = 5e-14


def plan_costs(geometry: Geometry, index: int, plan: Pairs) -> Floats:
    """A route's cost is never below the shortest path's, so a small gap vouches for it too."""
    if isinstance(plan, Routed) and isinstance(geometry, HasRoutes):
        return geometry.route_costs(plan)
    return geometry.pair_costs(index, plan.rows, plan.columns)


class SparsePlans(Plans):
    """`entries` list each pair once, with a positive mass."""

    def __init__(self, geometry: Geometry, entries: Sequence[Pairs], slack: float = 0.0) -> None:
        self.entries, self._slack, (n, k) = entries, slack, geometry.shape
        rows = stacked([pairs.row_sums(n) for pairs in entries])
        super().__init__(geometry, rows, stacked([pairs.column_sums(k) for pairs in entries]))

    @cached_property
    def _pair_costs(self) -> list[Floats]:
        return [plan_costs(self.geometry, a, pairs) for a, pairs in enumerate(self.entries)]

    @cached_property
    def _totals(self) -> Floats:
        totals = np.empty((2, len(self.entries)))
        for a, (pairs, costs) in enumerate(zip(self.entries, self._pair_costs, strict=True)):
            terms = pairs.values * costs
            totals[:, a] = terms.sum(), np.abs(terms, out=terms).sum()
        return totals

    def costs(self) -> Floats:
        return self._totals[0]

    @property
    def magnitudes(self) -> Floats:
        """<|C|, X> for each input."""
        return self._totals[1]

    def cost_scale(self, weights: Floats) -> float:
        """Returns a scale for the costs in use, which stays positive if almost no mass moves.

        It is <|C|, X>, or 1e-4 of the sum of min(a_i, b_j) |C_ij| over the pairs, if that is
        larger.
        """
        parts = zip(self.entries, self._pair_costs, self.rows, self.columns, strict=True)
        at_capacity = [np.minimum(a[i], b[j]) @ np.abs(costs) for (i, j, _), costs, a, b in parts]
        sizes, grid = [weights @ self.magnitudes, weights @ at_capacity / 1e4], self.geometry
        if isinstance(grid, OnGrid):  # even the masses' rounding errors must move by a full step
            sizes.append(min(grid.neighbour_cost(), grid.range[1]) / 100)
        return float(max(sizes))

    def objectives(self, eta: float) -> Floats:
        entropies = [entropy_sum(pairs.values) if eta else 0.0 for pairs in self.entries]
        return self.costs() + eta * np.array(entropies)

    def dense(self, index: int) -> Floats:
        plan, (rows, columns, masses) = np.zeros(self.geometry.shape), self.entries[index]
        plan[rows, columns] = masses
        return plan

    def sparse(self, index: int) -> Pairs:
        return self.entries[index]

    def at(self, index: int, costs: Pairs) -> Floats:
        return self.entries[index].summed().at(costs.rows, costs.columns, absent=0.0)

    def apply(self, index: int, values: Floats, *, transpose: bool = False) -> Floats:
        plan = self.entries[index].as_scipy(self.geometry.shape)
        return (plan.T if transpose else plan) @ values

    def noise(self, weights: Floats) -> float:
        return self._slack + summing_noise(self.geometry)


def shrinking_factors(sums: Floats, limits: Floats) -> Floats:
    return np.divide(limits, sums, out=np.ones_like(sums), where=sums > limits)


def shrunk(plan: Pairs, rows: Floats, columns: Floats) -> Pairs:
    """Scales the rows down to at most their given sums, and then the columns."""
    for limits in (rows, columns):
        factors = shrinking_factors(plan.row_sums(len(limits)), limits)
        plan = plan.holding(plan.values * factors[plan.rows]).transposed()
    return plan


def missing(plan: Pairs, rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
    sums = plan.row_sums(len(rows)), plan.column_sums(len(columns))
    return np.maximum(rows - sums[0], 0.0), np.maximum(columns - sums[1], 0.0)


def completed(plan: Pairs, rows: Floats, columns: Floats) -> Pairs:
    """Makes a plan feasible by the north-west corner rule. Every pair must be allowed."""
    plan = shrunk(plan, rows, columns)
    left, right = missing(plan, rows, columns)
    if left.any() and right.any():
        i, j = np.flatnonzero(left), np.flatnonzero(right)
        added = Pairs(*staircase.merge(left[i], right[j] * (left.sum() / right.sum()), 0.0, 0.0))
        plan = Pairs.joined([plan, Pairs(i[added.rows], j[added.columns], added.values)]).summed()
    return plan.where(plan.values > 0)


def is_of_a_large_flow(plans: Plans) -> bool:
    """Whether rounding them must neither list nor price arbitrary pairs, for lack of time."""
    geometry = plans.geometry
    return (
        isinstance(plans, SparsePlans)
        and isinstance(geometry, HasRoutes)
        and geometry.is_large_flow
    )


def completed_plans(plans: SparsePlans, rows: Floats, columns: Floats) -> SparsePlans:
    entries = [completed(x, mu, columns) for x, mu in zip(plans.entries, rows, strict=True)]
    if is_of_a_large_flow(plans):
        given = (getattr(x, "parents", np.empty(0, np.intp)) for x in plans.entries)
        entries = list(map(Routed.along, given, entries))
    return SparsePlans(plans.geometry, entries)
