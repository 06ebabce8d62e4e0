"""Problems that were stated one by one, each to an outcome."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bench_ot._engine import driver
from bench_ot._engine.contest import Settings
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Checkpoint, Facts, Outcome, Summary
from bench_ot._engine.referee import Referee
from bench_ot._engine.score import Score
from bench_ot._geometry.meter import note_bypass
from bench_ot._kernels.batch import Batch, Keep
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._problems.transport import TransportFormulation
from bench_ot._solvers import registry
from bench_ot._solvers.core import small
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats
from bench_ot._support.deadline import BudgetSpent
from bench_ot._support.pairs import Pairs

AT_ONCE = 2048  # problems, between two moves of the progress bar

Goals = dict[bool, Goal]  # by whether a problem is exact


def score_of(problem: Problem, kept: Floats, goal: Goal, threads: int) -> Score:
    """The referee's, from what the kernel kept."""
    formulation = formulation_of(problem)
    reduced, details = formulation.reduced, small.Details.of(kept, *formulation.geometry.shape)
    plans = None
    if formulation.is_exact:
        places = [np.empty(size, np.intp) for size in formulation.geometry.shape]
        places[0][reduced.rows], places[1][reduced.columns] = range(reduced.n), range(reduced.k)
        rows, columns, masses = details.vertex()
        plans = [Pairs(places[0][rows], places[1][columns], masses)]
    with np.errstate(all="ignore"):
        g = reduced.warm_start(details.potentials)
        if plans and reduced.n == 1:  # they are its costs, whose digits an offset would take
            g = reduced.geometry.matrix()
        elif reduced.offsets or not plans:  # a constant would use up digits
            g -= np.average(g[0], weights=reduced.beta)
        iterate = Iterate(potentials=g, plans=plans)
        reference = driver.lazy_reference(problem, goal, threads)
        return Referee(formulation, formulation.working_eta(None), 1, reference).score(iterate)


def _score_with(
    summary: Summary, problem: Problem, kept: Floats, goal: Goal, threads: int
) -> Score:
    score = score_of(problem, kept, goal, threads)
    score.residual, score.objective = summary.residual, summary.objective  # to the last digit
    return score


@functools.cache
def _solver(is_exact: bool) -> tuple[str, dict[str, Any]]:
    """The name and the options of the solver whose method the kernel runs."""
    name = TransportFormulation.exact_solver if is_exact else TransportFormulation.default_solver
    return name, registry.options_of(registry.resolve(name))


def _enters(batch: Batch, problem: Problem) -> bool:
    own = formulation_of(problem)
    if not isinstance(own, TransportFormulation):
        return False
    if (entries := small.entries_of(own, own.geometry, *own.sizes)) is None:
        return False
    batch.add(entries, own.a.ravel(), own.b.ravel(), own.eta)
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
        ends, details = batch.starts.tolist(), batch.details
        for job, (index, verdict) in enumerate(zip(entered, batch.verdicts.tolist(), strict=False)):
            is_met, passes, seconds, residual, objective, transport_cost = verdict
            if not is_met:
                continue
            problem, summary = problems[index], Summary(residual, objective, transport_cost)
            is_exact = not problem.eta
            (name, options), goal = _solver(is_exact), goals[is_exact]
            trace = (Checkpoint(passes, seconds, None, residual, objective),)
            run = "converged", "", passes, seconds, 0.0, trace
            facts = Facts(name, options.copy(), goal.target, settings.seed, threads, *run)
            kept = details[ends[job] : ends[job + 1]]
            score = partial(_score_with, summary, problem, kept, goal, threads)
            outcomes[first + index] = Outcome(problem, facts, None, score, summary=summary)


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
