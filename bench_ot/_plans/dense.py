"""Plans given as arrays."""

from collections.abc import Sequence

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._plans.base import Plans, summing_noise
from bench_ot._support.arrays import Floats, entropy_sum, weighted_sum


def objective(geometry: Geometry, index: int, plan: Floats, eta: float) -> float:
    total = 0.0
    for rows, block in geometry.blocks(index):
        entropy = entropy_sum(plan[rows]) if eta else 0.0
        total += weighted_sum(plan[rows], block).sum() + eta * entropy
    return total


class DensePlans(Plans):
    def __init__(self, geometry: Geometry, arrays: Sequence[Floats]) -> None:
        self._arrays = arrays
        rows, columns = ([array.sum(axis=axis) for array in arrays] for axis in (1, 0))
        super().__init__(geometry, np.array(rows), np.array(columns))

    def costs(self) -> Floats:
        return self.objectives(0.0)

    def objectives(self, eta: float) -> Floats:
        return np.array(
            [objective(self.geometry, a, plan, eta) for a, plan in enumerate(self._arrays)]
        )

    def dense(self, index: int) -> Floats:
        return self._arrays[index].copy()

    def apply(self, index: int, values: Floats, *, transpose: bool = False) -> Floats:
        return (self._arrays[index].T if transpose else self._arrays[index]) @ values

    def noise(self, weights: Floats) -> float:
        return summing_noise(self.geometry)
