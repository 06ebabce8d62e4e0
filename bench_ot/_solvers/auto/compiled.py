"""`auto` on a small or medium transport problem, where one kernel takes all the steps."""

import math
from collections.abc import Generator

from bench_ot._kernels.core.constants import SINGLE_ERROR
from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.auto.policy import KERNEL_POLICY, WARM_ENOUGH
from bench_ot._solvers.core import small
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


def potential_error(formulation: Formulation, eta: float, v: Floats) -> float | None:
    """A bound on the error of v from the kernel's Newton system, if the problem is small."""
    stepper = small.stepper(formulation, eta, v, KERNEL_POLICY)
    return stepper.potential_error() if stepper and stepper.advance(1)[0] < math.inf else None


def iterates(task: Task) -> Generator[Iterate, None, Task]:
    """The kernel's iterates, until it is stuck. Returns the task to go on with."""
    start = task.v0 if task.is_warm else None
    lowest, meter = WARM_ENOUGH, task.meter
    may_round = task.operator.factory.rounding >= SINGLE_ERROR  # as a medium problem's kernel does
    left = meter.max_passes - meter.passes if may_round else 0.0
    if (stepper := small.stepper(task.formulation, task.eta, start, KERNEL_POLICY, left)) is None:
        return task
    while not stepper.is_stuck:
        meter.charge(1)
        residual, passes = stepper.advance(1 + max(meter.max_passes - meter.passes, 0.0))
        meter.charge(passes - 1)
        potentials = stepper.potentials[None]
        if residual < lowest:
            best, lowest = potentials, residual
        if not stepper.is_stuck or residual < math.inf:
            yield Iterate(potentials=potentials, estimate=residual)
    return task.starting_at(best) if lowest < WARM_ENOUGH else task
