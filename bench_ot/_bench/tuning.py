"""Tunes any solver's options, by the same protocol that sets the built-in solvers' defaults."""

import dataclasses
import itertools
import math
import statistics
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from bench_ot._bench.comparison_runner import ComparisonRunner, labelled
from bench_ot._engine import caveats, timings
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Outcome
from bench_ot._problems.problem import Problem, checked_problem
from bench_ot._solvers import registry
from bench_ot._solvers.isolation import carry_over
from bench_ot._support.host import ignoring_float_errors

if TYPE_CHECKING:
    import pandas as pd

TOL, GAP, MAX_PASSES, MAX_SECONDS = 1e-4, 5e-3, 4000, 60.0
BUILT_IN_CANDIDATES, MOST_CANDIDATES = 5, 1000


class Tuning:
    """What `tune` returns.

    Attributes
    ----------
    solver : object
        The solver with the best options, for `solve` or `compare`.
    options : dict
        Those options.
    table : pandas.DataFrame
        A row for each candidate, in the order given: its options, its geometric mean of passes or
        of seconds, how many problems it solved, and its runs' `caveats` if there are any.

    Examples
    --------
    >>> tuning = bo.tune("sinkhorn", "squares:size=8", omega=[0.5, 1.0])
    >>> tuning.options, tuning.solver.omega
    ({'omega': 1.0}, 1.0)
    >>> tuning.table[["omega", "solved"]]
       omega solved
    0    0.5    1/1
    1    1.0    1/1
    """

    def __init__(self, solver: Any, options: dict[str, Any], table: "pd.DataFrame") -> None:
        self.solver, self.options, self.table = solver, options, table

    def __repr__(self) -> str:
        from bench_ot._bench.report import tables

        lines = [tables.as_text(self.table), f"best: {registry.label_of(self.solver)}"]
        if len(self.table) > BUILT_IN_CANDIDATES:
            lines.append(f"the built-in solvers each got {BUILT_IN_CANDIDATES} candidates")
        return "\n".join(lines)


def _listed(values: Any) -> list[Any]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def _settings(solver: Any, candidates: dict[str, Any]) -> list[dict[str, Any]]:
    if not candidates and dataclasses.is_dataclass(solver):
        fields = dataclasses.fields(solver)
        candidates = {
            f.name: f.metadata["candidates"] for f in fields if "candidates" in f.metadata
        }
    if not candidates:
        raise ValueError("name an option and its candidates, as in step=[0.1, 0.3, 1, 3, 10]")
    lists = {}
    for name, values in candidates.items():
        lists[name] = _listed(values)
        if not lists[name]:
            raise ValueError(f"{name} has no candidates")
    if (count := math.prod(map(len, lists.values()))) > MOST_CANDIDATES:
        raise ValueError(f"that makes {count:,} candidates, and the limit is {MOST_CANDIDATES:,}")
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def _problems(given: Any, solvers: Sequence[Any]) -> list[Problem]:
    from bench_ot._bench.families import catalogue, training

    def accepted(problems: Iterable[Problem]) -> list[Problem]:
        return [p for p in problems if any(not registry.why_declined(s, p) for s in solvers)]

    if given is None:
        found = accepted(training.entropic()) or accepted(training.exact())
    else:
        listed = _listed(given)
        made = [catalogue.make(p, {}) if isinstance(p, str) else checked_problem(p) for p in listed]
        found = accepted(made)
        if 0 < len(found) < len(made):
            warnings.warn(f"it declines {len(made) - len(found)} of the problems", stacklevel=4)
    if not found:
        raise ValueError(f"there is no problem that {registry.name_of(solvers[0])} accepts")
    return found


def _compare(problem: Problem, solvers: Sequence[Any], repeats: int) -> list[Outcome]:
    tol, gap = (TOL, None) if problem.eta else (None, GAP)
    goal = Goal.of(problem, tol, gap, MAX_PASSES, MAX_SECONDS)
    outcomes = ComparisonRunner(problem, labelled(solvers), [0], goal, 1).run_all(repeats, True)
    if outcomes[-1].info.status == "interrupted":
        raise KeyboardInterrupt
    if complaint := carry_over.complaint(solvers[-1], problem):
        raise ValueError(f"{registry.name_of(solvers[-1])} cannot be tuned: {complaint}")
    return outcomes


def _costs(outcomes: Sequence[Outcome], unit: str) -> list[float]:
    """A run that missed its target costs the budget, times the factor by which it missed."""
    spent = [getattr(outcome.info, unit) or 0.0 for outcome in outcomes]
    budget = MAX_PASSES if unit == "passes" else max(spent)
    costs = []
    for outcome, cost in zip(outcomes, spent, strict=True):
        [(metric, bound)] = outcome.info.target.bounds.items()
        reached = getattr(outcome.score, metric, None)
        shortfall = max((1.0 if reached is None else reached) / bound, 1.0)
        costs.append(max(cost if outcome.converged else budget * shortfall, 1e-9))
    return costs


@ignoring_float_errors
def tune(solver: Any, problems: Any = None, **candidates: Any) -> Tuning:
    """Finds a solver's best options, by the protocol that set the built-in solvers' defaults.

    Every combination runs on one thread to residual 1e-4, or at eta = 0 to a gap of 5e-3, within
    4,000 passes and a minute. The best has the least geometric mean of passes, or of seconds if the
    solver reports no passes. A run that misses the target costs the budget, times the factor by
    which it missed.

    Parameters
    ----------
    solver : str, class or object
        As for `solve`.
    problems : problem, str or list of them, optional
        Problems, or families' names. By default, the training problems that it accepts.
    **candidates
        The values to try for each option. Without any, a built-in solver gets those that its
        default was chosen from.

    Returns
    -------
    Tuning
        The best options, and every candidate's score.

    Raises
    ------
    ValueError
        If there are no candidates or over 1,000, the solver accepts none of the problems, no
        candidate gives an answer, or one run leaves its arrays to the next.

    Examples
    --------
    Over-relaxed steps need fewer passes than Sinkhorn steps.

    >>> bo.tune("sinkhorn-relaxed", "squares:size=8", omega=[1.0, 1.5]).options
    {'omega': 1.5}
    """
    import pandas as pd

    base = solver if isinstance(solver, type) else registry.resolve(solver)
    settings = _settings(base, candidates)
    solvers = [registry.resolve(registry.configured(base, options)) for options in settings]
    problems = _problems(problems, solvers)
    by_problem = [_compare(problem, solvers, 1) for problem in problems]
    scored = [outcome.info for outcomes in by_problem for outcome in outcomes if outcome.score]
    if not (answered := [info for info in scored if info.status != "failed"]):
        raise ValueError(f"no candidate gave an answer: {by_problem[0][0].info.message}")
    unit = "passes" if all(info.passes for info in answered) else "seconds"
    if unit == "seconds":
        by_problem = [_compare(problem, solvers, timings.REPEATS) for problem in problems]
    costs = zip(*(_costs(outcomes, unit) for outcomes in by_problem), strict=True)
    means = [statistics.geometric_mean(each) for each in costs]
    by_candidate = list(zip(*by_problem, strict=True))
    solved = [f"{sum(run.converged for run in runs)}/{len(runs)}" for runs in by_candidate]
    table = pd.DataFrame(settings).assign(**{unit: means}, solved=solved)
    noted = [caveats.joined(x for run in runs for x in run.info.caveats) for runs in by_candidate]
    table = table.assign(caveats=noted) if any(noted) else table
    best = means.index(min(means))
    return Tuning(solvers[best], settings[best], table)
