"""Helpers for the libraries that work on a cost matrix."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeGuard

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.computed import Stored
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.metrics import NamedNorm
from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.core.needs import Condition, room_for_arrays
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


def is_built_by_each_run(geometry: Geometry) -> TypeGuard[CloudGeometry]:
    return isinstance(geometry, CloudGeometry) and not geometry.keeps_matrix


def cost_builder(task: Task) -> Callable[[], Floats]:
    """Returns a function for the matrix. Building it is timed unless our solvers find it stored."""
    geometry = task.geometry
    if isinstance(geometry, DenseGeometry | CloudGeometry | Stored) and not is_built_by_each_run(
        geometry
    ):
        given = geometry.matrix()
        return lambda: given
    return geometry.matrix


def pots_cost_builder(ot: Any, task: Task) -> Callable[[], Floats]:
    geometry = task.geometry
    if not is_built_by_each_run(geometry):
        return cost_builder(task)
    x, y, norm = geometry.sources, geometry.targets, geometry.metric
    if isinstance(norm, NamedNorm):
        return lambda: ot.dist(x, y, metric=norm.name)
    return cost_builder(task)  # POT has no other, so it gets our compiled loops


def two_points_a_side(library: str) -> Condition:
    def condition(formulation: Formulation) -> str | None:
        if min(formulation.reduced.geometry.shape) < 2:
            return f"{library} needs at least two points a side"
        return room_for_arrays(formulation, 6)

    return condition


@contextmanager
def torch_threads(threads: int) -> Iterator[None]:
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with torch.no_grad():
            yield
    finally:
        torch.set_num_threads(before)
