"""The squared cost on a grid: rounded entropic potentials, made optimal a step at a time."""

import numpy as np

from bench_ot._geometry.protocols import OnGrid
from bench_ot._geometry.selection import Selection
from bench_ot._kernels import forest
from bench_ot._kernels.envelope import NearPairs
from bench_ot._kernels.unit_flow import UnitFlow
from bench_ot._solvers.exact import vertex
from bench_ot._solvers.exact.course import Course, Pose, Standing
from bench_ot._solvers.exact.whole_steps import is_finished
from bench_ot._support import machine
from bench_ot._support.arrays import Floats
from bench_ot._support.pairs import Pairs

ETA, TOL = 2.0, 1e-3  # of the entropic start, in squared steps
PLANAR_SLACK, SLACK = 5, 2  # with more axes, far more pairs are within it
SLOW = 0.7  # of the unmoved mass is left after a round


class _Ascent:
    """Potentials are in squared steps. No pair that is not listed can be violated by as many
    rises as the slack, and one more; so the potentials stay feasible."""

    def __init__(self, pose: Pose, grid: OnGrid, g: Floats) -> None:
        self._pose, self._grid, self._n = pose, grid, len(pose.a)
        self._sides = [side for side in grid.sides if side > 1]
        self._slack = PLANAR_SLACK if len(self._sides) == 2 else SLACK
        self._room = 32 * (len(pose.a) + len(pose.b))
        self._nodes = (self._n + grid.column_points.places).astype(np.intc)
        self._flow = UnitFlow(np.concatenate([pose.a, -pose.b]))
        self.g = np.rint(g - np.rint(pose.b @ g))
        self._unmoved = 1.0
        self._lift()

    def _near(self, potentials: Floats, points: Selection, slack: int = 0) -> NearPairs:
        self._pose.meter.charge(1)
        return NearPairs(-points.spread(potentials[None]).reshape(self._sides), slack)

    def _row_minima(self, g: Floats) -> Floats:
        return self._near(g, self._grid.column_points).minima[self._grid.row_points.among_all]

    def _lift(self) -> None:
        f, grid = self._row_minima(self.g), self._grid
        self.g = self._near(f, grid.row_points).minima[grid.column_points.among_all]

    def _list_pairs(self) -> None:
        near = self._near(self.g, self._grid.column_points, self._slack)
        while (listed := near.listed(self._grid.row_points.among_all, self._room)) is None:
            self._room *= 4
            machine.require_memory(40.0 * self._room, "the exact plan", "use a positive eta")
        pointers, points, slacks = listed
        pointers = np.concatenate([pointers, np.full(len(self.g), pointers[-1])])
        self._flow.offer(pointers, self._nodes[points], slacks)

    def _leap(self) -> None:
        """Across an empty stretch, the stuck points rise to their next pair in one go."""
        is_stuck = self._flow.is_stuck
        rows, columns = is_stuck[: self._n], is_stuck[self._n :]
        outside = self._row_minima(np.where(columns, -np.inf, self.g))
        self.g[columns] -= (outside - self._row_minima(self.g))[rows].min()

    def round(self) -> bool:
        flow = self._flow
        self._list_pairs()
        for _ in range(self._slack + 1):
            if is_over := is_finished(flow, self._pose):
                break
            flow.rise()
        self.g -= flow.rises[self._n :]
        before, self._unmoved = self._unmoved, flow.excess.clip(0).sum()
        if not is_over and self._unmoved > SLOW * before:
            self._leap()
            self._lift()
        return is_over

    def plan(self, *, as_vertex: bool) -> Pairs:
        arcs = self._flow.arcs_with_flow()
        if as_vertex:
            arcs = forest.without_cycles(*arcs, self._n + len(self.g))
        return Pairs(arcs[0], arcs[1] - self._n, arcs[2])


def solve(pose: Pose, grid: OnGrid, unit: float, g: Floats) -> Course:
    ascent = _Ascent(pose, grid, g / unit)
    while not ascent.round():
        yield Standing(unit * ascent.g, ascent.plan(as_vertex=False))
    plan = vertex.tidied(pose, ascent.plan(as_vertex=True))
    return vertex.with_every_point(pose, Standing(unit * ascent.g, plan))
