"""Trust-region Newton steps, for when the safeguarded steps are stuck.

At a small eta the dual is nearly piecewise linear, so a step may have to be long. It is taken in
the row potentials, and the columns follow by a soft c-transform. A column without mass has no
curvature, so a step in v would leave it where it takes mass from others.
"""

from collections.abc import Iterator

import numpy as np

from bench_ot._problems.masses import LOG_MASS_RANGE
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.clipping import without_constants
from bench_ot._solvers.auto.hessian import NewtonSystem
from bench_ot._solvers.auto.safeguard import is_safe, sinkhorn_step
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


def _row_direction(task: Task, state: Sweep, radius: float) -> tuple[Floats, float] | None:
    """Newton's step in u, and its length among the rows that the residual can see."""
    linear = task.semi_dual.linearised(state)
    # A light input may be far worse off than the residual says, and would set everyone's length.
    errors = np.abs(state.q - linear.next_q).sum(axis=1, keepdims=True)
    excess = np.maximum(errors / (state.residual or 1.0), 1.0)
    damping = max(0.1 / radius, policy.LEAST_DAMPING) * excess
    system = NewtonSystem.at(task, state, policy.TRUST_THRESHOLD, policy.TRUST_ROW_ENTRIES, damping)
    if system is None:
        return None
    step = system.constrained(system.solve(policy.TRUST_CG_TOL))
    direction = without_constants(task, system.row_changes(step), linear.rows)
    is_seen = task.weights[:, None] * linear.rows > 0.1 * state.residual / task.n
    length = float(np.abs(direction[is_seen]).max(initial=1.0))
    return direction.clip(-length, length), length


def steps(task: Task, state: Sweep) -> Iterator[Sweep]:
    """Ends if the plans have too many large entries."""
    radius, (low, high) = policy.TRUST_FIRST_RADIUS, task.geometry.loose_range
    longest = (high - low) / task.eta + LOG_MASS_RANGE
    while True:
        yield state
        if (found := _row_direction(task, state, radius)) is None:
            return
        (direction, length), u = found, task.row_potentials(state)
        for backtracks in range(policy.TRUST_BACKTRACKS):
            distance = min(radius, length) / policy.SHRINK**backtracks
            log_columns = task.column_lse(u + distance / length * direction)
            trial = task.sweep(task.semi_dual.best_columns(log_columns, task.eta))
            if is_safe(trial, state):
                if backtracks or radius < length:
                    growth = 1.5 if backtracks else 4.0
                    radius = min(max(policy.TRUST_LEAST_RADIUS, growth * distance), longest)
                state = trial
                break
        else:
            state, radius = sinkhorn_step(task, state), policy.TRUST_FIRST_RADIUS
