"""The way in for every solver: who may enter, on what measure, and the run itself."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bench_ot._engine.contest import GRACE_SECONDS, Settings
from bench_ot._engine.goal import DEFAULT_TOL, Goal
from bench_ot._engine.outcome import Facts, Outcome
from bench_ot._engine.restarting import Restarting
from bench_ot._engine.score import Reference
from bench_ot._engine.stepping import Stepping
from bench_ot._engine.target import Target
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers import registry
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._support import deadline, host
from bench_ot._support.deadline import BudgetSpent

REFERENCE_PASSES = 20_000


def lazy_reference(problem: Problem, goal: Goal, threads: int) -> Callable[[], Reference | None]:
    """Solves the problem far more accurately than `goal`, once, if anyone asks."""
    formulation, was_interrupted = formulation_of(problem), False

    @functools.cache
    def reference() -> Reference | None:
        nonlocal was_interrupted
        if was_interrupted:
            return None
        tol = formulation.reference_tol(goal.target.tol or DEFAULT_TOL)
        seconds = max(60.0, min(goal.max_seconds, 600.0))
        sharp = Goal(Target(None if formulation.is_exact else tol, None), REFERENCE_PASSES, seconds)
        outcome = run(problem, formulation.default_solver, sharp, Settings(threads=threads))
        if was_interrupted := outcome.facts.status == "interrupted":
            raise KeyboardInterrupt
        deadline.poll()  # cut short by the caller's limit, it is not worth keeping
        score = outcome.score
        if score is None or score.safe_dual is None:
            return None
        is_sharp = (score.residual or 0) <= max(tol, 0.01 * (goal.target.tol or 0))
        return Reference(score.safe_dual, score.barycenter if is_sharp else None)

    return reference


def _lacks_potentials(solver: Any, problem: Problem) -> bool:
    return formulation_of(problem).kind in registry.needs_of(solver).error_measure


def common_goal(problem: Problem, solvers: Sequence[Any], goal: Goal) -> Goal:
    """A table ranks on one measure: the error, if one of its solvers has no residual."""
    for solver in solvers:
        if _lacks_potentials(solver, problem) and not registry.why_declined(solver, problem):
            target = dataclasses.replace(goal.target, measure="error")
            return dataclasses.replace(goal, target=target)
    return goal


def _seeks_the_optimum(problem: Problem, goal: Goal) -> bool:
    return formulation_of(problem).is_exact and goal.target.gap is None


def check_entry(problem: Problem, solver: Any, goal: Goal, settings: Settings) -> str | None:
    """Raises if the call makes no sense; returns the solver's reason if it declines."""
    name, needs = registry.name_of(solver), registry.needs_of(solver)
    if reason := registry.why_declined(solver, problem):
        return reason
    if _seeks_the_optimum(problem, goal) and needs.iterations:
        raise ValueError(f"at eta = 0, {name} needs gap=: the accuracy to reach, in cost units")
    if settings.init is not None and (needs.cold_start or _lacks_potentials(solver, problem)):
        raise ValueError(f"{name} cannot be warm-started; leave init out")
    return None


def _seconds_to_load(solver: Any) -> float:
    """A first import cannot be cut short, and may be longer than the time limit, so it is free."""
    started = time.perf_counter()
    if not isinstance(solver, Restarted):
        return 0.0
    with contextlib.suppress(Exception):  # it fails again inside the run, which records why
        solver.load()
    return time.perf_counter() - started


def run(problem: Problem, solver: Any, goal: Goal, settings: Settings, label: str = "") -> Outcome:
    solver = registry.resolve(solver)
    if _seeks_the_optimum(problem, goal) and registry.needs_of(solver).exact_stand_in:
        solver = registry.resolve(formulation_of(problem).exact_solver)
    label, options = label or registry.label_of(solver), registry.options_of(solver)
    facts = Facts(label, options, goal.target, settings.seed, settings.threads)
    if reason := check_entry(problem, solver, goal, settings):
        return Outcome(problem, dataclasses.replace(facts, status="declined", message=reason), None)
    if settings.reference is None:
        reference = lazy_reference(problem, goal, settings.threads)
        settings = dataclasses.replace(settings, reference=reference)
    kind = Restarting if isinstance(solver, Restarted) else Stepping
    seconds = math.inf if settings.comparing else goal.max_seconds
    try:
        loading, started = _seconds_to_load(solver), time.monotonic()
        with host.blas_threads(1), np.errstate(all="ignore"):
            with deadline.within(seconds + GRACE_SECONDS):  # reducing a large problem takes time
                contest = kind(problem, solver, goal, settings)
            status, message = contest.play(seconds - (time.monotonic() - started))
    except (BudgetSpent, KeyboardInterrupt) as stop:  # before the solver had started
        status = stop.status if isinstance(stop, BudgetSpent) else "interrupted"
        return Outcome(problem, dataclasses.replace(facts, status=status), None)
    facts = dataclasses.replace(
        facts,
        options=registry.options_of(contest.solver),
        status=status,
        message=message,
        passes=contest.meter.passes or None,
        seconds=contest.seconds,
        setup_seconds=loading + contest.setup_seconds,
        trace=tuple(contest.trace),
    )
    return Outcome(problem, facts, contest.best, contest.postponed())
