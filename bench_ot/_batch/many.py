"""Problems that were stated one by one, each to an outcome."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from bench_ot._batch.whole import Finished, Goals, Whole
from bench_ot._engine import driver
from bench_ot._engine.contest import Settings
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Facts, Outcome
from bench_ot._geometry.meter import note_bypass
from bench_ot._kernels.batch import Batch, Keep
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers.core import small
from bench_ot._support import deadline
from bench_ot._support.deadline import BudgetSpent

AT_ONCE = 2048  # problems, between two moves of the progress bar


def _enters(batch: Batch, problem: Problem) -> bool:
    own = formulation_of(problem)
    if not isinstance(own, small.WHOLE):
        return False
    if (entries := small.entries_of(own, own.geometry, *own.sizes)) is None:
        return False
    batch.add(entries, *own.shares, own.eta, small.softness_of(own, own.eta))
    return True


def _in_kernel(
    problems: Sequence[Problem], goals: Goals, settings: Settings, outcomes: list[Outcome | None]
) -> None:
    """Adds an outcome for each problem, or None. What was solved before Ctrl-C is among them."""
    batch, first, threads = Batch(), len(outcomes), settings.threads
    outcomes += [None] * len(problems)
    if not (entered := [index for index, each in enumerate(problems) if _enters(batch, each)]):
        return
    note_bypass()
    goal = goals.get(False) or goals[True]
    try:
        batch.run(goal.target.tol or 0.0, goal.max_passes, Keep.POTENTIALS, threads, deadline.poll)
    finally:
        finished = Finished(batch.verdicts, batch.details, batch.starts, goals, settings)
        for job in np.flatnonzero(finished.verdicts[:, small.IS_MET]).tolist():
            outcomes[first + entered[job]] = Whole(problems[entered[job]], finished, job)


def one(problem: Problem, goal: Goal, settings: Settings) -> Outcome | None:
    """The default solver's, if the kernel can give it without the driver."""
    if settings.init is not None or goal.target.bounds.keys() - {"residual"}:
        return None
    outcomes: list[Outcome | None] = []
    with contextlib.suppress(BudgetSpent), deadline.within(goal.max_seconds):
        try:
            _in_kernel([problem], {not problem.eta: goal}, settings, outcomes)
        except KeyboardInterrupt:
            return _unsolved(problem, goal, settings, "interrupted")
    return outcomes[0]


def by_driver(problem: Problem, goal: Goal, settings: Settings) -> Outcome:
    """Within what is left of the whole call's time."""
    if (left := deadline.remaining()) <= 0:
        return _unsolved(problem, goal, settings, "max_seconds")
    goal = dataclasses.replace(goal, max_seconds=min(goal.max_seconds, left))
    return driver.run(problem, formulation_of(problem).default_solver, goal, settings)


def _unsolved(problem: Problem, goal: Goal, settings: Settings, status: str) -> Outcome:
    solver = formulation_of(problem).default_solver
    facts = Facts(solver, {}, goal.target, settings.seed, settings.threads, status)
    return Outcome(problem, facts, None)


def solve_all(
    problems: Sequence[Problem], goals: Goals, settings: Settings, advance: Callable[[int], object]
) -> list[Outcome]:
    """The small ones first. `advance` is told how many more are done."""
    outcomes: list[Outcome | None] = []
    status = "interrupted"
    try:
        for first in range(0, len(problems), AT_ONCE):
            _in_kernel(problems[first : first + AT_ONCE], goals, settings, outcomes)
            advance(sum(outcome is not None for outcome in outcomes[first:]))
        for index, problem in enumerate(problems):
            if outcomes[index] is None:
                outcome = outcomes[index] = by_driver(problem, goals[not problem.eta], settings)
                if outcome.facts.status == "interrupted":
                    break
                advance(1)
    except BudgetSpent as spent:
        status = spent.status
    except KeyboardInterrupt:
        pass
    outcomes += [None] * (len(problems) - len(outcomes))
    return [
        outcome or _unsolved(problem, goals[not problem.eta], settings, status)
        for problem, outcome in zip(problems, outcomes, strict=True)
    ]
