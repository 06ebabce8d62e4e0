"""Several solvers on one problem, under one referee."""

import warnings
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from bench_ot._api.result import ConvergenceWarning, Result
from bench_ot._engine import timings
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Outcome
from bench_ot._engine.tournament import Tournament
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers import registry
from bench_ot._support import machine
from bench_ot._support.arrays import integer
from bench_ot._support.files import PathLike
from bench_ot._support.front import behind
from bench_ot._support.host import ignoring_float_errors

if TYPE_CHECKING:
    import pandas as pd


def checked_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise ValueError(f"expected a Transport or a Barycenter, not {type(problem).__name__}")
    return problem


class Comparison:
    """`results` holds every run, and `table` one row for each solver, the fastest first."""

    def __init__(self, problem: Problem, results: Sequence[Result]) -> None:
        self.problem = problem
        self.results = tuple(results)

    @property
    def _outcomes(self) -> list[Outcome]:
        return [behind(result) for result in self.results]

    @cached_property
    @ignoring_float_errors
    def table(self) -> "pd.DataFrame":
        """Medians over the seeds. Those that always converged have a rank, and ties share it."""
        from bench_ot._report import tables

        return tables.of_outcomes(self._outcomes)

    @ignoring_float_errors
    def report(self, path: PathLike) -> None:
        """Writes one HTML page, which works offline."""
        from bench_ot._report import comparison

        comparison.write(path, self.problem, self._outcomes)

    @ignoring_float_errors
    def save(self, path: PathLike) -> None:
        """Writes the results and their problem to one file, which `bench_ot.load` reads."""
        from bench_ot._engine import archive

        archive.save(path, self.problem, self._outcomes, is_comparison=True)

    @ignoring_float_errors
    def __reduce__(self) -> tuple[Any, ...]:
        from bench_ot._engine import archive

        return _unpickled, (archive.as_document(self.problem, self._outcomes, True),)

    def __repr__(self) -> str:
        from bench_ot._report import tables, verdict

        heading = f"{self.problem!r}, to {self._outcomes[0].facts.target}"
        return "\n".join([heading, tables.as_text(self.table), *verdict.starvation(self.table)])

    def _repr_html_(self) -> str:
        from bench_ot._report import tables

        return tables.as_html(self.table)


@ignoring_float_errors
def _unpickled(document: dict[str, Any]) -> Comparison:
    from bench_ot._engine import archive

    problem, outcomes, _ = archive.restore(document)
    return Comparison(problem, [Result(outcome) for outcome in outcomes])


def labelled(solvers: Sequence[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for solver in map(registry.resolve, solvers):
        label = base = registry.label_of(solver)
        while label in found:
            label = f"{base} ({sum(known.startswith(base) for known in found) + 1})"
        found[label] = solver
    return found


@ignoring_float_errors
def compare(
    problem: Problem,
    solvers: Any = None,
    *,
    tol: float | None = None,
    gap: float | None = None,
    error: float | None = None,
    suboptimality: float | None = None,
    seeds: int | Iterable[int] = 1,
    repeats: int = timings.REPEATS,
    max_passes: float | None = None,
    max_seconds: float | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Comparison:
    """Runs each solver with each seed, to the same target and with the same budget.

    The arguments are those of `solve`. `seeds` is a count or the seeds themselves. Without
    `solvers`, a few usual ones run; without a budget, each run gets 5,000 passes or 30 seconds.
    Runs under half a second are timed again `repeats` times, in turns, unless that is 1.
    `progress` shows a bar on a terminal. A solver that fails is a row in the table.
    """
    if max_passes is None and max_seconds is None:
        max_passes, max_seconds = 5000, 30
    limits = tol, gap, max_passes, max_seconds
    goal = Goal.of(checked_problem(problem), *limits, error=error, suboptimality=suboptimality)
    if solvers is None:
        solvers = formulation_of(problem).usual_solvers
    elif isinstance(solvers, str):
        solvers = registry.split(solvers)
    contestants = labelled(list(solvers) if isinstance(solvers, Iterable) else [solvers])
    chosen = seeds if isinstance(seeds, Iterable) else range(integer(seeds, "seeds"))
    seed_list = [integer(seed, "each seed", minimum=0) for seed in chosen]
    if not contestants or not seed_list:
        raise ValueError("a comparison needs at least one solver and one seed")
    threads, repeats = machine.resolve_threads(threads), integer(repeats, "repeats")
    table = Tournament(problem, contestants, seed_list, goal, threads)
    outcomes = table.play(repeats, progress)
    for message in table.notes:
        warnings.warn(message, stacklevel=3)
    if outcomes[-1].facts.status == "interrupted":
        message = f"interrupted: {len(table.runs) - len(outcomes)} runs were not started"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return Comparison(problem, [Result(outcome) for outcome in outcomes])
