"""Checks a cloud's points, orders them, and finds their extreme costs."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.distances import Arc, Periodic, Raised
from bench_ot._geometry.metrics import Norm, PointCost
from bench_ot._kernels.clouds.trees import Extremes, tree_order
from bench_ot._kernels.core import algebra
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, as_numbers, finite_copy

LARGEST_COORDINATE = 1e150  # its square must be finite
PRUNED_FROM = 4096  # with fewer columns, computing every cost is quicker than a k-d tree
ORDERED_UP_TO = 16  # in more dimensions, neighbours in a k-d tree are no nearer than other points


def in_tree_order(points: Floats) -> Indices:
    """Returns the permutation into k-d tree order. It is the identity if they are in that order."""
    return tree_order(points, deadline.poll)


def is_in_tree_order(points: Floats) -> bool:
    order = in_tree_order(points)
    return bool((order[1:] > order[:-1]).all())


def extreme_costs(x: Floats, y: Floats, norm: Norm) -> tuple[float, float] | None:
    """Finds the least and the largest cost with k-d trees, which pay off in few dimensions.

    The result is None on a torus, where boxes do not bound the costs.
    """
    if isinstance(norm, Periodic):
        return None
    x, y = x[in_tree_order(x)], y[in_tree_order(y)]
    base, exponent = (norm.base, norm.exponent) if isinstance(norm, Arc | Raised) else (norm, 1)
    search = Extremes(x, y, base.code.norm, deadline.poll)
    low = search.find(largest=False)
    if isinstance(norm, Arc):  # the farthest point is the one nearest to the antipode
        short = Extremes(x, -y, base.code.norm, deadline.poll).find(largest=False)
        low, short = norm.lengths(np.array([[low], [short]])).tolist()
        return low**exponent, (math.pi - short) ** exponent
    return low**exponent, search.find(largest=True) ** exponent


def points_and_masses(cloud: Any) -> tuple[Any, Any]:
    """Unpacks a tuple (points, masses), or returns bare points with masses of None."""
    is_pair = isinstance(cloud, tuple) and len(cloud) == 2 and np.ndim(cloud[0]) == 2
    return cloud if is_pair else (cloud, None)


def checked_points(values: ArrayLike, name: str, metric: PointCost | None = None) -> Floats:
    """Returns a validated (n, d) copy. With a `metric`, every point must be able to hold mass."""
    cloud = np.array(as_numbers(values, name), dtype=np.float64, order="C")
    # One pass clears nearly all clouds, since a NaN, an infinity or a huge value shows in the sum.
    is_clear = cloud.size and algebra.squared_norm(cloud.reshape(-1)) < LARGEST_COORDINATE**2
    cloud = cloud if is_clear else finite_copy(cloud, name)
    if cloud.ndim not in (1, 2) or cloud.size == 0:
        raise ValueError(f"{name} must have one point a row, not shape {cloud.shape}")
    if not is_clear and max(cloud.max(), -cloud.min()) > LARGEST_COORDINATE:
        raise ValueError(f"{name} has coordinates above {LARGEST_COORDINATE}; rescale them")
    cloud = cloud.reshape(len(cloud), -1)
    if metric:
        metric.check_points(cloud, None, name)
    return cloud
