"""Newton's method on the plain step itself, until every point has its own mass right.

The dual cannot see a light point, so it is no safeguard for one. Instead each potential has a
trust radius of its own, which grows while it keeps its direction and shrinks when it turns.
"""

import math
from collections.abc import Generator, Iterator

import numpy as np

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import eta_scaling, jacobian
from bench_ot._solvers.auto.jacobian import LINEAR
from bench_ot._solvers.auto.reach import levelled
from bench_ot._solvers.auto.safeguard import plain_step
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats, Mask

FIRST_RADIUS, LEAST_RADIUS = 4.0, 0.5
AT_FLOOR, NEAR_FLOOR = 4.0, 100.0  # times the step's rounding
FIRST_ETA = 0.1  # of the cost's range
FAR = 200.0  # after a longer move, it is quicker to come down from a large eta
DIRECT_STEPS, STAGE_STEPS, LAST_STEPS = 60, 200, 400
BACKTRACKS = 6
LEAST_DAMPING = 2e-15  # less could round away, and leave the system singular


def _next_radius(radius: Floats, move: Floats, last: Floats) -> Floats:
    shorter = np.maximum(np.minimum(radius, 2 * np.abs(last)) / 3, LEAST_RADIUS)
    longer = np.where(np.abs(move) > 0.3 * radius, 2 * radius, radius)
    return np.where((move * last < 0) & (np.abs(last) > LINEAR), shorter, longer)


def _rounding(point: Sweep) -> float:
    """Of the dual value."""
    return 1e-13 * (1 + float(np.abs(point.v * point.target).sum()))


def _moved(task: Task, point: Sweep, move: Floats, is_off: Mask) -> tuple[Sweep, Floats]:
    """The move is shortened while the heaviest points that are off lose by it."""

    def slope(at: Sweep) -> float:
        return float(task.weights @ ((at.goals - at.q) * move).sum(axis=1, where=is_off))

    rounding = _rounding(point)
    for _ in range(BACKTRACKS):
        ahead = task.sweep(task.centre(levelled(task, point.v + move, point.target)))
        trial = plain_step(task, ahead)
        gain = trial.dual - point.dual
        if gain > rounding or (gain > -rounding and slope(ahead) >= -abs(slope(point))):
            break
        move = move / 4
    return trial, move


class Pointwise:
    """Its systems are solved by elimination if they are small, or once GMRES has failed on one."""

    def __init__(self, task: Task) -> None:
        self._task, self._kind = task, jacobian.first_choice(task.formulation.reduced)

    def _newton(self, task: Task, start: Sweep) -> Iterator[tuple[Sweep, float]]:
        """Each point, with the length of the move that led to it. It ends at the floor."""
        point, length, excess = plain_step(task, start), math.nan, math.inf
        radius, last = np.full(point.v.shape, FIRST_RADIUS), np.zeros(point.v.shape)
        while True:
            yield point, length
            system, sizes = self._kind(task, point), np.abs(point.step)
            before, excess = excess, (sizes / system.noise).max()
            if excess <= AT_FLOOR or (0.7 * before <= excess <= NEAR_FLOOR and length < LINEAR):
                return
            # Points with no link to the others then move by their radius.
            damping = np.maximum(sizes, AT_FLOOR * system.noise) / radius + LEAST_DAMPING
            step = np.where(sizes > system.noise, point.step, 0.0)
            move, self._kind = system.solve(step[..., None], damping), system.next_choice()
            length = float(np.abs(move).max())
            point, taken = _moved(task, point, move[..., 0], sizes > NEAR_FLOOR * system.noise)
            if np.abs(taken).max() < length:
                radius = np.maximum(np.minimum(radius, 2 * np.abs(taken).max()), LEAST_RADIUS)
            radius, last = _next_radius(radius, taken, last), taken

    def _settled(self, task: Task, start: Sweep) -> Sweep:
        for count, (point, length) in enumerate(self._newton(task, start)):
            if length < LINEAR or count == STAGE_STEPS:
                return point
        return point

    def _from_a_large_eta(self) -> Sweep:
        task, (low, high) = self._task, self._task.geometry.loose_range
        continuation = eta_scaling.Continuation(np.zeros(task.v0.shape))
        for easier in map(task.at, eta_scaling.larger_etas(task, FIRST_ETA * (high - low))):
            continuation.record(easier, self._settled(easier, continuation.start(easier, False)))
        return continuation.start(task, False)

    def steps(self, start: Sweep) -> Generator[Sweep, None, bool]:
        """Returns whether the last point is at the floor."""
        for count, (point, length) in enumerate(self._newton(self._task, start)):
            yield point
            if count == DIRECT_STEPS or length > FAR:
                break
        else:
            return True
        highest, idle = -math.inf, 0
        for point, _ in self._newton(self._task, self._from_a_large_eta()):
            yield point
            idle = 0 if point.dual > highest + _rounding(point) else idle + 1
            if idle == LAST_STEPS:
                return False
            highest = max(highest, point.dual)
        return True
