"""Many problems in one call."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

from bench_ot._api.comparison import checked_problem
from bench_ot._api.result import ConvergenceWarning, Result
from bench_ot._batch import many, pairs, spreading
from bench_ot._batch.matrix import Work, gathered
from bench_ot._engine.contest import Settings
from bench_ot._engine.goal import Goal
from bench_ot._problems.formulation import checked_eta
from bench_ot._problems.penalties import Penalties
from bench_ot._problems.problem import Problem
from bench_ot._support import deadline, machine
from bench_ot._support.arrays import Floats, number
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.progress import progress_bar


def within(max_seconds: float | None) -> deadline.within:
    """A limit on a whole call, which has none by default."""
    is_free = max_seconds is None or max_seconds == math.inf
    return deadline.within(math.inf if is_free else number(max_seconds, "max_seconds"))


def _checked(problems: Iterable[Problem]) -> list[Problem]:
    if not isinstance(problems, Iterable):
        raise ValueError(f"problems must be a list of problems, not {type(problems).__name__}")
    listed = list(problems)
    for index, problem in enumerate(listed):
        try:
            checked_problem(problem)
        except ValueError as error:
            raise ValueError(f"problem {index}: {error}") from None
    return listed


@ignoring_float_errors
def solve_many(
    problems: Iterable[Problem],
    *,
    tol: float | None = None,
    max_passes: float | None = None,
    max_seconds: float | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> list[Result]:
    """What `solve` gives for each problem. Small transport problems are shared among the threads.

    `max_passes` is for each problem, and `max_seconds` for the whole call. One `ConvergenceWarning`
    names those that did not converge. After Ctrl-C, the unsolved have the status "interrupted".
    """
    listed, settings = _checked(problems), Settings(threads=machine.resolve_threads(threads))
    goals = {exact: Goal.of_residual(exact, tol, max_passes, None) for exact in (False, True)}
    with within(max_seconds), progress_bar(len(listed), progress, "problem") as bar:
        results = list(map(Result, many.solve_all(listed, goals, settings, bar.update)))
    if misses := [(i, result.status) for i, result in enumerate(results) if not result.converged]:
        complaint = pairs.complaint(len(misses), len(results), "problems", misses)
        warnings.warn(complaint, ConvergenceWarning, stacklevel=3)
    return results


@ignoring_float_errors
def distances(
    measures: Any,
    cost: Any,
    *,
    eta: float,
    rho: Any = None,
    others: Any = None,
    divergence: bool = False,
    tol: float | None = None,
    max_passes: float | None = None,
    max_seconds: float | None = None,
    threads: int | None = None,
    progress: bool = True,
    client: Any = None,
) -> Floats:
    """The transport cost <C, X> from each measure to each of `others`, by default the same.

    measures, others: the rows of an array or of a SciPy sparse matrix, on the cost's points.
        If `cost` is a metric's name, a list of clouds: each its points, or (points, masses).
        Without `rho`, every measure is divided by its total.
    rho: as for `UnbalancedTransport`. Destroyed mass has no transport cost, so prefer divergences.
    divergence: gives Sinkhorn divergences instead, which are 0 from a measure to itself.
    max_passes, max_seconds: for each pair, and for the whole call.
    client: a Dask client, or a scheduler's address. Then `threads` is for each task; 1 by default.

    One `ConvergenceWarning` names the pairs that did not converge.
    """
    limit, eta = within(max_seconds), checked_eta(eta)
    goal = Goal.of_residual(not eta, tol, max_passes, None)
    work = Work.of(
        *gathered(measures, cost, others), eta, Penalties.if_given(rho, eta), bool(divergence), goal
    )
    with limit:
        tally = spreading.complete(work, threads, client, progress)
    if complaint := tally.complaint():
        warnings.warn(complaint, ConvergenceWarning, stacklevel=3)
    return tally.matrix()
