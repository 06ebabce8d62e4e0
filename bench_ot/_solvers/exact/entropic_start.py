"""A rough entropic solution, which costs next to nothing and shows the few pairs that matter."""

from collections.abc import Iterator

from bench_ot._solvers.auto.auto import Auto
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

PASSES = 400  # at most


def potentials(task: Task, tol: float) -> Iterator[tuple[Floats, float]]:
    """At the task's eta, after each step, with their residual."""
    last = task.meter.passes + PASSES
    for iterate in Auto().without_sampling(task):
        assert iterate.potentials is not None
        yield iterate.potentials, iterate.estimate or 0.0
        if (iterate.estimate or 0.0) < tol or task.meter.passes > last:
            return
