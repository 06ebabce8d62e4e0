"""The squared cost on a grid: rounded entropic potentials, made optimal a step at a time.

Potentials here are in squared steps, where some optimal ones are whole numbers.
"""

import numpy as np

from bench_ot._geometry.protocols import OnGrid
from bench_ot._kernels.exact import forest
from bench_ot._kernels.exact.envelope import NearPairs
from bench_ot._kernels.exact.unit_flow import UnitFlow
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact import entropic_start, vertex
from bench_ot._solvers.exact.course import Course, Pose, Standing
from bench_ot._solvers.exact.whole_steps import is_finished
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, Indices, Ints
from bench_ot._support.pairs import Pairs

ETA, TOL, LEAST_TOL = 2.0, 1e-3, 1e-8  # of the entropic start
PLANAR_SLACK, SLACK = 5, 2  # with more axes, far more pairs are within it
SLOW = 0.7  # of the unmoved mass is left after a round


def _grid(pose: Pose) -> OnGrid:
    assert isinstance(pose.geometry, OnGrid)
    return pose.geometry


def _near(pose: Pose, g: Floats, slack: int) -> NearPairs:
    pose.meter.charge(1)
    values = -_grid(pose).column_points.spread(g[None])
    return NearPairs(values.reshape(_grid(pose).long_sides), slack)


def _minima(pose: Pose, g: Floats) -> Floats:
    return _near(pose, g, 0).minima[_grid(pose).row_points.among_all]


def _lifted(pose: Pose, g: Floats) -> Floats:
    return _minima(pose.transposed(), _minima(pose, g))


def _listed(pose: Pose, g: Floats, rows: Indices, slack: int) -> tuple[Indices, Indices, Ints]:
    """Compressed rows of the columns within the slack of each row's best, and their slacks."""
    near, room, grid = _near(pose, g, slack), 32 * (len(rows) + len(g)), _grid(pose)
    while (listed := near.listed(grid.row_points.among_all[rows], room)) is None:
        room *= 4
        machine.require_memory(40.0 * room, "the exact plan", "use a positive eta")
    pointers, points, slacks = listed
    return (
        pointers,
        grid.column_points.places[points] if len(g) < len(near.minima) else points,
        slacks,
    )


class _Ascent:
    """A pair that is not listed outlasts one rise more than the slack, so g stays feasible."""

    def __init__(self, pose: Pose, g: Floats) -> None:
        self._pose, self._n, self._unmoved = pose, len(pose.a), 1.0
        self._slack = PLANAR_SLACK if len(_grid(pose).long_sides) == 2 else SLACK
        self._flow = UnitFlow(np.concatenate([pose.a, -pose.b]))
        self.g = _lifted(pose, np.rint(g - np.rint(pose.b @ g)))

    def _leap(self) -> None:
        """Across an empty stretch, the stuck points rise to their next pair in one go."""
        pose, (rows, columns) = self._pose, np.split(self._flow.is_stuck, [self._n])
        outside = _minima(pose, np.where(columns, -np.inf, self.g))
        self.g[columns] -= (outside - _minima(pose, self.g))[rows].min()
        self.g = _lifted(pose, self.g)

    def round(self) -> bool:
        """Whether all mass has arrived."""
        flow, n = self._flow, self._n
        pointers, columns, slacks = _listed(self._pose, self.g, np.arange(n), self._slack)
        pointers = np.concatenate([pointers, np.full(len(self.g), pointers[-1])])
        flow.offer(pointers, np.add(columns, n, dtype=np.intc), slacks)
        for _ in range(self._slack + 1):
            if is_over := is_finished(flow, self._pose):
                break
            flow.rise()
        self.g -= flow.rises[n:]
        before, self._unmoved = self._unmoved, flow.excess.clip(0).sum()
        if not is_over and self._unmoved > SLOW * before:
            self._leap()
        return is_over

    def plan(self, *, as_vertex: bool) -> Pairs:
        arcs = self._flow.arcs_with_flow()
        if as_vertex:
            arcs = forest.without_cycles(*arcs, self._n + len(self.g))
        return Pairs(arcs[0], arcs[1] - self._n, arcs[2])


def _tol(pose: Pose) -> float:
    """The residual hardly sees a faint background, whose potentials must be right too."""
    samples = (
        np.sort(masses[:: 1 + len(masses) // 999]) * len(masses) for masses in (pose.a, pose.b)
    )
    faintness = min(sample[len(sample) // 20] for sample in samples)
    return max(TOL * min(30 * faintness, 1.0) ** 0.8, LEAST_TOL)


def solve(task: Task, pose: Pose, unit: float, init: Floats | None) -> Course:
    def partners(side: Pose, g: Floats, rows: Indices) -> Indices:
        pointers, columns, _ = _listed(side, np.rint(g / unit), rows, 0)
        return columns[pointers[:-1]]

    for blurred, _ in entropic_start.potentials(task.at(ETA * unit), _tol(pose)):
        yield Standing(blurred[0], Pairs.none())
    start = blurred[0] / unit - ETA * np.log(pose.b)
    if init is not None:
        start = max(start, init / unit, key=lambda g: pose.a @ _minima(pose, g) + pose.b @ g)
    ascent = _Ascent(pose, start)
    while not ascent.round():
        yield Standing(unit * ascent.g, ascent.plan(as_vertex=False))
    plan = vertex.tidied(pose, ascent.plan(as_vertex=True))
    return vertex.with_every_point(pose, Standing(unit * ascent.g, plan), partners)
