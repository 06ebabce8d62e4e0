"""A small transport problem, by a method on all of its pairs that runs in one kernel."""

from bench_ot._kernels.small.packed import is_small
from bench_ot._solvers.core import small
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact.transport_lp import PrimalDual


def optimum(task: Task) -> PrimalDual | None:
    """None if the problem is large, or if the kernel cannot prove its answer."""
    if not is_small(task.n, task.k) or (batch := small.of_reduced(task.formulation, 0.0)) is None:
        return None
    meter = task.meter
    solutions = small.solve(batch, small.Keep.POTENTIALS, meter.max_passes - meter.passes)
    if solutions.stop:
        raise solutions.stop
    meter.charge(solutions.report(0).passes)
    if solutions.endings[0] != small.Ending.SOLVED:
        return None
    details = solutions.details(0, task.n, task.k)
    return PrimalDual(details.g, details.exact_plans())
