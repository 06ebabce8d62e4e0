"""Plans given as arrays."""

from collections.abc import Sequence

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._plans.base import Plans, round_plan
from bench_ot._support.arrays import Floats, entropy_sum, weighted_sum


class DensePlans(Plans):
    def __init__(self, geometry: Geometry, arrays: Sequence[Floats]) -> None:
        self._arrays = arrays
        rows, columns = ([array.sum(axis=axis) for array in arrays] for axis in (1, 0))
        super().__init__(geometry, np.array(rows), np.array(columns))

    @classmethod
    def by_rounding(cls, plans: Plans, rows: Floats, columns: Floats) -> "DensePlans":
        arrays = [round_plan(plans.dense(a), own, columns) for a, own in enumerate(rows)]
        return cls(plans.geometry, arrays)

    def costs(self) -> Floats:
        return self.objectives(0.0)

    def objectives(self, eta: float) -> Floats:
        totals = np.zeros(len(self._arrays))
        for index, plan in enumerate(self._arrays):
            for rows, block in self.geometry.blocks(index):
                entropy = entropy_sum(plan[rows]) if eta else 0.0
                totals[index] += weighted_sum(plan[rows], block).sum() + eta * entropy
        return totals

    def dense(self, index: int) -> Floats:
        return self._arrays[index].copy()

    def apply(self, index: int, values: Floats) -> Floats:
        return self._arrays[index] @ values

    def rounded_objectives(self, rows: Floats, columns: Floats, eta: float) -> Floats:
        return self.by_rounding(self, rows, columns).objectives(eta)
