"""Cityblock and Chebyshev costs on a grid are path lengths, so mass need only flow to neighbours.

That is a few arcs for each point instead of all pairs (Ling and Okada 2007).
"""

import itertools
from collections.abc import Iterator

import numpy as np

from bench_ot._geometry.protocols import OnGrid
from bench_ot._kernels.exact import forest
from bench_ot._kernels.exact.unit_flow import UnitFlow
from bench_ot._solvers.exact import vertex
from bench_ot._solvers.exact.course import Course, Pose, Standing
from bench_ot._solvers.exact.whole_steps import is_finished
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.pairs import Pairs

COARSEST = 12  # points along the longest side
MOST_AXES = 3  # for Chebyshev, whose points have 3^axes - 1 neighbours


def applies(grid: OnGrid) -> bool:
    axes = len(grid.long_sides)
    return grid.metric == "cityblock" or (grid.metric == "chebyshev" and axes <= MOST_AXES)


def _neighbours(sides: tuple[int, ...], diagonally: bool) -> Indices:
    """A row for each point, with the point itself where a step would leave the grid."""
    points = np.arange(np.prod(sides)).reshape(sides)
    steps = np.r_[np.eye(len(sides), dtype=int), -np.eye(len(sides), dtype=int)].tolist()
    if diagonally:
        steps = [list(x) for x in itertools.product((-1, 0, 1), repeat=len(sides)) if any(x)]
    reached = np.repeat(points[..., None], len(steps), axis=-1)
    for way, step in enumerate(steps):
        starts = [slice(max(-x, 0), -x if x > 0 else None) for x in step]
        ends = [slice(max(x, 0), x if x < 0 else None) for x in step]
        reached[(*starts, way)] = points[tuple(ends)]
    return reached.reshape(points.size, -1)


def _halved(supplies: Floats) -> Floats:
    for axis, side in enumerate(supplies.shape):
        supplies = np.add.reduceat(supplies, np.arange(0, side, 2), axis=axis)
    return supplies


def _doubled(heights: Floats, sides: tuple[int, ...]) -> Floats:
    for axis, side in enumerate(sides):
        places = np.arange(side)
        nearest = places // 2
        second = np.clip(nearest + 2 * (places % 2) - 1, 0, heights.shape[axis] - 1)
        heights = 0.75 * heights.take(nearest, axis) + 0.25 * heights.take(second, axis)
    return np.floor(2 * heights)


def _gentle(heights: Floats, neighbours: Indices) -> Floats:
    """Lowered until they differ by at most 1 between neighbours."""
    while ((highest := heights[neighbours].min(axis=1) + 1) < heights).any():
        deadline.poll()
        heights = np.minimum(heights, highest)
    return heights


class _Level:
    """Mass runs downhill."""

    def __init__(self, supplies: Floats, heights: Floats, diagonally: bool) -> None:
        neighbours = _neighbours(supplies.shape, diagonally)
        self._start = _gentle(heights.ravel(), neighbours)
        is_arc = neighbours != np.arange(supplies.size)[:, None]
        slacks = (1 - self._start[:, None] + self._start[neighbours])[is_arc]
        pointers = np.r_[0, is_arc.sum(axis=1).cumsum()]
        self.flow = UnitFlow(supplies.ravel())
        self.flow.offer(pointers, neighbours[is_arc].astype(np.intc), slacks.astype(np.intc))

    @property
    def heights(self) -> Floats:
        return self._start + self.flow.rises

    def rises(self, pose: Pose) -> Iterator[None]:
        while not is_finished(self.flow, pose):
            self.flow.rise()
            yield


def _from_coarser_grids(pose: Pose, supplies: Floats, diagonally: bool) -> Floats:
    if max(supplies.shape) <= COARSEST:
        return np.zeros(supplies.shape)
    coarse = _halved(supplies)
    level = _Level(coarse, _from_coarser_grids(pose, coarse, diagonally), diagonally)
    for _ in level.rises(pose):
        pass
    return _doubled(level.heights.reshape(coarse.shape), supplies.shape)


def _start(pose: Pose, grid: OnGrid, supplies: Floats, g: Floats | None) -> Floats:
    """The better of the coarser grids' heights and those of g, in steps."""
    heights = _from_coarser_grids(pose, supplies, grid.metric == "chebyshev")
    if g is None:
        return heights
    given = np.rint(-grid.column_points.spread(g[None], g.min())).reshape(supplies.shape)
    given = np.minimum(given - given.min(), sum(supplies.shape))
    neighbours = _neighbours(supplies.shape, grid.metric == "chebyshev")
    gentle = (_gentle(each.ravel(), neighbours) for each in (given, heights))
    return max(gentle, key=lambda each: each @ supplies.ravel())


def _partners(pose: Pose, g: Floats, rows: Indices) -> Indices:
    pose.charge(len(rows) * len(g))
    pairs = pose.geometry.select(np.array([0]), rows, None).cheapest(0, g, 1, pose.threads).pairs
    best = pairs.where(pairs.holding(pairs.values - g[pairs.columns]).among_least(1))
    return best.columns[np.argsort(best.rows)]


def solve(pose: Pose, grid: OnGrid, unit: float, g: Floats | None) -> Course:
    a = grid.row_points.spread(pose.a[None], 0.0)[0]
    b = grid.column_points.spread(pose.b[None], 0.0)[0]
    supplies = (a - b).reshape(grid.long_sides)
    start = _start(pose, grid, supplies, None if g is None else g / unit)
    level = _Level(supplies, start, grid.metric == "chebyshev")
    points = np.flatnonzero(np.minimum(a, b))
    staying = Pairs(points, points, np.minimum(a, b)[points])
    row_of, column_of = grid.row_points.places, grid.column_points.places

    def standing(moved: Pairs) -> Standing:
        i, j, masses = Pairs.joined([staying, moved])
        heights = level.heights[grid.column_points.among_all]
        g = unit * (np.rint(pose.b @ heights) - heights)
        return Standing(g, Pairs(row_of[i], column_of[j], masses))

    for _ in level.rises(pose):
        yield standing(Pairs.none())
    arcs = Pairs(*forest.without_cycles(*level.flow.arcs_with_flow(), len(a)))
    downhill = arcs.where(np.lexsort((arcs.values, arcs.rows, -level.heights[arcs.rows])))
    g, plan = standing(Pairs(*forest.paths(*downhill, a - b)))
    return vertex.with_every_point(pose, Standing(g, vertex.tidied(pose, plan)), _partners)
