"""A small transport problem, by a simplex on all of its pairs that runs in one kernel."""

from bench_ot._solvers.core import small
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact.course import Standing


def optimum(task: Task) -> Standing | None:
    """None if the problem is large, or if the kernel cannot prove its answer."""
    entries = small.entries_of(task.formulation, task.geometry, task.n, task.k)
    if entries is None or task.beta is None:
        return None
    batch, meter = small.Batch(), task.meter
    batch.add(entries, task.mu[0], task.beta, 0.0, (0.0, 0.0))
    solutions = small.solve(batch, small.Keep.POTENTIALS, meter.max_passes - meter.passes)
    if solutions.stop:
        raise solutions.stop
    meter.charge(solutions.report(0).passes)
    if solutions.endings[0] != small.Ending.SOLVED:
        return None
    details = solutions.details(0, task.n, task.k)
    return Standing(details.g, details.exact_plans())
