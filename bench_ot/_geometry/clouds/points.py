"""What a cloud's points give by themselves: an order, a range of costs, and unit vectors."""

import math

import numpy as np

from bench_ot._kernels.clouds.trees import Extremes, tree_order
from bench_ot._kernels.core import simd
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, reject

METRICS = (*simd.METRICS, "cosine")
PRUNED_FROM = 4096  # columns: with fewer, a look at every cost is quicker than a tree
ORDERED_UP_TO = 16  # dimensions; in more, a tree's neighbours are no nearer than any others


def in_tree_order(points: Floats) -> Indices:
    """Neighbours come together, in boxes within boxes. Points in that order stay as they are."""
    return tree_order(points, deadline.poll)


def is_in_tree_order(points: Floats) -> bool:
    order = in_tree_order(points)
    return bool((order[1:] > order[:-1]).all())


def extreme_costs(x: Floats, y: Floats, metric: str) -> tuple[float, float]:
    """By trees, which repay their sorting in few dimensions."""
    search = Extremes(x[in_tree_order(x)], y[in_tree_order(y)], metric, deadline.poll)
    return search.find(largest=False), search.find(largest=True)


def largest_cost_bound(x: Floats, y: Floats, metric: str) -> float:
    """By way of a point in the middle: no metric exceeds the sum of two steps."""
    centre = y[:: 1 + len(y) // 64].mean(axis=0)
    if metric in ("sqeuclidean", "euclidean"):
        moved = (each - centre for each in (x, y))
        reach = sum(math.sqrt(np.einsum("id,id->i", each, each).max()) for each in moved)
        return reach**2 if metric == "sqeuclidean" else reach
    order = 1 if metric == "cityblock" else np.inf
    return float(sum(np.linalg.norm(each - centre, order, axis=1).max() for each in (x, y)))


def mean_detour(points: Floats, shares: Floats, metric: str) -> float:
    """Half of what it costs at most to go from one of them to another, by way of their mean."""
    steps = points - shares @ points
    if metric in ("sqeuclidean", "euclidean"):
        squares = float(shares @ np.einsum("id,id->i", steps, steps))
        return 2 * squares if metric == "sqeuclidean" else math.sqrt(squares)
    return float(shares @ np.linalg.norm(steps, 1 if metric == "cityblock" else np.inf, axis=1))


def refuse_origin(points: Floats, masses: Floats | None, name: str, metric: str) -> None:
    """Under "cosine" the origin can only be padding. Without `masses`, any point may get some."""
    if metric == "cosine":
        at_origin = np.count_nonzero(points, axis=-1) == 0
        own = "" if masses is None else " with mass"
        complaint = f"the cosine metric needs directions, and {name} has a zero point{own}"
        reject(at_origin if masses is None else at_origin & (masses > 0), complaint)


def directions(points: Floats) -> tuple[Floats, Floats]:
    """Vectors of length 1 / sqrt(2), and the factors that make them so. The origin stays put."""
    largest = np.abs(points).max(axis=-1, keepdims=True)
    largest[largest == 0] = np.inf
    scaled = points / largest  # so that no square overflows or underflows
    lengths = np.sqrt(2 * np.maximum(np.einsum("...d,...d->...", scaled, scaled), 1))[..., None]
    scaled /= lengths
    return scaled, 1 / (lengths * largest)


def as_computed(points: Floats, metric: str) -> tuple[Floats, str]:
    """Points, and one of the kernels' metrics, with the same cost.

    One less the cosine is half the squared distance between unit vectors, which loses no digits.
    """
    return (directions(points)[0], "sqeuclidean") if metric == "cosine" else (points, metric)
