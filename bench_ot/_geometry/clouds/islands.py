"""Finds a cloud's islands: the clusters that are separated by gaps wider than the kernel."""

import math
from typing import Any

import numpy as np

from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices

SAMPLE, SAMPLE_WORK = 2000, 200_000_000  # the most points, and multiply-adds for their distances
LEAST_GAP = 1.0  # in units of sqrt(eta)
# A gap must be this many times the usual distance between neighbours: in 2-D, and in any dimension.
USUAL_GAPS, LEAST_RATIO = 6.0, 1.5
LEAST_SHARE = 0.005  # a cluster with a smaller share of the points joins the nearest island
TREE_AXES = 16  # in more dimensions, matrix products find distances far faster than a tree
CELL, MOST_CELLS = 0.7, 8  # a cell's side in units of sqrt(eta), and the most cells for each point


def _squared_distances(x: Floats, y: Floats) -> Floats:
    x, y = x - y[0], y - y[0]
    return np.square(x).sum(axis=1)[:, None] + np.square(y).sum(axis=1) - 2 * (x @ y.T)


def _distances_within(sample: Floats) -> Floats:
    """Returns the pairwise distances in the condensed form that SciPy's `linkage` takes."""
    from scipy.spatial.distance import pdist, squareform

    if sample.shape[1] <= TREE_AXES:
        return pdist(sample - sample[0])
    return np.sqrt(squareform(_squared_distances(sample, sample), checks=False).clip(0))


def _nearest(points: Floats, among: Floats) -> Indices:
    from scipy.spatial import KDTree

    axes, found = points.shape[1], []
    tree = KDTree(among) if axes <= TREE_AXES else None
    for part in np.array_split(points, 1 + len(points) * min(axes, TREE_AXES) ** 2 // 400_000):
        deadline.poll()
        # An approximate neighbour will do, because the islands that matter are far apart.
        found.append(
            tree.query(part, eps=0.5)[1] if tree else _squared_distances(part, among).argmin(axis=1)
        )
    return np.concatenate(found)


def islands_of(points: Floats, eta: float, most: int) -> Indices:
    """Labels each point with its island, from 0. It cuts a sample's single-linkage tree."""
    from scipy.cluster.hierarchy import linkage, to_tree

    size = min(len(points), SAMPLE, math.isqrt(SAMPLE_WORK // points.shape[1]))
    sample = points[np.random.default_rng(0).choice(len(points), size, replace=False)]
    if len(sample) < 2:
        return np.zeros(len(points), dtype=np.intp)
    merges = linkage(_distances_within(sample))
    ratio = max(USUAL_GAPS ** (2 / max(points.shape[1], 2)), LEAST_RATIO)
    least = max(LEAST_GAP * math.sqrt(eta), ratio * float(np.median(merges[:, 2])))
    waiting, found = [to_tree(merges)], list[Any]()
    while waiting and len(found) + len(waiting) < most:
        waiting.sort(key=lambda group: group.dist)
        widest = waiting.pop()
        sides = [widest.left, widest.right] if widest.dist > least else []
        large = [side for side in sides if side.count >= LEAST_SHARE * len(sample)]
        waiting += large
        found += [] if large else [widest]
    members = [group.pre_order() for group in found + waiting]
    labels = np.repeat(np.arange(len(members)), list(map(len, members)))
    return labels[_nearest(points, sample[np.concatenate(members)])]


def is_one_island(points: Floats, eta: float) -> bool:
    """Whether the occupied cells of a lattice are connected. It suits only a few dimensions."""
    from scipy import ndimage

    in_cells = [(x - x.min()) / (CELL * math.sqrt(eta)) for x in points.T]
    if math.prod(x.max() + 1 for x in in_cells) > MOST_CELLS * len(points):
        return False
    is_occupied = np.zeros([int(x.max()) + 1 for x in in_cells], dtype=bool)
    is_occupied[tuple(x.astype(np.intp) for x in in_cells)] = True
    return bool(ndimage.label(is_occupied, np.ones([3] * len(in_cells)))[1] == 1)
