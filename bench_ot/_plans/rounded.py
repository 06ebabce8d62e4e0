"""Plans made exactly feasible, on a cost that allows every pair."""

import numpy as np

from bench_ot._plans.base import Plans
from bench_ot._plans.dense import DensePlans
from bench_ot._plans.scaled import ScaledPlans
from bench_ot._plans.sparse import SparsePlans, completed, shrinking_factors
from bench_ot._support.arrays import Floats
from bench_ot._support.pairs import Pairs


def round_plan(plan: Floats, rows: Floats, columns: Floats) -> Floats:
    """Returns a feasible plan within twice the marginal error (Altschuler et al., 2017)."""
    rounded = plan * shrinking_factors(plan.sum(axis=1), rows)[:, None]
    rounded *= shrinking_factors(rounded.sum(axis=0), columns)
    missing_rows = np.maximum(rows - rounded.sum(axis=1), 0.0)
    missing_columns = np.maximum(columns - rounded.sum(axis=0), 0.0)
    if missing_rows.sum() > 0:
        rounded += np.outer(missing_rows / missing_rows.sum(), missing_columns)
    return rounded


class RoundedPlans(Plans):
    """The `round_plan` of other plans. Its arrays are built only if a bound will not do."""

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


class ExactMarginalPlans(ScaledPlans):
    """Plans whose row (axis 0) or column sums are exact, but for rounding in large exponents.

    Their arrays are rescaled to those sums, which changes them by no more than their noise.
    """

    def __init__(self, plans: ScaledPlans, axis: int, sums: Floats) -> None:
        """`sums` has a row for each input."""
        super().__init__(plans.plans, plans.factors)
        self._axis, self._sums = axis, sums

    def dense(self, index: int) -> Floats:
        plan, wanted = super().dense(index), self._sums[index]
        sums = plan.sum(axis=1 - self._axis)
        factors = np.divide(wanted, sums, out=np.ones_like(sums), where=sums > 0)
        return plan * np.expand_dims(factors, 1 - self._axis)


def with_rows(plans: Plans, rows: Floats) -> Plans | None:
    """Scales a solver's explicit plans to these row sums. Returns None if a row is empty."""
    if ((plans.rows == 0) & (rows > 0)).any():
        return None
    factors = np.divide(rows, plans.rows, out=np.zeros_like(rows), where=rows > 0)
    if isinstance(plans, SparsePlans):
        parts = zip(plans.entries, factors, strict=True)
        return SparsePlans(plans.geometry, [x.holding(x.values * by[x.rows]) for x, by in parts])
    return DensePlans(plans.geometry, [plans.dense(a) * x[:, None] for a, x in enumerate(factors)])
