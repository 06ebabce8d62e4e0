"""`compare` and its result: several solvers on one problem, all scored in the same way."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from bench_ot._api.result import ConvergenceWarning, Result
from bench_ot._bench.comparison_runner import ComparisonRunner, labelled
from bench_ot._engine import timings
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Outcome
from bench_ot._problems.problem import Problem, checked_problem, formulation_of
from bench_ot._solvers import registry
from bench_ot._support import machine, memory
from bench_ot._support.arrays import integer
from bench_ot._support.files import PathLike
from bench_ot._support.front import behind
from bench_ot._support.host import ignoring_float_errors

if TYPE_CHECKING:
    import pandas as pd


class Comparison:
    """Several solvers' runs on one problem, as `compare` returns them.

    Printing it gives its `table`.

    Parameters
    ----------
    problem : Transport, Barycenter or another problem
        The problem that was solved.
    results : sequence of Result
        The runs on it, all to one target.

    Attributes
    ----------
    problem : Transport, Barycenter or another problem
        The problem that was solved.
    results : tuple of Result
        Every run: each solver's in turn, one for each seed.

    See Also
    --------
    compare : Make one.
    load : Read one that was saved.

    Examples
    --------
    >>> problem = bo.make_problem("gaussians", size=20, eta=0.05)
    >>> comparison = bo.compare(problem, ["ibp", "auto"], repeats=1)
    >>> [(result.solver, result.status) for result in comparison.results]
    [('ibp', 'converged'), ('auto', 'converged')]
    """

    def __init__(self, problem: Problem, results: Sequence[Result]) -> None:
        self.problem = problem
        self.results = tuple(results)

    @property
    def _outcomes(self) -> list[Outcome]:
        return [behind(result) for result in self.results]

    @cached_property
    @ignoring_float_errors
    def table(self) -> "pd.DataFrame":
        """One row for each solver, the fastest first, with medians over the seeds.

        Returns
        -------
        pandas.DataFrame
            Its columns include `solver`, `seconds`, `passes`, `residual`, `gap`, `error`, `status`
            and the seconds' `spread`. Those that always converged have a `rank`, and ties share it.
            `caveats` lists the assumptions behind a row that could not be checked.

        Examples
        --------
        >>> problem = bo.make_problem("gaussians", size=20, eta=0.05)
        >>> table = bo.compare(problem, ["sinkhorn", "ibp"], repeats=1).table
        >>> table[["solver", "status"]].to_numpy().tolist()
        [['ibp', 'converged'], ['sinkhorn', 'declined']]
        """
        from bench_ot._bench.report import tables

        return tables.of_outcomes(self._outcomes)

    @ignoring_float_errors
    def report(
        self,
        path: PathLike,
        *,
        title: str | None = None,
        figure_titles: bool = True,
        labels: Mapping[str, str] | None = None,
        figure_size: tuple[float, float] | None = None,
        solvers: str | Iterable[str] | None = None,
    ) -> None:
        """Write one HTML page, which works offline.

        It shows who won, each solver's answer, whether they agree, and how they converged. It
        holds each figure as PDF and SVG, and each table as CSV and LaTeX, to download.

        Parameters
        ----------
        path : str or path-like
            The file to write. If it is a ``report.html`` that `compare` did not make, that page is
            moved aside, with a warning that says where to.
        title : str, optional
            The page's title.
        figure_titles : bool, default True
            Whether plots have a title. Turn it off for figures that get a caption in a paper.
        labels : mapping of str to str, optional
            What to show for the name of a solver, an input, an axis or a column, or for a figure's
            title. They are plain text.
        figure_size : (float, float), optional
            The plots' width and height in inches. Their text stays at 9 points.
        solvers : str or list of str, optional
            Show only these, named as in `table`. The page names those that were left out.

        Raises
        ------
        ValueError
            If a label or a solver matches nothing on the page. Then no file is written.

        Examples
        --------
        >>> from pathlib import Path
        >>> problem = bo.make_problem("gaussians", size=20, eta=0.05)
        >>> comparison = bo.compare(problem, ["ibp", "auto"], repeats=1)
        >>> comparison.report("page.html", labels={"ibp": "IBP"}, figure_size=(3.3, 2.5))
        >>> "reached the target agree" in Path("page.html").read_text(encoding="utf-8")
        True
        """
        from bench_ot._bench.report import comparison
        from bench_ot._bench.report.options import PageOptions

        options = PageOptions(title, figure_titles, labels, figure_size, solvers)
        comparison.write(path, self.problem, self._outcomes, options)

    @ignoring_float_errors
    def save(self, path: PathLike) -> None:
        """Write the results and their problem to one file, which `bench_ot.load` reads.

        Parameters
        ----------
        path : str or path-like
            The file to write. If writing fails, an existing file is left as it was.

        Examples
        --------
        >>> problem = bo.make_problem("gaussians", size=20, eta=0.05)
        >>> bo.compare(problem, ["ibp", "auto"], repeats=1).save("comparison.npz")
        >>> [result.solver for result in bo.load("comparison.npz").results]
        ['ibp', 'auto']
        """
        from bench_ot._io import archive

        archive.save(path, self.problem, self._outcomes, is_comparison=True)

    @ignoring_float_errors
    def __reduce__(self) -> tuple[Any, ...]:
        from bench_ot._io import archive

        return _unpickled, (archive.as_document(self.problem, self._outcomes, True),)

    def __repr__(self) -> str:
        from bench_ot._bench.report import tables, verdict

        heading = f"{self.problem!r}, to {self._outcomes[0].info.target}"
        return "\n".join([heading, tables.as_text(self.table), *verdict.cautions(self.table)])

    def _repr_html_(self) -> str:
        from bench_ot._bench.report import tables, templating

        return templating.fill("table.html", frame=tables.without_empty_columns(self.table))


@ignoring_float_errors
def _unpickled(document: dict[str, Any]) -> Comparison:
    from bench_ot._io import archive

    problem, outcomes, _ = archive.restore(document)
    return Comparison(problem, [Result(outcome) for outcome in outcomes])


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
    max_memory: float | str | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Comparison:
    """Run each solver with each seed, to the same target and with the same budget.

    A solver that fails, or declines the problem, is a row in the table.

    Parameters
    ----------
    problem : Transport, Barycenter or another problem
        What to solve.
    solvers : str or list, optional
        Names with options, as in ``"ibp,pdasgd-bc:steps=analysed"``, or solver objects. By default,
        a few that are usual for the kind of problem.
    tol, gap, error, suboptimality : float, optional
        The target, as in `solve`: a run must meet each bound that is given.
    seeds : int or iterable of int, default 1
        A count, or the seeds themselves.
    repeats : int, default 5
        How often the runs under half a second are timed again, in turns; 1 for never.
    max_passes, max_seconds : float, optional
        Each run's budget. With neither, it is 5,000 passes or 30 seconds.
    max_memory : float or str, optional
        The most that each run may store beyond its inputs, as in `solve`; 1 GB by default.
    threads : int, optional
        For each run; every core by default.
    progress : bool, default True
        Whether to show a bar on a terminal.

    Returns
    -------
    Comparison
        Every run, with a table and a page of them.

    See Also
    --------
    solve : Run one solver.

    Examples
    --------
    >>> problem = bo.make_problem("gaussians", size=20, eta=0.05)
    >>> ibp, auto = bo.compare(problem, ["ibp", "auto"], tol=1e-8, repeats=1).results
    >>> bool(abs(ibp.barycenter - auto.barycenter).sum() < 1e-6)
    True
    """
    if max_passes is None and max_seconds is None:
        max_passes, max_seconds = 5000, 30
    limits = tol, gap, max_passes, max_seconds
    goal = Goal.of(checked_problem(problem), *limits, error=error, suboptimality=suboptimality)
    if solvers is None:
        solvers = formulation_of(problem).usual_solvers
    elif isinstance(solvers, str):
        solvers = registry.split(solvers)
    by_label = labelled(list(solvers) if isinstance(solvers, Iterable) else [solvers])
    chosen = seeds if isinstance(seeds, Iterable) else range(integer(seeds, "seeds"))
    seed_list = [integer(seed, "each seed", minimum=0) for seed in chosen]
    if not by_label or not seed_list:
        raise ValueError("a comparison needs at least one solver and one seed")
    threads, repeats = machine.resolve_threads(threads), integer(repeats, "repeats")
    with memory.within(max_memory):
        runner = ComparisonRunner(problem, by_label, seed_list, goal, threads)
        outcomes = runner.run_all(repeats, progress)
    for message in runner.notes:
        warnings.warn(message, stacklevel=3)
    if outcomes[-1].info.status == "interrupted":
        message = f"interrupted: {len(runner.runs) - len(outcomes)} runs were not started"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    budget = goal.max_passes, goal.max_seconds
    return Comparison(problem, [Result(dataclasses.replace(x, budget=budget)) for x in outcomes])
