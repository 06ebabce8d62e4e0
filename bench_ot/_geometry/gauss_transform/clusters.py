"""Finds a cloud's dense clusters, by counting a sample of it in the cells of a coarse grid."""

import math
from typing import NamedTuple

import numpy as np

from bench_ot._support.arrays import Floats, Indices

CELL = 12.0  # a cell's side in units of sqrt(eta), which is about the kernel's full width
SAMPLE = 8192
LEAST_SAMPLED = 4  # a dense cell must hold this many points of the sample
MOST_CLUSTERS = 64


class PointGroup(NamedTuple):
    """Some of a cloud's points with their bounding box: a cluster, or the outliers."""

    members: Indices | slice
    points: Floats
    low: Floats
    high: Floats
    is_cluster: bool

    @classmethod
    def of(cls, cloud: Floats, members: Indices | slice, *, is_cluster: bool) -> "PointGroup":
        points = cloud[members]
        low, high = (np.array([end(axis) for axis in points.T]) for end in (np.min, np.max))
        return cls(members, points, low, high, is_cluster)


def _split_at_gaps(cells: Floats, gap: float) -> list[Indices]:
    """Splits the cells into clusters, wherever a slab wider than `gap` is empty."""
    clusters, waiting = [], [np.arange(len(cells))]
    while waiting:
        cluster = waiting.pop()
        for along in cells[cluster].T:
            order = np.argsort(along)
            if len(cuts := np.flatnonzero(np.diff(along[order]) > gap)):
                waiting += np.split(cluster[order], cuts + 1)
                break
        else:
            clusters.append(cluster)
    return clusters


class CellCounts:
    def __init__(self, cloud: Floats, eta: float) -> None:
        self._cloud, self._side = cloud, CELL * math.sqrt(eta)
        drawn = min(len(cloud), SAMPLE)
        sample = cloud[np.random.default_rng(0).choice(len(cloud), drawn, replace=False)]
        self._origin = np.median(sample, axis=0) - self._side / 2
        cells = np.floor((sample - self._origin) / self._side).clip(-1e15, 1e15)
        cells = cells[np.lexsort(cells.T)]
        firsts = np.flatnonzero(np.r_[True, (cells[1:] != cells[:-1]).any(axis=1)])
        self._cells, self._counts = cells[firsts], np.diff(np.r_[firsts, drawn])
        # This estimates the probability that two points share a cell.
        self.collision_rate = float(self._counts @ (self._counts - 1)) / max(drawn * (drawn - 1), 1)

    def groups(self, least_points: float) -> list[PointGroup]:
        """Returns the clusters of cells with that many points each, and then the outliers."""
        cloud, share = self._cloud, self._counts.sum() / len(self._cloud)
        cells, gap = self._cells[self._counts >= max(least_points * share, LEAST_SAMPLED)], 2.0
        while len(clusters := _split_at_gaps(cells, gap) if len(cells) else []) > MOST_CLUSTERS:
            gap *= 2
        groups, rest = [], np.arange(len(cloud))
        for cluster in clusters:
            low = self._origin + self._side * (cells[cluster].min(axis=0) - 0.5)
            high = self._origin + self._side * (cells[cluster].max(axis=0) + 1.5)
            inside = np.ones(len(rest), dtype=bool)
            for axis, along in enumerate(cloud[rest].T):
                inside &= (low[axis] <= along) & (along <= high[axis])
            if inside.any():
                groups.append(PointGroup.of(cloud, rest[inside], is_cluster=True))
            rest = rest[~inside]
        return groups + ([PointGroup.of(cloud, rest, is_cluster=False)] if len(rest) else [])
