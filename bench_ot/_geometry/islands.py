"""The groups of a cloud's points that gaps wider than the kernel keep apart."""

import math
from typing import Any

import numpy as np

from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices

SAMPLE = 2000
LEAST_GAP = 1.0  # in units of sqrt(eta)
# A gap under so many times those between neighbours is only the sample's. In a plane, and at least.
USUAL_GAPS, LEAST_RATIO = 6.0, 1.5
LEAST_SHARE = 0.005  # of the points: fewer are strays, which join the nearest island


def islands_of(points: Floats, eta: float, most: int) -> Indices:
    """Each point's island, from 0 on. Single linkage on a sample is cut at its widest gaps."""
    from scipy.cluster.hierarchy import linkage, to_tree
    from scipy.spatial import KDTree

    drawn = np.random.default_rng(0).choice(len(points), min(len(points), SAMPLE), replace=False)
    sample = points[drawn]
    if len(sample) < 2:
        return np.zeros(len(points), dtype=np.intp)
    merges = linkage(sample - sample[0])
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
    # Nearly the nearest will do: where it matters, the islands are far apart.
    tree, nearest = KDTree(sample[np.concatenate(members)]), []
    for part in np.array_split(points, 1 + len(points) * points.shape[1] ** 2 // 400_000):
        deadline.poll()
        nearest.append(tree.query(part, eps=0.5)[1])
    return labels[np.concatenate(nearest)]
