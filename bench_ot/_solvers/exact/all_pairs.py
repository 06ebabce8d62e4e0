"""A small transport problem, by a simplex on all of its pairs that runs in one kernel."""

from bench_ot._kernels.small.batch import Batch, Keep
from bench_ot._solvers.core import small
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact.course import Standing
from bench_ot._support import deadline


def optimum(task: Task) -> Standing | None:
    """None if the problem is large, or if the kernel cannot prove its answer."""
    entries = small.entries_of(task.formulation, task.geometry, task.n, task.k)
    if entries is None or task.beta is None:
        return None
    batch, meter = Batch(), task.meter
    batch.add(entries, task.mu[0], task.beta, 0.0, (0.0, 0.0))
    batch.run(0.0, None, meter.max_passes - meter.passes, Keep.POTENTIALS, 1, deadline.poll)
    meter.charge(float(batch.verdicts[0, small.PASSES]))
    if not batch.verdicts[0, small.IS_MET]:
        return None
    details = small.Details.of(batch.details[: batch.starts[1]], task.n, task.k)
    return Standing(details.g, details.vertex())
