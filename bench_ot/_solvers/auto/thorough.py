"""Newton's method made sure rather than quick, for when the quick steps are stuck.

At a small eta the dual is nearly piecewise linear. So a step may be long, if it is trusted, and its
system must see the faintest links. It is taken in the row potentials, and the columns follow by an
exact step: a column without mass has no curvature, and would else be left where it steals mass.
"""

from collections.abc import Iterator

import numpy as np

from bench_ot._problems.masses import LOG_MASS_RANGE
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto.hessian import NewtonSystem
from bench_ot._solvers.auto.reach import levelled
from bench_ot._solvers.auto.safeguard import is_safe, plain_step
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

THRESHOLD = 1e-9  # of a row's mass
ROW_ENTRIES = 300
LEAST_DAMPING = 1e-4
# Elimination fills the matrix in, so it is for few unknowns, and few entries for each.
ELIMINATED_UNKNOWNS, ELIMINATED_ENTRIES = 2500, 8
CG_TOLERANCE = 1e-3
FIRST_RADIUS, LEAST_RADIUS = 10.0, 3.0
BACKTRACKS = 8


def unknowns(task: Task) -> int:
    return task.m * (task.n + task.k) + task.k


def is_small(task: Task) -> bool:
    return unknowns(task) <= ELIMINATED_UNKNOWNS


def _row_direction(task: Task, point: Sweep, radius: float) -> tuple[Floats, float] | None:
    """Newton's step in u, and its length among the rows that the residual can see."""
    response = task.row_wise.response(point)
    # A light input may be far worse off than the residual says, and would set everyone's length.
    errors = np.abs(point.q - response.goal).sum(axis=1, keepdims=True)
    damping = max(0.1 / radius, LEAST_DAMPING) * np.maximum(errors / (point.residual or 1.0), 1.0)
    system = NewtonSystem.at(task, point, THRESHOLD, ROW_ENTRIES, damping)
    if system is None:
        return None
    if is_small(task) and len(system.plan[2]) <= ELIMINATED_ENTRIES * unknowns(task):
        step = system.by_elimination()
    else:
        step = system.by_conjugate_gradients(CG_TOLERANCE)
    direction = levelled(task, system.row_changes(system.constrained(step)), response.rows)
    is_seen = task.weights[:, None] * response.rows > 0.1 * point.residual / task.n
    length = float(np.abs(direction[is_seen]).max(initial=1.0))
    return direction.clip(-length, length), length


def steps(task: Task, point: Sweep) -> Iterator[Sweep]:
    """Ends if the plans have too many large entries."""
    radius, (low, high) = FIRST_RADIUS, task.geometry.loose_range
    longest = (high - low) / task.eta + LOG_MASS_RANGE
    while True:
        yield point
        is_seen = point.q + point.target > 1e-3 * point.residual
        if np.abs(point.step[is_seen]).max(initial=0.0) > 1:
            point = plain_step(task, point)
        if (found := _row_direction(task, point, radius)) is None:
            return
        (direction, length), u = found, task.row_potentials(point)
        for backtracks in range(BACKTRACKS):
            reach = min(radius, length) / 4**backtracks
            log_columns = task.column_lse(u + reach / length * direction)
            trial = task.sweep(task.row_wise.best_columns(log_columns, task.eta))
            if is_safe(trial, point):
                if backtracks or radius < length:
                    radius = min(max(LEAST_RADIUS, reach * (1.5 if backtracks else 4.0)), longest)
                point = trial
                break
        else:
            point, radius = plain_step(task, point), FIRST_RADIUS
