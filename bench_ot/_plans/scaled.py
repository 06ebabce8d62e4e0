"""Plans that are other plans times a factor for each input."""

from collections.abc import Iterator

import numpy as np

from bench_ot._plans.base import Plans
from bench_ot._support.arrays import Floats, safe_log, weighted_sum
from bench_ot._support.pairs import Pairs


class ScaledPlans(Plans):
    """Keeping `plans` at mass 1 preserves their digits and their rounding, for any factors."""

    def __init__(self, plans: Plans, factors: Floats) -> None:
        rows, columns = (factors[:, None] * sums for sums in (plans.rows, plans.columns))
        super().__init__(plans.geometry, rows, columns)
        self.plans, self.factors = plans, factors
        self.bound_is_loose, self.sweep_error = plans.bound_is_loose, plans.sweep_error

    def costs(self) -> Floats:
        return self.factors * self.plans.costs()

    def objectives(self, eta: float) -> Floats:
        totals = self.rows.sum(axis=1, keepdims=True)
        entropies = weighted_sum(totals, safe_log(self.factors)[:, None])
        return self.factors * self.plans.objectives(eta) + eta * entropies

    def dense(self, index: int) -> Floats:
        return self.factors[index] * self.plans.dense(index)

    def _scaled(self, index: int, entries: Pairs) -> Pairs:
        return entries.holding(self.factors[index] * entries.values)

    def sparse(self, index: int) -> Pairs:
        return self._scaled(index, self.plans.sparse(index))

    def sparse_chunks(self, index: int) -> Iterator[Pairs]:
        return (self._scaled(index, chunk) for chunk in self.plans.sparse_chunks(index))

    def at(self, index: int, costs: Pairs) -> Floats:
        return self.factors[index] * self.plans.at(index, costs)

    def apply(self, index: int, values: Floats, *, transpose: bool = False) -> Floats:
        return self.factors[index] * self.plans.apply(index, values, transpose=transpose)

    def noise(self, weights: Floats) -> float:
        """Returns the error relative to the total mass."""
        masses = weights * self.factors
        return self.plans.noise(masses / masses.sum() if masses.any() else weights)


def of_mass_one(plans: Plans) -> ScaledPlans | None:
    """Writes the plans as their masses times plans of mass 1. Returns None if one is empty."""
    if isinstance(plans, ScaledPlans):
        return plans
    masses = plans.rows.sum(axis=1)
    if not np.all(masses > 1e-300):
        return None
    return ScaledPlans(ScaledPlans(plans, 1 / masses), masses)
