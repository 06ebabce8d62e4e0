"""Keeps extrapolated potentials where a solution can lie.

Neither the dual nor the residual sees a constant added to an input's potentials, or a column of
next to no mass. An extrapolation can push both so far that no digits are left.
"""

import numpy as np

from bench_ot._problems.balanced import Balanced
from bench_ot._problems.masses import LOG_MASS_RANGE
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


def levelled(task: Task, v: Floats, masses: Floats) -> Floats:
    """Without each input's free constant."""
    if not (isinstance(task.formulation, SemiDual) and task.formulation.has_free_constants):
        return v
    return v - ((v * masses).sum(axis=1) / masses.sum(axis=-1))[:, None]


def within_reach(task: Task, v: Floats, point: Sweep) -> Floats:
    """`v` is proposed from `point`."""
    geometry, largest = task.geometry, max(v.max(), -v.min())
    # The cost's range may take a pass to find, and a usual row's is less.
    if largest <= geometry.typical_spread / task.eta + LOG_MASS_RANGE:
        return v
    v = levelled(task, v, point.target)
    if np.abs(v).max() <= 2 * geometry.typical_spread / task.eta + LOG_MASS_RANGE:
        return v
    reach = 2 * np.ptp(geometry.loose_range) / task.eta + LOG_MASS_RANGE
    if geometry.forbids or not isinstance(task.formulation, Balanced):  # only the move is bounded
        start = levelled(task, point.v, point.target)
        return task.centre(v.clip(start - reach, start + reach))
    return task.centre(v.clip(-reach, reach))
