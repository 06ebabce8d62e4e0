"""Plans made exactly feasible, on a cost that allows every pair."""

import numpy as np

from bench_ot._plans.base import Plans
from bench_ot._plans.dense import DensePlans
from bench_ot._plans.scaled import ScaledPlans
from bench_ot._plans.sparse import SparsePlans, completed
from bench_ot._support.arrays import Floats
from bench_ot._support.pairs import Pairs


def _shrunk(plan: Floats, rows: Floats, columns: Floats) -> Floats:
    """A copy, scaled down wherever a row or a column has too much."""

    def factors(sums: Floats, limits: Floats) -> Floats:
        return np.divide(limits, sums, out=np.ones_like(sums), where=sums > limits)

    plan = plan * factors(plan.sum(axis=1), rows)[:, None]
    plan *= factors(plan.sum(axis=0), columns)
    return plan


def _missing(plan: Floats, rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
    return np.maximum(rows - plan.sum(axis=1), 0.0), np.maximum(columns - plan.sum(axis=0), 0.0)


def round_plan(plan: Floats, rows: Floats, columns: Floats) -> Floats:
    """A feasible plan (Altschuler et al., 2017), within twice the marginal error."""
    rounded = _shrunk(plan, rows, columns)
    missing_rows, missing_columns = _missing(rounded, rows, columns)
    if missing_rows.sum() > 0:
        rounded += np.outer(missing_rows / missing_rows.sum(), missing_columns)
    return rounded


class RoundedPlans(Plans):
    """`round_plan` of other plans, built only when nothing less will do."""

    def __init__(self, plans: Plans, rows: Floats, columns: Floats) -> None:
        super().__init__(plans.geometry, rows, np.broadcast_to(columns, plans.columns.shape))
        self._plans = plans

    def _as_arrays(self) -> DensePlans:
        return DensePlans(self.geometry, [self.dense(a) for a in range(len(self.rows))])

    def costs(self) -> Floats:
        return self._as_arrays().costs() if self._plans.bound_is_loose else self.objectives(0.0)

    def objectives(self, eta: float) -> Floats:
        bound = self._plans.rounded_bound(self.rows, self.columns[0], eta)
        return self._as_arrays().objectives(eta) if bound is None else bound

    def dense(self, index: int) -> Floats:
        return round_plan(self._plans.dense(index), self.rows[index], self.columns[index])

    def sparse(self, index: int) -> Pairs:
        return completed(super().sparse(index), self.rows[index], self.columns[index])

    def apply(self, index: int, values: Floats, *, transpose: bool = False) -> Floats:
        plan = self.dense(index)
        return (plan.T if transpose else plan) @ values

    def noise(self, weights: Floats) -> float:
        return self._plans.noise(weights)


class PinnedPlans(ScaledPlans):
    """Plans whose rows (axis 0) or columns are right, but for the rounding of large exponents.

    Their arrays are scaled to those sums, which changes them by no more than their noise.
    """

    def __init__(self, plans: ScaledPlans, axis: int, sums: Floats) -> None:
        """`sums` have a row for each input."""
        super().__init__(plans.plans, plans.factors)
        self._axis, self._sums = axis, sums

    def dense(self, index: int) -> Floats:
        plan, wanted = super().dense(index), self._sums[index]
        sums = plan.sum(axis=1 - self._axis)
        factors = np.divide(wanted, sums, out=np.ones_like(sums), where=sums > 0)
        return plan * np.expand_dims(factors, 1 - self._axis)


def with_rows(plans: Plans, rows: Floats) -> Plans | None:
    """A solver's own plans, scaled to these row sums. None if a row has nothing to scale."""
    if ((plans.rows == 0) & (rows > 0)).any():
        return None
    factors = np.divide(rows, plans.rows, out=np.zeros_like(rows), where=rows > 0)
    if isinstance(plans, SparsePlans):
        parts = zip(plans.entries, factors, strict=True)
        return SparsePlans(plans.geometry, [x.holding(x.values * own[x.rows]) for x, own in parts])
    return DensePlans(plans.geometry, [plans.dense(a) * x[:, None] for a, x in enumerate(factors)])
