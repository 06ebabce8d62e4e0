"""Many problems in one call."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

from bench_ot._api.result import ConvergenceWarning, Result
from bench_ot._batch import many, pairs, spreading
from bench_ot._batch.matrix import Work, gathered
from bench_ot._engine.goal import Goal
from bench_ot._engine.run import Settings
from bench_ot._geometry.chosen_metric import Period
from bench_ot._problems.formulation import checked_eta
from bench_ot._problems.penalties import Penalties
from bench_ot._problems.problem import Problem, checked_problem
from bench_ot._support import deadline, machine, memory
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
    max_memory: float | str | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> list[Result]:
    """What `solve` gives for each problem. Small transport problems are shared among the threads.

    Parameters
    ----------
    problems : iterable of problems
        Of any kinds and sizes.
    tol, max_passes : float, optional
        As for `solve`, for each problem.
    max_seconds : float, optional
        For the whole call, which has no limit by default.
    max_memory : float or str, optional
        As for `solve`. Large problems are solved one at a time, so each may use all of it.
    threads : int, optional
        As for `solve`.
    progress : bool, default True
        Shows a bar on a terminal.

    Returns
    -------
    list of Result
        In the problems' order. After Ctrl-C, the unsolved have the status "interrupted".

    Raises
    ------
    ValueError
        Before any work, if an item is not a problem.

    Warns
    -----
    ConvergenceWarning
        Once, naming the first that did not converge and counting the rest.

    Examples
    --------
    >>> x = np.arange(4)
    >>> shifts = [bo.Transport(None, None, bo.PointCloud(x, x + s), eta=0) for s in (1, 2, 3)]
    >>> [round(result.transport_cost, 6) for result in bo.solve_many(shifts)]
    [1.0, 4.0, 9.0]
    """
    listed, settings = _checked(problems), Settings(threads=machine.resolve_threads(threads))
    goals = {exact: Goal.of_residual(exact, tol, max_passes, None) for exact in (False, True)}
    with (
        within(max_seconds),
        memory.within(max_memory),
        progress_bar(len(listed), progress, "problem") as bar,
    ):
        outcomes = many.solve_all(listed, goals, settings, bar.update)
    if flagged := [i for i, outcome in enumerate(outcomes) if outcome.needs_a_warning]:
        others = f" (and {len(flagged) - 1:,} more have a message)" * (len(flagged) > 1)
        message = outcomes[flagged[0]].info.message
        warnings.warn(f"problem {flagged[0]}: {message}{others}", stacklevel=3)
    if misses := [(i, each.info.status) for i, each in enumerate(outcomes) if not each.converged]:
        complaint = pairs.complaint(len(misses), len(outcomes), "problems", misses)
        warnings.warn(complaint, ConvergenceWarning, stacklevel=3)
    return list(map(Result, outcomes))


@ignoring_float_errors
def distances(
    measures: Any,
    cost: Any,
    *,
    eta: float,
    rho: Any = None,
    others: Any = None,
    divergence: bool = False,
    power: float = 1.0,
    period: Period = None,
    tol: float | None = None,
    max_passes: float | None = None,
    max_seconds: float | None = None,
    max_memory: float | str | None = None,
    threads: int | None = None,
    progress: bool = True,
    client: Any = None,
) -> Floats:
    """The matrix of transport costs ``<C, X>`` between measures. No root is taken.

    Parameters
    ----------
    measures : array_like, SciPy sparse matrix or list
        One measure a row, or images, on the cost's points. If `cost` is a metric, a list of
        clouds: each its points, or ``(points, masses)``. Without `rho`, each is divided by its
        total.
    cost : array_like, SciPy sparse matrix, Grid, PointCloud, str or callable
        One cost for every pair, or a metric as `PointCloud` takes it: a name or a function.
    eta : float
        In the cost's units. Unless it is 0, a measure's cost to itself need not be.
    rho : float or (float, float), optional
        As for `UnbalancedTransport`. Destroyed mass has no transport cost, so prefer divergences.
    others : array_like, SciPy sparse matrix or list, optional
        The measures of the columns, in the form of `measures`. By default the same ones.
    divergence : bool, default False
        Gives the values of `bench_ot.divergence` instead.
    power, period : optional
        As for `PointCloud`, if `cost` is a metric.
    tol, max_passes : float, optional
        As for `solve`, for each pair.
    max_seconds : float, optional
        For the whole call, which has no limit by default.
    max_memory : float or str, optional
        As for `solve`, beside the matrix that is returned. With a client it is for each task.
    threads : int, optional
        As for `solve`. With a client it is for each task, and 1 by default.
    progress : bool, default True
        Shows a bar on a terminal.
    client : distributed.Client or str, optional
        A Dask client, or a scheduler's address, to spread the pairs over.

    Returns
    -------
    ndarray
        A row for each of `measures` and a column for each of `others`. A pair with no feasible plan
        has ``inf``, and one that was not reached in time NaN.

    Raises
    ------
    ValueError
        Before any work, naming a measure that is malformed.

    Warns
    -----
    ConvergenceWarning
        Once, naming the first pairs that did not converge and counting the rest.

    Examples
    --------
    Three piles at 0, 1 and 2, under the squared cost:

    >>> bo.distances(np.eye(3), bo.Grid(3, spacing=1), eta=0).round(6)
    array([[0., 1., 4.],
           [1., 0., 1.],
           [4., 1., 0.]])
    """
    limit, eta = within(max_seconds), checked_eta(eta)
    goal = Goal.of_residual(not eta, tol, max_passes, None)
    with memory.within(max_memory):
        stated = gathered(measures, cost, others, power, period)
        work = Work.of(*stated, eta, Penalties.if_given(rho, eta), bool(divergence), goal)
        with limit:
            tally = spreading.complete(work, threads, client, progress)
    if complaint := tally.complaint():
        warnings.warn(complaint, ConvergenceWarning, stacklevel=3)
    return tally.matrix
