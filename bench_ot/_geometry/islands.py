"""The groups of a cloud's points that gaps wider than the kernel keep apart."""

import math
from typing import Any

import numpy as np

from bench_ot._support.arrays import Floats, Indices

SAMPLE = 2000
LEAST_GAP = 1.0  # in units of sqrt(eta)
USUAL_GAPS = 6.0  # a gap under so many times those between neighbours is only the sample's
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
    least = max(LEAST_GAP * math.sqrt(eta), USUAL_GAPS * float(np.median(merges[:, 2])))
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
    return labels[KDTree(sample[np.concatenate(members)]).query(points, eps=0.5)[1]]
