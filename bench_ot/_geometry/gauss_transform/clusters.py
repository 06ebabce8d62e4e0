"""Where a cloud is crowded, as a sample of it shows."""

import math
from typing import NamedTuple

import numpy as np

from bench_ot._support.arrays import Floats, Indices

CELL = 12.0  # in units of sqrt(eta): about as large as the part of a row that matters
SAMPLE = 8192
LEAST_SAMPLED = 4  # in a cell that counts as crowded
MOST_CLUSTERS = 64


class Piece(NamedTuple):
    """Some of a cloud's points, with their box."""

    members: Indices | slice
    points: Floats
    low: Floats
    high: Floats
    is_crowded: bool

    @classmethod
    def of(cls, cloud: Floats, members: Indices | slice, *, is_crowded: bool) -> "Piece":
        points = cloud[members]
        low, high = (np.array([end(axis) for axis in points.T]) for end in (np.min, np.max))
        return cls(members, points, low, high, is_crowded)


def _apart(cells: Floats, gap: float) -> list[Indices]:
    """Groups of cells, cut wherever a slab of space is empty."""
    groups, waiting = [], [np.arange(len(cells))]
    while waiting:
        group = waiting.pop()
        for along in cells[group].T:
            order = np.argsort(along)
            if len(cuts := np.flatnonzero(np.diff(along[order]) > gap)):
                waiting += np.split(group[order], cuts + 1)
                break
        else:
            groups.append(group)
    return groups


class Census:
    def __init__(self, cloud: Floats, eta: float) -> None:
        self._cloud, self._side = cloud, CELL * math.sqrt(eta)
        drawn = min(len(cloud), SAMPLE)
        sample = cloud[np.random.default_rng(0).choice(len(cloud), drawn, replace=False)]
        self._origin = np.median(sample, axis=0) - self._side / 2
        cells = np.floor((sample - self._origin) / self._side).clip(-1e15, 1e15)
        cells = cells[np.lexsort(cells.T)]
        firsts = np.flatnonzero(np.r_[True, (cells[1:] != cells[:-1]).any(axis=1)])
        self._cells, self._counts = cells[firsts], np.diff(np.r_[firsts, drawn])
        # The chance that two points share a cell.
        self.crowding = float(self._counts @ (self._counts - 1)) / max(drawn * (drawn - 1), 1)

    def pieces(self, crowd: float) -> list[Piece]:
        """The clusters of cells with that many points, and then the points that are in none."""
        cloud, share = self._cloud, self._counts.sum() / len(self._cloud)
        cells, gap = self._cells[self._counts >= max(crowd * share, LEAST_SAMPLED)], 2.0
        while len(groups := _apart(cells, gap) if len(cells) else []) > MOST_CLUSTERS:
            gap *= 2
        pieces, rest = [], np.arange(len(cloud))
        for group in groups:
            low = self._origin + self._side * (cells[group].min(axis=0) - 0.5)
            high = self._origin + self._side * (cells[group].max(axis=0) + 1.5)
            inside = np.ones(len(rest), dtype=bool)
            for axis, along in enumerate(cloud[rest].T):
                inside &= (low[axis] <= along) & (along <= high[axis])
            if inside.any():
                pieces.append(Piece.of(cloud, rest[inside], is_crowded=True))
            rest = rest[~inside]
        return pieces + ([Piece.of(cloud, rest, is_crowded=False)] if len(rest) else [])
