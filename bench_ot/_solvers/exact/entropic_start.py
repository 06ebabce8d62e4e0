"""A rough entropic solution, which is cheap and shows the few pairs that can carry mass."""

from collections.abc import Iterator

from bench_ot._solvers.auto.auto import Auto
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

PASSES = 400  # at most


def potentials(task: Task, tol: float) -> Iterator[tuple[Floats, float]]:
    """Yields the potentials and their residual after each step of `auto` at the task's eta."""
    last = task.meter.passes + PASSES
    for iterate in Auto().without_sampling(task):
        assert iterate.potentials is not None
        yield iterate.potentials, iterate.estimate or 0.0
        if (iterate.estimate or 0.0) < tol or task.meter.passes > last:
            return
