"""`auto` on a small transport problem, where one kernel takes all the steps."""

import math
from collections.abc import Generator
from typing import NamedTuple

from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.core import small
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


class KernelPolicy(NamedTuple):
    """`auto`'s thresholds in the small kernel, whose steps take microseconds."""

    # Eta-scaling starts at this share of a row's median cost above its least. Above it, Sinkhorn
    # steps are quick. Each stage divides eta by the factor, and ends at a rough residual, since
    # it only has to give the next one its start.
    first_eta: float = 0.1
    eta_factor: float = 4.0
    stage_tol: float = 0.003
    # A warm start with a larger residual has half its mass misplaced, so eta-scaling replaces it.
    warm_enough: float = 0.5
    # Anderson mixes this many steps. Eight, the most, fill one block of the vector code.
    anderson_depth: int = 8
    # A rejected step still shows the curvature, unless its residual is this many times worse.
    second_chance: float = 10.0
    # Newton's steps start after this many cheap steps in a stage, plus about as many as a few of
    # its own would cost, and only below a residual at which its quadratic model is of use.
    newton_after: int = 4
    newton_below: float = 0.3
    # The damping starts at this multiple of the residual, so steps are full near the optimum.
    first_damping: float = 0.1
    # No potential moves by more than this many eta, since a nearly empty column asks for far more.
    longest_step: float = 100.0
    # Newton's system leaves out the links below this share of the damping, which outweighs them.
    weak_link: float = 0.01
    # A rejected Newton step is tried at this many lengths, and then a Sinkhorn step is taken.
    backtracks: int = 3
    # After so many steps that fail to halve the residual, beyond Newton's wait, it is stuck.
    patience: int = 40
    # Symmetric steps are fast where they apply, so few slow ones show that they do not.
    symmetric_patience: int = 4


KERNEL_POLICY = small.Policy(**KernelPolicy()._asdict())
WORTH_KEEPING = KernelPolicy().warm_enough  # the residual up to which a stuck run is continued


def potential_error(formulation: Formulation, eta: float, v: Floats) -> float | None:
    """A bound on the error of v from the kernel's Newton system, if the problem is small."""
    stepper = small.stepper(formulation, eta, v, KERNEL_POLICY)
    return stepper.potential_error() if stepper and stepper.advance(1)[0] < math.inf else None


def iterates(task: Task) -> Generator[Iterate, None, Task]:
    """The kernel's iterates, until it is stuck. Returns the task to go on with."""
    start = task.v0 if task.is_warm else None
    if (stepper := small.stepper(task.formulation, task.eta, start, KERNEL_POLICY)) is None:
        return task
    lowest, meter = WORTH_KEEPING, task.meter
    while not stepper.is_stuck:
        meter.charge(1)
        residual, passes = stepper.advance(1 + max(meter.max_passes - meter.passes, 0.0))
        meter.charge(passes - 1)
        potentials = stepper.potentials[None]
        if residual < lowest:
            best, lowest = potentials, residual
        if not stepper.is_stuck or residual < math.inf:
            yield Iterate(potentials=potentials, estimate=residual)
    return task.starting_at(best) if lowest < WORTH_KEEPING else task
