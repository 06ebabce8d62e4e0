"""Runs any solver on any problem: checks that it accepts it, times it, and gives the outcome."""

import contextlib
import dataclasses
import functools
import importlib
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from bench_ot._engine import caveats
from bench_ot._engine.accuracy import DEFAULT_TOL
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Checkpoint, Outcome, Replay, RunInfo, Summary
from bench_ot._engine.restarting import RestartingRun
from bench_ot._engine.run import GRACE_SECONDS, Run, Settings
from bench_ot._engine.score import Reference
from bench_ot._engine.stepping import SteppingRun
from bench_ot._engine.target import Target
from bench_ot._engine.timings import Timing
from bench_ot._geometry.meter import note_bypass
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers import registry
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._support import deadline, host, machine, memory
from bench_ot._support.deadline import BudgetSpent

REFERENCE_PASSES = 20_000
SHARPER = 0.01  # the reference's residual is at most this share of the target


def lazy_reference(problem: Problem, goal: Goal, threads: int) -> Callable[[], Reference | None]:
    """Solves the problem far more accurately than `goal`, once, if anyone asks."""
    formulation, was_interrupted = formulation_of(problem), False

    @functools.cache
    def reference() -> Reference | None:
        nonlocal was_interrupted
        wanted = goal.target.error or goal.target.tol
        tol = formulation.reference_tol(wanted or DEFAULT_TOL)
        if was_interrupted or tol is None:
            return None
        if goal.target.error and not formulation.why_no_error():
            tol = min(tol, SHARPER * goal.target.error)
        seconds = max(60.0, min(goal.max_seconds, 600.0))
        sharp = Goal(Target(None if formulation.is_exact else tol), REFERENCE_PASSES, seconds)
        outcome = run(problem, formulation.default_solver, sharp, Settings(threads=threads))
        if was_interrupted := outcome.info.status == "interrupted":
            raise KeyboardInterrupt
        deadline.poll()  # cut short by the caller's limit, it is not worth keeping
        score = outcome.score
        if score is None or score.safe_dual is None:
            return None
        is_sharp = (score.residual or 0) <= max(tol, SHARPER * (wanted or 0))
        return Reference(score.safe_dual, score.barycenter if is_sharp else None)

    return reference


def gives_no_plans(problem: Problem, solver: Any) -> bool:
    """Whether it accepts the problem, and has said that its answer may be a barycenter alone."""
    is_declared = formulation_of(problem).kind in registry.needs_of(solver).lacks_plans
    return is_declared and not registry.why_declined(solver, problem)


def _seeks_the_optimum(problem: Problem, goal: Goal) -> bool:
    return formulation_of(problem).has_exact_optimum and goal.target.excess is None


def check_entry(problem: Problem, solver: Any, goal: Goal, settings: Settings) -> str | None:
    """Raises if the call makes no sense; returns the solver's reason if it declines."""
    name, needs = registry.name_of(solver), registry.needs_of(solver)
    vectors = formulation_of(problem).vector_bytes
    if reason := registry.why_declined(solver, problem) or memory.excess(vectors, "any solver"):
        return reason
    if _seeks_the_optimum(problem, goal) and needs.iterations:
        raise ValueError(f"at eta = 0, {name} needs gap=: the accuracy to reach, in cost units")
    if settings.init is not None and formulation_of(problem).kind in needs.cold_start:
        raise ValueError(f"{name} cannot be warm-started; leave init out")
    return None


def _seconds_to_load(solver: Any, settings: Settings) -> float:
    """A first import cannot be cut short, and may be longer than the time limit, so it is free."""
    started = time.perf_counter()
    with contextlib.suppress(Exception):  # it fails again inside the run, which records why
        for module in registry.needs_of(solver).modules if settings.comparing else ():
            importlib.import_module(module)
        if isinstance(solver, Restarted):
            solver.load()
    return time.perf_counter() - started if isinstance(solver, Restarted) else 0.0


def _entrant(problem: Problem, solver: Any, goal: Goal) -> Any:
    solver, formulation = registry.resolve(solver), formulation_of(problem)
    hands_over = registry.needs_of(solver).hands_over
    if formulation.has_exact_optimum and hands_over and hands_over(formulation, goal.target.excess):
        return registry.resolve(formulation.exact_solver)
    return solver


def _new_run(problem: Problem, solver: Any, goal: Goal, settings: Settings) -> Run:
    return (SteppingRun if registry.can_pause(solver) else RestartingRun)(
        problem, solver, goal, settings
    )


def _trace(solver_run: Run) -> tuple[Checkpoint, ...]:
    """A solver that bypassed the meter shows no passes, since those counted are only a part."""
    if solver_run.meter.is_bypassed and solver_run.meter.reported_passes is None:
        return tuple(dataclasses.replace(point, passes=None) for point in solver_run.trace)
    return tuple(solver_run.trace)


def run(problem: Problem, solver: Any, goal: Goal, settings: Settings, label: str = "") -> Outcome:
    note_bypass()  # if this is a solve within another solver's step
    asked, solver = solver, _entrant(problem, solver, goal)
    # Where the gap decides who runs, a table must still keep one name for it.
    named = solver if _seeks_the_optimum(problem, goal) else registry.resolve(asked)
    label, options = label or registry.label_of(named), registry.options_of(solver)
    info = RunInfo(label, options, goal.target, settings.seed, settings.threads)
    if reason := check_entry(problem, solver, goal, settings):
        return Outcome(problem, dataclasses.replace(info, status="declined", message=reason), None)
    if settings.reference is None:
        reference = lazy_reference(problem, goal, settings.threads)
        settings = dataclasses.replace(settings, reference=reference)
    seconds = math.inf if settings.comparing else goal.max_seconds
    budget = memory.for_run(formulation_of(problem).vector_bytes)
    try:
        loading, started = _seconds_to_load(solver, settings), time.monotonic()
        with host.blas_threads(1), np.errstate(all="ignore"), budget:
            with deadline.within(seconds + GRACE_SECONDS):  # reducing a large problem takes time
                solver_run = _new_run(problem, solver, goal, settings)
            status, message = solver_run.execute(seconds - (time.monotonic() - started))
    except (BudgetSpent, KeyboardInterrupt) as stop:  # before the solver had started
        status = stop.status if isinstance(stop, BudgetSpent) else "interrupted"
        return Outcome(problem, dataclasses.replace(info, status=status), None)
    info = dataclasses.replace(
        info,
        options=registry.options_of(solver_run.solver),
        target=solver_run.goal.target,
        status=status,
        message=message,
        passes=None if status == "declined" else solver_run.meter.reported_passes,
        seconds=solver_run.clock.seconds,
        setup_seconds=loading + max(solver_run.setup_seconds, solver_run.clock.paused_seconds),
        trace=_trace(solver_run),
        cpu_seconds=solver_run.clock.cpu_seconds,
        load=machine.load() if settings.comparing else None,
    )
    info = caveats.reviewed(info, solver_run)
    recording = solver_run.recording() if info.status == "converged" else None
    lacks_plans = status == "declined" and solver_run.lacks_plans
    scores = solver_run.best, solver_run.postponed()
    return Outcome(
        problem,
        info,
        *scores,
        recording,
        lacks_plans,
        Summary.of_recentred(solver_run.best),
        accuracy=solver_run.goal.accuracy,
        memory_limit=memory.in_force(),
    )


def replay(
    problem: Problem, solver: Any, goal: Goal, settings: Settings, recording: Replay
) -> Timing | None:
    """Repeats a run with no referee between its steps. None if it does not go as it did."""
    solver = _entrant(problem, solver, goal)
    _seconds_to_load(solver, settings)  # it may be in a fresh process
    budget = memory.for_run(formulation_of(problem).vector_bytes)
    try:
        with host.blas_threads(1), np.errstate(all="ignore"), budget:
            solver_run = _new_run(problem, solver, goal, settings)
            marks = solver_run.replay(recording)
            latest = solver_run.isolated.latest
            residual = solver_run.referee.score(latest).residual if latest else None
    except (BudgetSpent, Exception):
        return None
    is_faithful = recording.is_followed(solver_run.meter.passes, residual)
    return Timing(marks, solver_run.clock.cpu_seconds or 0.0) if is_faithful else None
