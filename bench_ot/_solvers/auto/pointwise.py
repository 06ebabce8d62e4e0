"""Newton's method on the Sinkhorn step itself, until every point's marginal is right.

The dual cannot see a light point, so it is no safeguard for one. Instead each potential has a
trust radius of its own, which grows while it keeps its direction and shrinks when it turns.
"""

import math
from collections.abc import Generator, Iterator

import numpy as np

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import eta_scaling, policy
from bench_ot._solvers.auto.clipping import without_constants
from bench_ot._solvers.auto.jacobian import LINEAR, Eliminated, Jacobian, MatrixFree
from bench_ot._solvers.auto.safeguard import sinkhorn_step
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats, Mask

AT_FLOOR, NEAR_FLOOR = 4.0, 100.0  # multiples of the step's rounding
LEAST_DAMPING = 2e-15  # less could round away, and leave the system singular


def _next_radius(radius: Floats, move: Floats, last: Floats) -> Floats:
    shorter = np.maximum(np.minimum(radius, 2 * np.abs(last)) / 3, policy.POINT_LEAST_RADIUS)
    longer = np.where(np.abs(move) > 0.3 * radius, 2 * radius, radius)
    return np.where((move * last < 0) & (np.abs(last) > LINEAR), shorter, longer)


def _dual_rounding(state: Sweep) -> float:
    return 1e-13 * (1 + float(np.abs(state.v * state.target).sum()))


def _moved(task: Task, state: Sweep, move: Floats, is_off: Mask) -> tuple[Sweep, Floats]:
    """Backtracks while the dual falls, or while the move overshoots at the points that are off."""

    def slope(at: Sweep) -> float:
        return float(task.weights @ ((at.wanted_q - at.q) * move).sum(axis=1, where=is_off))

    rounding = _dual_rounding(state)
    for _ in range(policy.POINT_BACKTRACKS):
        ahead = task.sweep(task.centre(without_constants(task, state.v + move, state.target)))
        trial = sinkhorn_step(task, ahead)
        gain = trial.dual - state.dual
        if gain > rounding or (gain > -rounding and slope(ahead) >= -abs(slope(state))):
            break
        move = move / 4
    return trial, move


class Pointwise:
    """Its systems are solved by elimination if they are small, or once GMRES has failed on one."""

    def __init__(self, task: Task) -> None:
        self._task, eliminates = task, policy.eliminates(task.formulation.reduced)
        self._kind: type[Jacobian] = Eliminated if eliminates else MatrixFree

    def _newton(self, task: Task, start: Sweep) -> Iterator[tuple[Sweep, float]]:
        """Each state, with the length of the move that led to it. It ends at the floor."""
        state, length, excess = sinkhorn_step(task, start), math.nan, math.inf
        radius, last = np.full(state.v.shape, policy.POINT_FIRST_RADIUS), np.zeros(state.v.shape)
        while True:
            yield state, length
            system, sizes = self._kind(task, state), np.abs(state.step)
            before, excess = excess, (sizes / system.noise).max()
            if excess <= AT_FLOOR or (0.7 * before <= excess <= NEAR_FLOOR and length < LINEAR):
                return
            # With this damping, a disconnected point moves by its radius.
            damping = np.maximum(sizes, AT_FLOOR * system.noise) / radius + LEAST_DAMPING
            step = np.where(sizes > system.noise, state.step, 0.0)
            move, self._kind = system.solve(step[..., None], damping), system.next_choice()
            length = float(np.abs(move).max())
            state, taken = _moved(task, state, move[..., 0], sizes > NEAR_FLOOR * system.noise)
            if np.abs(taken).max() < length:
                radius = np.minimum(radius, max(2 * np.abs(taken).max(), policy.POINT_LEAST_RADIUS))
            radius, last = _next_radius(radius, taken, last), taken

    def _solved_stage(self, task: Task, start: Sweep) -> Sweep:
        for count, (state, length) in enumerate(self._newton(task, start)):
            if length < LINEAR or count == policy.STAGE_STEPS:
                return state
        return state

    def _from_a_large_eta(self) -> Sweep:
        task = self._task
        continuation = eta_scaling.Continuation(np.zeros(task.v0.shape))
        for easier in map(task.at, policy.restart_etas(task)):
            continuation.record(easier, self._solved_stage(easier, continuation.start(easier)))
        return continuation.start(task)

    def steps(self, start: Sweep) -> Generator[Sweep, None, bool]:
        """Returns whether the last state is at the floor."""
        for count, (state, length) in enumerate(self._newton(self._task, start)):
            yield state
            if count == policy.POINT_DIRECT_STEPS or length > policy.POINT_FAR:
                break
        else:
            return True
        highest, idle = -math.inf, 0
        for state, _ in self._newton(self._task, self._from_a_large_eta()):
            yield state
            idle = 0 if state.dual > highest + _dual_rounding(state) else idle + 1
            if idle == policy.POINT_IDLE_STEPS:
                return False
            highest = max(highest, state.dual)
        return True
