"""A small transport problem's steps, taken in one kernel. `solve` skips even the looks between."""

import math
from collections.abc import Generator

from bench_ot._kernels.batch import Steps
from bench_ot._solvers.core import small
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task

WORTH_KEEPING = 1e-6  # further off, mass may be stuck on the wrong side of a gap


def iterates(task: Task) -> Generator[Iterate, None, Task]:
    """Until the kernel is stuck. Returns the task to go on with."""
    entries = small.entries_of(task.formulation, task.geometry, task.n, task.k)
    if entries is None or task.beta is None or task.log_beta is None:
        return task
    start = task.eta * (task.v0[0] - task.log_beta) if task.is_warm else None
    softness, meter = small.softness_of(task.formulation, task.eta), task.meter
    steps = Steps(entries, task.mu[0], task.beta, task.eta, softness, start)
    lowest = WORTH_KEEPING
    while not steps.is_stuck:
        meter.charge(1)
        residual, passes = steps.advance(1 + max(meter.max_passes - meter.passes, 0.0))
        meter.charge(passes - 1)
        potentials = steps.potentials[None]
        if residual < lowest:
            best, lowest = potentials, residual
        if not steps.is_stuck or residual < math.inf:
            yield Iterate(potentials=potentials, estimate=residual)
    return task.starting_at(best) if lowest < WORTH_KEEPING else task
