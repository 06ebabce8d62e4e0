"""A small transport problem's steps, taken in one kernel. `solve` skips even the looks between."""

import math
from collections.abc import Generator

from bench_ot._kernels.small.batch import Steps
from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.core import small
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

WORTH_KEEPING = 1e-6  # further off, mass may be stuck on the wrong side of a gap


def _steps(formulation: Formulation, eta: float, v: Floats | None) -> Steps | None:
    own = formulation.reduced
    entries = small.entries_of(formulation, own.geometry, own.n, own.k)
    if entries is None or own.beta is None or own.log_beta is None:
        return None
    start = None if v is None else eta * (v[0] - own.log_beta)
    return Steps(entries, own.mu[0], own.beta, eta, small.softness_of(formulation, eta), start)


def potential_error(formulation: Formulation, eta: float, v: Floats) -> float | None:
    """A bound by the kernel's elimination, if the problem is one for it."""
    steps = _steps(formulation, eta, v)
    return steps.potential_error() if steps and steps.advance(1)[0] < math.inf else None


def iterates(task: Task) -> Generator[Iterate, None, Task]:
    """Until the kernel is stuck. Returns the task to go on with."""
    if (steps := _steps(task.formulation, task.eta, task.v0 if task.is_warm else None)) is None:
        return task
    lowest, meter = WORTH_KEEPING, task.meter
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
