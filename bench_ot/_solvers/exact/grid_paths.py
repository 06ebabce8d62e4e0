"""Cityblock and Chebyshev costs on a grid are path lengths, so transport is a minimum-cost flow.

Each point needs arcs only to its neighbours (Ling and Okada 2007). Potentials are in grid steps.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from bench_ot._geometry.metrics import CHEBYSHEV, CITYBLOCK
from bench_ot._geometry.protocols import OnGrid
from bench_ot._kernels.exact import forest
from bench_ot._kernels.exact.unit_flow import UnitFlow
from bench_ot._solvers.exact import vertex
from bench_ot._solvers.exact.integer_costs import is_finished
from bench_ot._solvers.exact.transport_lp import PrimalDual, PrimalDuals, TransportLp
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.pairs import Pairs

COARSEST = 12  # points along the longest side
MOST_AXES = 3  # for Chebyshev, whose points have 3^axes - 1 neighbours


def applies(grid: OnGrid) -> bool:
    axes = len(grid.long_sides)
    return grid.metric == CITYBLOCK or (grid.metric == CHEBYSHEV and axes <= MOST_AXES)


def _neighbours(sides: tuple[int, ...], diagonally: bool) -> Indices:
    """Lists each point's neighbours. A step off the grid gives the point itself."""
    points = np.arange(np.prod(sides)).reshape(sides)
    steps = np.r_[np.eye(len(sides), dtype=int), -np.eye(len(sides), dtype=int)].tolist()
    if diagonally:
        steps = [list(x) for x in itertools.product((-1, 0, 1), repeat=len(sides)) if any(x)]
    reached = np.repeat(points[..., None], len(steps), axis=-1)
    for direction, step in enumerate(steps):
        starts = [slice(max(-x, 0), -x if x > 0 else None) for x in step]
        ends = [slice(max(x, 0), x if x < 0 else None) for x in step]
        reached[(*starts, direction)] = points[tuple(ends)]
    return reached.reshape(points.size, -1)


def _coarsened(supplies: Floats) -> Floats:
    for axis, side in enumerate(supplies.shape):
        supplies = np.add.reduceat(supplies, np.arange(0, side, 2), axis=axis)
    return supplies


def _interpolated(potentials: Floats, sides: tuple[int, ...]) -> Floats:
    for axis, side in enumerate(sides):
        places = np.arange(side)
        nearest = places // 2
        second = np.clip(nearest + 2 * (places % 2) - 1, 0, potentials.shape[axis] - 1)
        potentials = 0.75 * potentials.take(nearest, axis) + 0.25 * potentials.take(second, axis)
    return np.floor(2 * potentials)


def _lipschitz(potentials: Floats, neighbours: Indices) -> Floats:
    """Lowers potentials until they differ by at most 1 between neighbours."""
    while ((highest := potentials[neighbours].min(axis=1) + 1) < potentials).any():
        deadline.poll()
        potentials = np.minimum(potentials, highest)
    return potentials


class _GridFlow:
    """The flow problem on one grid. Mass flows from higher potentials to lower ones."""

    def __init__(self, supplies: Floats, potentials: Floats, diagonally: bool) -> None:
        neighbours = _neighbours(supplies.shape, diagonally)
        self._start = _lipschitz(potentials.ravel(), neighbours)
        is_arc = neighbours != np.arange(supplies.size)[:, None]
        slacks = (1 - self._start[:, None] + self._start[neighbours])[is_arc]
        pointers = np.r_[0, is_arc.sum(axis=1).cumsum()]
        self.flow = UnitFlow(supplies.ravel())
        self.flow.offer(pointers, neighbours[is_arc].astype(np.intc), slacks.astype(np.intc))

    @property
    def potentials(self) -> Floats:
        return self._start + self.flow.rises

    def dual_steps(self, lp: TransportLp) -> Iterator[None]:
        while not is_finished(self.flow, lp):
            self.flow.rise()
            yield


def _from_coarser_grids(lp: TransportLp, supplies: Floats, diagonally: bool) -> Floats:
    if max(supplies.shape) <= COARSEST:
        return np.zeros(supplies.shape)
    coarse = _coarsened(supplies)
    network = _GridFlow(coarse, _from_coarser_grids(lp, coarse, diagonally), diagonally)
    for _ in network.dual_steps(lp):
        pass
    return _interpolated(network.potentials.reshape(coarse.shape), supplies.shape)


def _start(lp: TransportLp, grid: OnGrid, supplies: Floats, g: Floats | None) -> Floats:
    """Returns the start with the higher dual value: the multiscale one, or the given g."""
    potentials = _from_coarser_grids(lp, supplies, grid.metric == CHEBYSHEV)
    if g is None:
        return potentials
    given = np.rint(-grid.column_points.spread(g[None], g.min())).reshape(supplies.shape)
    given = np.minimum(given - given.min(), sum(supplies.shape))
    neighbours = _neighbours(supplies.shape, grid.metric == CHEBYSHEV)
    feasible = (_lipschitz(each.ravel(), neighbours) for each in (given, potentials))
    return max(feasible, key=lambda each: each @ supplies.ravel())


def _best_columns(lp: TransportLp, g: Floats, rows: Indices) -> Indices:
    lp.charge(len(rows) * len(g))
    pairs = lp.geometry.select(np.array([0]), rows, None).cheapest(0, g, 1, lp.threads).pairs
    best = pairs.where(pairs.holding(pairs.values - g[pairs.columns]).among_least(1))
    return best.columns[np.argsort(best.rows)]


def solve(lp: TransportLp, grid: OnGrid, unit: float, g: Floats | None) -> PrimalDuals:
    a = grid.row_points.spread(lp.a[None], 0.0)[0]
    b = grid.column_points.spread(lp.b[None], 0.0)[0]
    supplies = (a - b).reshape(grid.long_sides)
    start = _start(lp, grid, supplies, None if g is None else g / unit)
    network = _GridFlow(supplies, start, grid.metric == CHEBYSHEV)
    row_of, column_of = grid.row_points.places, grid.column_points.places

    def solution(plan: Pairs) -> PrimalDual:
        i, j, masses = plan
        potentials = network.potentials[grid.column_points.grid_indices]
        g = unit * (np.rint(lp.b @ potentials) - potentials)
        return PrimalDual(g, Pairs(row_of[i], column_of[j], masses))

    staying = vertex.staying(a, b)
    for _ in network.dual_steps(lp):
        yield solution(staying)
    arcs = Pairs(*forest.without_cycles(*network.flow.arcs_with_flow(), len(a)))
    g, plan = solution(vertex.of_flow(arcs, -network.potentials, a - b, staying))
    return vertex.with_every_point(lp, PrimalDual(g, vertex.cleaned(lp, plan)), _best_columns)
