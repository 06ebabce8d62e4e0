"""Solving one problem, and finding solvers, families and stored results."""

import warnings
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from bench_ot._api.comparison import Comparison, checked_problem
from bench_ot._api.result import ConvergenceWarning, Result
from bench_ot._batch import many
from bench_ot._engine import driver
from bench_ot._engine.advice import advice
from bench_ot._engine.contest import Settings
from bench_ot._engine.goal import Goal
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers import registry
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, integer
from bench_ot._support.files import PathLike
from bench_ot._support.host import ignoring_float_errors

if TYPE_CHECKING:
    import pandas as pd


def _warm_start(problem: Problem, init: Result | ArrayLike) -> Floats:
    potentials = init.potentials if isinstance(init, Result) else init
    if potentials is None:
        raise ValueError("init is a result without potentials")
    return formulation_of(problem).reduced.warm_start(potentials)


def _free_start(problem: Problem, init: Result | ArrayLike) -> tuple[Floats | None, Floats]:
    """The potentials, if a result has them for as many inputs, and the support."""
    points, g = (init.support, init.potentials) if isinstance(init, Result) else (init, None)
    if points is None:
        raise ValueError("init is a result without a free support")
    formulation = formulation_of(problem)
    support = formulation.reduced_support(points)
    if g is None or g.size != len(formulation.measures) * len(support):
        return None, support
    return formulation.placed(support).reduced.warm_start(g), support


def settings_for(
    problem: Problem, seed: int, init: Result | ArrayLike | None, threads: int | None
) -> Settings:
    potentials = support = None
    if init is not None and formulation_of(problem).support is not None:
        potentials, support = _free_start(problem, init)
    elif init is not None:
        potentials = _warm_start(problem, init)
    return Settings(
        seed=integer(seed, "seed", minimum=0),
        threads=machine.resolve_threads(threads),
        init=potentials,
        support=support,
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
    threads: int | None = None,
) -> Result:
    """Runs one solver until the referee finds the target met, or the budget is spent.

    solver: a name such as "pdasgd-bc:steps=analysed", "module:Class", or an object.
    tol: the residual to reach; 1e-6 unless another target is given.
    gap: the certified gap to reach, in cost units.
    error: the l1 distance to a reference barycenter.
    suboptimality: the rounded plans' objective less a reference optimum, in cost units.
    init: potentials to start from, or a result that has them; for a free support, its points.
    max_passes, max_seconds: without either, 100,000 passes and an hour.
    threads: by default, every core.

    A run that does not converge returns its best iterate, with a `ConvergenceWarning`.
    """
    limits = tol, gap, max_passes, max_seconds
    goal = Goal.of(checked_problem(problem), *limits, error=error, suboptimality=suboptimality)
    settings = settings_for(problem, seed, init, threads)
    if (
        isinstance(solver, str)
        and solver == "auto"
        and (whole := many.one(problem, goal, settings))
    ):
        return Result(whole)
    solver = registry.resolve(solver)
    outcome = driver.run(problem, solver, goal, settings)
    if not outcome.converged:
        warnings.warn(advice(outcome, solver), ConvergenceWarning, stacklevel=3)
    return Result(outcome)


@ignoring_float_errors
def list_solvers(problem: Problem | None = None) -> list[str]:
    """The names of all solvers, or of those that accept a problem."""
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


@ignoring_float_errors
def make_problem(family: str, **options: Any) -> Problem:
    """A problem from a named family, such as `make_problem("shapes", size=32, eta=1e-3)`."""
    from bench_ot._data import families

    return families.make(family, options)


@ignoring_float_errors
def load(path: PathLike) -> Result | Comparison:
    """Reads what `Result.save` or `Comparison.save` wrote."""
    from bench_ot._engine import archive

    problem, outcomes, is_comparison = archive.load(path)
    results = [Result(outcome) for outcome in outcomes]
    return Comparison(problem, results) if is_comparison else results[0]


@ignoring_float_errors
def load_study(folder: PathLike) -> "pd.DataFrame":
    """A study's records, one run a row."""
    from bench_ot._study import analysis, store

    records, damaged = store.read_all(folder)
    for complaint in damaged:
        warnings.warn(complaint, stacklevel=3)
    return analysis.runs_table(records)
