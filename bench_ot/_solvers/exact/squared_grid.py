"""The squared cost on a grid: dual ascent from rounded entropic potentials.

Potentials here are in squared grid steps, in which some optimal ones are integers.
"""

import numpy as np

from bench_ot._geometry.protocols import OnGrid
from bench_ot._kernels.exact import forest
from bench_ot._kernels.exact.envelope import NearPairs
from bench_ot._kernels.exact.unit_flow import UnitFlow
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact import entropic_start, vertex
from bench_ot._solvers.exact.integer_costs import is_finished
from bench_ot._solvers.exact.transport_lp import PrimalDual, PrimalDuals, TransportLp
from bench_ot._support import memory
from bench_ot._support.arrays import Floats, Indices, Ints
from bench_ot._support.pairs import Pairs

ETA, TOL, LEAST_TOL = 2.0, 1e-3, 1e-8  # of the entropic start
PLANAR_SLACK, SLACK = 5, 2  # the largest reduced cost of a listed pair; more axes list more
SLOW = 0.7  # a round that leaves this share of the unmoved mass is followed by a long step


def _grid(lp: TransportLp) -> OnGrid:
    assert isinstance(lp.geometry, OnGrid)
    return lp.geometry


def _near(lp: TransportLp, g: Floats, slack: int) -> NearPairs:
    lp.meter.charge(1)
    values = -_grid(lp).column_points.spread(g[None])
    return NearPairs(values.reshape(_grid(lp).long_sides), slack)


def _c_transform(lp: TransportLp, g: Floats) -> Floats:
    return _near(lp, g, 0).minima[_grid(lp).row_points.grid_indices]


def _double_c_transform(lp: TransportLp, g: Floats) -> Floats:
    return _c_transform(lp.transposed(), _c_transform(lp, g))


def _listed(lp: TransportLp, g: Floats, rows: Indices, slack: int) -> tuple[Indices, Indices, Ints]:
    """Lists, as CSR, the columns whose reduced cost is at most `slack`, and those costs."""
    near, room, grid = _near(lp, g, slack), 32 * (len(rows) + len(g)), _grid(lp)
    while (listed := near.listed(grid.row_points.grid_indices[rows], room)) is None:
        room *= 4
        memory.require(40.0 * room, "the exact plan", "use a positive eta")
    pointers, points, slacks = listed
    return (
        pointers,
        grid.column_points.places[points] if len(g) < len(near.minima) else points,
        slacks,
    )


class _DualAscent:
    """A round takes at most slack + 1 unit steps, so no pair that is not listed gets violated."""

    def __init__(self, lp: TransportLp, g: Floats) -> None:
        self._lp, self._n, self._unmoved = lp, len(lp.a), 1.0
        self._slack = PLANAR_SLACK if len(_grid(lp).long_sides) == 2 else SLACK
        self._flow = UnitFlow(np.concatenate([lp.a, -lp.b]))
        self.g = _double_c_transform(lp, np.rint(g - np.rint(lp.b @ g)))

    def _long_step(self) -> None:
        """Raises the blocked nodes' potentials in one step, until a new pair becomes tight."""
        lp, (rows, columns) = self._lp, np.split(self._flow.is_stuck, [self._n])
        outside = _c_transform(lp, np.where(columns, -np.inf, self.g))
        self.g[columns] -= (outside - _c_transform(lp, self.g))[rows].min()
        self.g = _double_c_transform(lp, self.g)

    def round(self) -> bool:
        """Lists pairs, pushes flow along the tight ones, and says whether all mass has arrived."""
        flow, n = self._flow, self._n
        pointers, columns, slacks = _listed(self._lp, self.g, np.arange(n), self._slack)
        pointers = np.concatenate([pointers, np.full(len(self.g), pointers[-1])])
        flow.offer(pointers, np.add(columns, n, dtype=np.intc), slacks)
        for _ in range(self._slack + 1):
            if is_done := is_finished(flow, self._lp):
                break
            flow.rise()
        self.g -= flow.rises[n:]
        before, self._unmoved = self._unmoved, flow.excess.clip(0).sum()
        if not is_done and self._unmoved > SLOW * before:
            self._long_step()
        return is_done

    def plan(self, *, as_vertex: bool) -> Pairs:
        arcs = self._flow.arcs_with_flow()
        if as_vertex:
            arcs = forest.without_cycles(*arcs, self._n + len(self.g))
        return Pairs(arcs[0], arcs[1] - self._n, arcs[2])


def _tol(lp: TransportLp) -> float:
    """Tightens the tolerance for a faint background, which the residual hardly sees."""
    samples = (np.sort(masses[:: 1 + len(masses) // 999]) * len(masses) for masses in (lp.a, lp.b))
    faintness = min(sample[len(sample) // 20] for sample in samples)
    return max(TOL * min(30 * faintness, 1.0) ** 0.8, LEAST_TOL)


def solve(task: Task, lp: TransportLp, unit: float, init: Floats | None) -> PrimalDuals:
    def best_columns(side: TransportLp, g: Floats, rows: Indices) -> Indices:
        pointers, columns, _ = _listed(side, np.rint(g / unit), rows, 0)
        return columns[pointers[:-1]]

    for entropic, _ in entropic_start.potentials(task.at(ETA * unit), _tol(lp)):
        yield PrimalDual(entropic[0], Pairs.none())
    start = entropic[0] / unit - ETA * np.log(lp.b)
    if init is not None:
        start = max(start, init / unit, key=lambda g: lp.a @ _c_transform(lp, g) + lp.b @ g)
    ascent = _DualAscent(lp, start)
    while not ascent.round():
        yield PrimalDual(unit * ascent.g, ascent.plan(as_vertex=False))
    plan = vertex.cleaned(lp, ascent.plan(as_vertex=True))
    return vertex.with_every_point(lp, PrimalDual(unit * ascent.g, plan), best_columns)
