"""Solving one problem, and listing the solvers."""

import functools
import warnings
from typing import Any

from numpy.typing import ArrayLike

from bench_ot._api.result import ConvergenceWarning, Result
from bench_ot._batch import many
from bench_ot._engine.advice import advice
from bench_ot._engine.goal import Goal
from bench_ot._engine.run import Settings
from bench_ot._engine.solve_bar import SolveBar
from bench_ot._problems.problem import Problem, checked_problem, formulation_of
from bench_ot._solvers import registry
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._support import machine, memory
from bench_ot._support.arrays import Floats, integer
from bench_ot._support.front import behind
from bench_ot._support.host import ignoring_float_errors

_built_in = functools.lru_cache(registry.resolve)  # they are frozen, so calls can share them


def _resolved(solver: Any) -> Any:
    """Finding a solver by its name would take a sixth of a small solve's time."""
    if isinstance(solver, BuiltIn):
        return solver
    is_built_in = isinstance(solver, str) and solver.lower() in registry.BUILT_IN
    return _built_in(solver) if is_built_in else registry.resolve(solver)


def _start(problem: Problem, init: Result | ArrayLike) -> tuple[Floats | None, Floats | None]:
    """The potentials and the outer variable that `init` stands for, on the reduced problem."""
    formulation = formulation_of(problem)
    if (outer := formulation.outer) is None:
        potentials = behind(init).potentials if isinstance(init, Result) else init
        if potentials is None:
            raise ValueError("init is a result without potentials")
        return formulation.reduced.warm_start(potentials), None
    if not isinstance(init, Result):
        return None, outer.from_given(init)
    if (given := getattr(init, outer.name)) is None:
        raise ValueError(f"init is a result without a free {outer.name}")
    value, g = outer.from_given(given), behind(init).potentials
    if g is None or g.size != len(formulation.measures) * formulation.geometry.shape[1]:
        return None, value  # it had other inputs
    return formulation.with_outer(value).reduced.warm_start(g), value


def settings_for(
    problem: Problem,
    seed: int,
    init: Result | ArrayLike | None,
    threads: int | None,
    bar: SolveBar | None = None,
) -> Settings:
    potentials, outer = (None, None) if init is None else _start(problem, init)
    return Settings(
        seed=integer(seed, "seed", minimum=0),
        threads=machine.resolve_threads(threads),
        init=potentials,
        outer=outer,
        progress=bar.note if bar else None,
    )


@ignoring_float_errors
def solve(
    problem: Problem,
    solver: Any = "auto",
    *,
    tol: float | None = None,
    gap: float | None = None,
    error: float | None = None,
    suboptimality: float | None = None,
    seed: int = 0,
    init: Result | ArrayLike | None = None,
    max_passes: float | None = None,
    max_seconds: float | None = None,
    max_memory: float | str | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Result:
    """Runs one solver until the referee finds the target met, or the budget is spent.

    A run must meet every target that is given. docs/method.md defines them.

    Parameters
    ----------
    problem : problem
        A `Transport`, a `Barycenter`, or any other of the problem classes.
    solver : str or object, default "auto"
        A name from `list_solvers`, with any options, as in ``"pdasgd-bc:steps=analysed"``; or
        ``"module:Class"``; or a `Solver`.
    tol : float, optional
        The residual to reach: the l1 error of the marginals, as a share of the mass. It is 1e-6
        unless another target is given. Values are then right to 100 times it, and gradients, duals
        and maps to 1,000 times it; docs/accuracy.md says of what. At eta = 0 it is ignored, and the
        default is the optimum, except for a free support in more than one dimension.
    gap : float, optional
        The certified gap to reach, in the cost's units.
    error : float, optional
        The l1 distance to a reference barycenter to reach.
    suboptimality : float, optional
        How far the rounded plans' objective may be above a reference optimum, in the cost's units.
    seed : int, default 0
        For solvers that draw random numbers.
    init : Result or array_like, optional
        Where to start: a result, or potentials like `Result.potentials`. For a `FreeBarycenter`, a
        result or its points.
    max_passes, max_seconds : float, optional
        The budget, in passes over the cost and in seconds for the whole call. Without either it is
        100,000 passes and an hour; with one, the other has no limit.
    max_memory : float or str, optional
        The most that the run may store beyond its inputs: bytes, or a size such as ``"4GB"`` or
        ``"500 MB"``. It is 1 GB by default. What does not fit is computed again when it is needed.
        A solver that cannot do without more may exceed the default, but not a given limit.
    threads : int, optional
        By default ``OMP_NUM_THREADS``, or else every core.
    progress : bool, default True
        Whether to show a bar on a terminal, once the run has taken two seconds.

    Returns
    -------
    Result
        The best iterate, even if it missed the target. Its `~Result.status` says how the run ended.

    Raises
    ------
    ValueError
        For an unknown solver or option, an argument out of range, or a target that this kind of
        problem does not have. A solver that fails or declines gives a status instead.

    Warns
    -----
    ConvergenceWarning
        If the run did not converge.
    UserWarning
        If the plan's mass underflows to 0, or rounding leaves its cost only a few digits.

    Examples
    --------
    Shifting a cloud by (3, 4) costs the squared length of that shift.

    >>> x = np.random.default_rng(0).random((50, 2))
    >>> result = bo.solve(bo.Transport(None, None, bo.PointCloud(x, x + [3, 4]), eta=0))
    >>> print(result.status, round(result.transport_cost, 6))
    converged 25.0
    """
    limits = tol, gap, max_passes, max_seconds
    goal = Goal.of(checked_problem(problem), *limits, error=error, suboptimality=suboptimality)
    goal, bar = goal.with_accuracy(), SolveBar(goal.target, progress)
    settings, solver = settings_for(problem, seed, init, threads, bar), _resolved(solver)
    with memory.within(max_memory), bar:
        outcome = many.solve_one(problem, solver, goal, settings)
    if not outcome.converged:
        warnings.warn(advice(outcome, solver), ConvergenceWarning, stacklevel=3)
    elif outcome.needs_a_warning:
        warnings.warn(outcome.info.message, stacklevel=3)
    return Result(outcome)


@ignoring_float_errors
def list_solvers(problem: Problem | None = None) -> list[str]:
    """The names of the solvers, installed plug-ins included. docs/solvers.md describes ours.

    Parameters
    ----------
    problem : problem, optional
        Keeps only the solvers that accept it.

    Returns
    -------
    list of str
        Names for `solve` and `compare`.

    Examples
    --------
    >>> names = bo.list_solvers(bo.Barycenter([[1, 2], [2, 1]], bo.Grid(2), eta=0.1))
    >>> "ibp" in names, "greenkhorn" in names, "greenkhorn" in bo.list_solvers()
    (True, False, True)
    """
    if problem is None:
        return registry.names()
    checked_problem(problem)
    names = []
    for name in registry.names():
        try:
            if registry.why_declined(registry.resolve(name), problem) is None:
                names.append(name)
        except ValueError as error:  # one broken plug-in must not hide the rest
            warnings.warn(str(error), stacklevel=3)
    return names
