"""What a run leaves where no copy of the solver helps: on its class, in a module or a closure."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers.isolation.reachable import Found, Search

_left: set[Found] = set()  # by any run in this process


def of_its_size(found: Iterable[Found], problem: Problem) -> list[str]:
    """The names of those that could be potentials, plans or kernels of this problem."""
    whole = formulation_of(problem)
    shapes = whole.geometry.shape, whole.reduced.geometry.shape
    sizes = {size for n, k in shapes for size in (n, k, n + k) if size > 1}
    return sorted({x.name for x in found if any(x.size % size == 0 for size in sizes)})


def _shared(solver: Any, problem: Problem) -> set[Found]:
    return Search(solver).arrays([("the problem", vars(problem))])


@contextmanager
def noted(solver: Any, problem: Problem) -> Iterator[None]:
    """Around any call of the solver's own code."""
    before = _shared(solver, problem)
    try:
        yield
    finally:
        _left.update(_shared(solver, problem) - before)


def complaint(solver: Any, problem: Problem) -> str | None:
    """Says so if the solver would start this problem with an earlier call's work."""
    if not (_left and (names := of_its_size(_shared(solver, problem) & _left, problem))):
        return None
    return (
        f"it keeps an earlier call's arrays in {', '.join(names)}, "
        "and every run must start afresh: hold them in local variables"
    )
