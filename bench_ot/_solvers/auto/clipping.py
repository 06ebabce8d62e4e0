"""Clips extrapolated potentials to the range in which a solution lies.

Neither the dual nor the residual sees a constant added to an input's potentials, or a column of
next to no mass. An extrapolation can push both so far that no digits are left. That happens
when Anderson mixing runs without eta-scaling.
"""

import numpy as np

from bench_ot._problems.balanced import Balanced
from bench_ot._problems.masses import LOG_MASS_RANGE
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


def without_constants(task: Task, v: Floats, masses: Floats) -> Floats:
    """Subtracts each input's mean, if the dual does not see that constant."""
    if not (isinstance(task.formulation, SemiDual) and task.formulation.has_free_constants):
        return v
    return v - ((v * masses).sum(axis=1) / masses.sum(axis=-1))[:, None]


def clipped(task: Task, v: Floats, state: Sweep) -> Floats:
    """Clips potentials that are proposed from `state`."""
    geometry, largest = task.geometry, max(v.max(), -v.min())
    # The cost's range may take a pass to find, and a usual row's is less.
    if largest <= geometry.typical_spread / task.eta + LOG_MASS_RANGE:
        return v
    v = without_constants(task, v, state.target)
    if np.abs(v).max() <= 2 * geometry.typical_spread / task.eta + LOG_MASS_RANGE:
        return v
    bound = 2 * np.ptp(geometry.loose_range) / task.eta + LOG_MASS_RANGE
    if geometry.forbids or not isinstance(task.formulation, Balanced):  # only the move is bounded
        start = without_constants(task, state.v, state.target)
        return task.centre(v.clip(start - bound, start + bound))
    return task.centre(v.clip(-bound, bound))
