"""Detects arrays that a run leaves where copying the solver misses them, such as in a module."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers.isolation.reachable import Found, Search

_kept: set[Found] = set()  # by any run in this process


def of_its_size(found: Iterable[Found], problem: Problem) -> list[str]:
    """Names the arrays whose size could be that of this problem's potentials, plans or kernel."""
    formulation = formulation_of(problem)
    shapes = formulation.geometry.shape, formulation.reduced.geometry.shape
    sizes = {size for n, k in shapes for size in (n, k, n + k) if size > 1}
    return sorted({x.name for x in found if any(x.size % size == 0 for size in sizes)})


def _shared(solver: Any, problem: Problem) -> set[Found]:
    return Search(solver).arrays([("the problem", vars(problem))])


@contextmanager
def noted(solver: Any, problem: Problem) -> Iterator[None]:
    """Records the arrays left behind by the solver's code that runs inside the block."""
    before = _shared(solver, problem)
    try:
        yield
    finally:
        _kept.update(_shared(solver, problem) - before)


def complaint(solver: Any, problem: Problem) -> str | None:
    """Gives a message if the solver would start this problem with an earlier call's arrays."""
    if not (_kept and (names := of_its_size(_shared(solver, problem) & _kept, problem))):
        return None
    return (
        f"it keeps an earlier call's arrays in {', '.join(names)}, "
        "and every run must start afresh: hold them in local variables"
    )
