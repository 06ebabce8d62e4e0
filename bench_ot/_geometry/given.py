"""Converts whatever a user gives as a cost to a `Cost`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.clouds.point_cloud import PointCloud, PointClouds
from bench_ot._geometry.cost import Cost, check_widths, names_of
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.matrices.sparse import Sparse
from bench_ot._support import machine
from bench_ot._support.arrays import as_numbers, is_sparse

CHEAPER = "a Grid or a PointCloud cost needs no matrix"


class Dense(Cost, geometry=DenseGeometry):
    """The cost of a problem that was given arrays."""

    _inner: DenseGeometry

    def __init__(self, matrices: Sequence[ArrayLike]) -> None:
        names, arrays, entries = names_of(matrices), [], 0
        for index, name in enumerate(names):
            array = as_numbers(matrices[index], name)
            if array.ndim != 2 or array.size == 0:
                raise ValueError(f"{name} must be a matrix with entries, not shape {array.shape}")
            arrays.append(array)
            entries = max(entries, len(names) * array.size)
        if len(arrays) > 1:
            check_widths([array.shape for array in arrays], names)
        machine.require_memory(16.0 * entries, "a dense cost with its kernel", CHEAPER)
        super().__init__(DenseGeometry(arrays))
        self._inner.inspect(names)


def as_cost(cost: Any) -> Cost:
    if isinstance(cost, Cost):
        return cost
    if isinstance(cost, np.ndarray) and cost.ndim != 3:
        return Dense([cost])
    if is_sparse(cost):
        return Sparse([cost])
    several = getattr(cost, "ndim", 0) == 3
    if isinstance(cost, list | tuple) and cost:
        if all(isinstance(item, PointCloud) for item in cost):
            return PointClouds.of(cost)
        if all(map(is_sparse, cost)):
            return Sparse(cost)
        if any(isinstance(item, Cost) or is_sparse(item) for item in cost):
            raise ValueError(
                "a list of costs must hold only arrays, only sparse matrices, "
                "or only PointCloud objects"
            )
        first = cost[0]
        several = getattr(first, "ndim", 0) == 2 or (
            isinstance(first, list | tuple) and len(first) > 0 and np.ndim(first[0]) > 0
        )
    return Dense(list(cost) if several else [cost])
