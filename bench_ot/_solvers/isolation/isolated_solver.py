"""The solver of one run. A built-in one is frozen and trusted; a user's is copied and checked."""

import inspect
import itertools
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bench_ot._geometry.matrices.sparse import is_sparse
from bench_ot._plans.mean import GibbsMean
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.isolation import carry_over, copies
from bench_ot._solvers.isolation.reachable import Search
from bench_ot._support.pairs import Pairs

EAGER = frozenset({np.ndarray, np.float64, float, type(None), GibbsMean, Pairs})


class UnfairRun(Exception):
    pass


def _array(part: Any) -> Any:
    if type(part) in EAGER or is_sparse(part):
        return part
    return list(map(_array, part)) if isinstance(part, list | tuple) else np.asarray(part)


def _evaluated(iterate: Any) -> Any:
    """Waits for lazy arrays such as JAX's, so that their work counts in the solver's time."""
    is_eager = type(iterate) is Iterate and EAGER.issuperset(map(type, vars(iterate).values()))
    if is_eager or not isinstance(iterate, Iterate):
        return iterate
    parts = {name: getattr(iterate, name) for name in Iterate.__dataclass_fields__}
    estimate = None if (given := parts.pop("estimate")) is None else float(given)
    return Iterate(estimate=estimate, **{name: _array(part) for name, part in parts.items()})


class _Copy:
    """One run of a user's solver."""

    def __init__(self, solver: Any) -> None:
        self.solver, self.latest = copies.fresh(solver), None

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        steps = iter(self.solver.start(task, rng))
        try:
            for iterate in steps:
                self.latest = iterate = _evaluated(iterate)
                yield iterate
        finally:
            getattr(steps, "close", lambda: None)()

    def run(self, task: Task, rng: np.random.Generator, iterations: int) -> Any:
        self.latest = _evaluated(self.solver.run(task, rng, iterations))
        return self.latest


class IsolatedSolver:
    def __init__(self, solver: Any, problem: Problem, *, comparing: bool) -> None:
        self._solver, self._problem, self._comparing = solver, problem, comparing
        self.is_users = not isinstance(solver, BuiltIn)
        self._copy: _Copy | None = None

    @property
    def latest(self) -> Iterate | None:
        """The last answer of a user's solver."""
        return self._copy.latest if self._copy else None

    @contextmanager
    def fresh(self) -> Iterator[Any]:
        """Gives the object on which to call `start` or `run`, once."""
        if not self.is_users:
            yield self._solver
            return
        if self._comparing and (complaint := carry_over.complaint(self._solver, self._problem)):
            raise UnfairRun(complaint)
        with carry_over.noted(self._solver, self._problem):
            self._copy = _Copy(self._solver)
            yield self._copy

    def watch(self) -> Callable[[], list[str]] | None:
        """Call this as an untimed block begins. The result lists the arrays made since then."""
        if self._copy is None:
            return None
        stack = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
        entries = _Copy.start.__code__, _Copy.run.__code__
        frames = list(itertools.takewhile(lambda frame: frame.f_code not in entries, stack))
        search, given = Search(self._copy.solver), formulation_of(self._problem).reduced
        masses = [("masses", [given.mu, *given.mu, given.beta, given.weights])]
        known = {found.digest for found in search.arrays(masses, frames)}

        def made() -> list[str]:
            new = [x for x in search.arrays((), frames) if x.digest not in known]
            return carry_over.of_its_size(new, self._problem)

        return made
