"""Whatever a user may give as a cost."""

from typing import Any

import numpy as np

from bench_ot._geometry.clouds.cloud import PointCloud
from bench_ot._geometry.clouds.cloud_list import PointClouds
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.matrices.dense import Dense
from bench_ot._geometry.matrices.sparse import Sparse
from bench_ot._support.arrays import is_sparse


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
