"""The one loop: budgets, the clock, checkpoints, progress and Ctrl-C, for every solver."""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench_ot._engine.goal import Goal
from bench_ot._engine.referee import Referee, Reference, Score
from bench_ot._engine.result import Checkpoint, Facts, Result
from bench_ot._geometry.grid import Grid
from bench_ot._geometry.meter import BudgetSpent, Meter
from bench_ot._problems.problem import Problem
from bench_ot._solvers import registry
from bench_ot._solvers.core.interface import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.debiased import task_type
from bench_ot._support import machine
from bench_ot._support.arrays import Floats
from bench_ot._support.names import describe

CHECKPOINT_SPACING = 1.05
FIRST_AUDIT = 64  # passes before a solver's own estimate is first checked unasked
NEAR_FLOOR = 1000.0
QUICK_SCORE_ENTRIES = 2e8  # larger problems are not scored after Ctrl-C
REFERENCE_TOL = 1e-10


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    threads: int = 1
    init: Floats | None = None  # potentials of the reduced problem
    # In a comparison the referee scores every checkpoint, and is off the clock.
    comparing: bool = False
    reference: Callable[[], Reference | None] | None = None
    progress: Callable[[Checkpoint], object] | None = None
    # Told how long the solver may take whenever its clock starts, and None when it stops.
    watchdog: Callable[[float | None], None] | None = None


def lazy_reference(problem: Problem, goal: Goal, threads: int) -> Callable[[], Reference | None]:
    """Solves the problem far more accurately than `goal`, once, if anyone asks."""

    was_interrupted = False

    @functools.cache
    def reference() -> Reference | None:
        nonlocal was_interrupted
        if was_interrupted:
            return None
        tol = max(min(1e-4 * (goal.tol or 1e-6), 1e-8), REFERENCE_TOL)
        if problem._kind == "debiased":  # its last digits come very slowly
            tol = 0.1 * (goal.tol or 1e-6)
        seconds = max(60.0, min(goal.max_seconds, 600.0))
        exact = Goal(tol if problem.eta else None, None, 20_000, seconds)
        result = run(problem, "auto" if problem.eta else "lp", exact, Settings(threads=threads))
        if was_interrupted := result.status == "interrupted":
            raise KeyboardInterrupt
        score = result._score
        if score is None or score.objective is None:
            return None
        is_sharp = (score.residual or 0) <= max(tol, 0.01 * (goal.tol or 0))
        return Reference(score.objective, score.barycenter if is_sharp else None)

    return reference


class _Contest:
    """One solver's run on one problem."""

    def __init__(self, problem: Problem, solver: Any, goal: Goal, settings: Settings) -> None:
        self.problem, self.solver, self.goal, self.settings = problem, solver, goal, settings
        self.eta = goal.working_eta(problem)
        reference = settings.reference or lazy_reference(problem, goal, settings.threads)
        self.referee = Referee(problem, self.eta, settings.threads, reference)
        self.meter = Meter(goal.max_passes)
        self.seconds = self.setup_seconds = 0.0
        self.trace: list[Checkpoint] = []
        self.best: Score | None = None
        self.unscored: list[Iterate] = []  # what may still beat `best` when the run is cut short

    def new_task(self) -> Task:
        threads, init = self.settings.threads, self.settings.init
        return task_type(self.problem)(self.problem, self.eta, self.meter, threads, init)

    def timed(self, call: Callable[[], Any]) -> Any:
        remaining, watchdog = self.goal.max_seconds - self.seconds, self.settings.watchdog
        if watchdog:
            watchdog(remaining)
        started = time.perf_counter()
        self.meter.deadline = started + remaining
        try:
            return call()
        finally:
            self.seconds += time.perf_counter() - started
            if watchdog:
                watchdog(None)

    def note(self, estimate: float | None, score: Score | None = None) -> None:
        measures: dict[str, float | None] = {}
        if score is not None:
            measures = {"residual": score.residual, "objective": score.objective}
            if self.goal.tol is None or self.goal.gap is not None:
                measures["gap"] = score.gap
            if self.settings.comparing or score.residual is None:
                measures["error"] = score.error
        self.trace.append(Checkpoint(self.meter.passes or None, self.seconds, estimate, **measures))
        if self.settings.progress:
            self.settings.progress(self.trace[-1])

    def judge(self, iterate: Iterate) -> bool:
        """Scores an iterate, and says whether it meets the goal."""
        score = self.referee.score(iterate)
        self.note(iterate.estimate, score)
        is_met = self.goal.is_met(score)
        if is_met or self.best is None or self.goal.distance(score) < self.goal.distance(self.best):
            self.best = score
        return is_met

    def step_through(self) -> str:
        rng = np.random.default_rng(self.settings.seed)
        task = self.timed(self.new_task)
        self.unscored = [task.iterate(task.v0)] if self.eta == self.problem.eta else []
        steps = self.timed(lambda: iter(self.solver.start(task, rng)))
        trusts_estimates = self.goal.gap is None and self.goal.measure == "residual"
        count = next_checkpoint = next_request = 0.0
        next_audit, audited = float(FIRST_AUDIT), math.inf
        promising: Iterate | None = None
        while (iterate := self.timed(lambda: next(steps, None))) is not None:
            count += 1
            work = self.meter.passes or count  # a solver that charges nothing pays by the step
            estimate = getattr(iterate, "estimate", None) if trusts_estimates else None
            if estimate is not None and (promising is None or estimate < (promising.estimate or 0)):
                promising = iterate
            self.unscored = [iterate]
            if promising is not None and promising is not iterate:
                self.unscored.append(promising)
            asks = (
                estimate is not None and estimate <= (self.goal.tol or 0) and work >= next_request
            )
            is_due = work >= next_checkpoint
            is_audit = work >= next_audit
            if asks or is_audit or (is_due and (estimate is None or self.settings.comparing)):
                if self.judge(iterate):
                    return "converged"
                self.unscored.pop(0)
                next_request = work * 1.01 if asks else next_request
            elif is_due:
                self.note(estimate)
            if is_due:
                next_checkpoint = work * CHECKPOINT_SPACING
            if is_audit:
                assert self.best is not None
                residual = self.best.residual or 0.0
                if 0.9 * audited <= residual <= NEAR_FLOOR * self.best.floor:
                    return "stalled"
                next_audit, audited = 2 * work, residual
            if work >= self.goal.max_passes:
                return "max_passes"
            if self.seconds >= self.goal.max_seconds:
                return "max_seconds"
        return "stalled"

    def attempt(self, iterations: int) -> tuple[Iterate, bool]:
        """One whole call of a solver that cannot pause. Only the latest call is charged."""
        self.meter, self.seconds = Meter(self.goal.max_passes), 0.0
        started = time.perf_counter()
        task = self.new_task()
        call = self.solver.prepare(task, iterations)
        self.setup_seconds = max(self.setup_seconds, time.perf_counter() - started)
        self.meter.passes = 0.0
        threads = self.settings.threads if self.solver.uses_blas else 1
        with machine.blas_threads(threads), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the referee decides what went wrong
            iterate = self.timed(call)
        return iterate, self.judge(iterate)

    def restart_with_growing_budgets(self) -> str:
        too_few, iterations, previous = 0, int(min(8, max(self.goal.max_passes, 1))), None
        while True:
            iterate, is_met = self.attempt(iterations)
            if is_met:
                break
            answer = iterate.barycenter if iterate.potentials is None else iterate.potentials
            assert answer is not None
            if not self.solver.iterative or (
                previous is not None
                and previous.shape == answer.shape
                and np.allclose(previous, answer, rtol=1e-12, atol=0)
            ):
                return "stalled"
            affordable = iterations * self.goal.max_seconds / max(self.seconds, 1e-9)
            if iterations + 1 > self.goal.max_passes:
                return "max_passes"
            if affordable < 1.1 * iterations + 1:
                return "max_seconds"
            too_few, previous = iterations, answer
            iterations = int(min(2 * iterations, affordable, self.goal.max_passes))
        if self.settings.comparing and self.solver.iterative:
            self.narrow_down(too_few, iterations)
        return "converged"

    def narrow_down(self, too_few: int, enough: int) -> None:
        """Bisects the budget to a checkpoint's spacing, so that no spare iteration is charged."""
        winner = self.best, self.meter, self.seconds, self.trace.pop()
        try:
            while enough > max(too_few + 1, too_few * CHECKPOINT_SPACING):
                iterations = (too_few + enough) // 2
                if self.attempt(iterations)[1]:
                    winner = self.best, self.meter, self.seconds, self.trace.pop()
                    enough = iterations
                else:
                    too_few = iterations
        finally:
            self.best, self.meter, self.seconds, last = winner
            self.trace.append(last)

    def try_variants(self) -> str:
        *faster, safest = self.solver.variants(self.new_task())
        for self.solver in faster:
            try:
                if (status := self.restart_with_growing_budgets()) != "stalled":
                    return status
            except (ArithmeticError, ValueError):
                pass
            self.trace.clear()
            self.best = None
        self.solver = safest
        return self.restart_with_growing_budgets()

    def finish(self, status: str) -> str:
        """Scores what a run that was cut short left behind; that may yet meet the goal."""
        task = self.referee.task
        if status == "interrupted" and task.m * task.n * task.k > QUICK_SCORE_ENTRIES:
            quick = isinstance(task.cost, Grid) and task.m * task.k < 4e6
            self.unscored = self.unscored[:1] if quick else []
        for iterate in self.unscored:
            try:
                if self.judge(iterate) and status not in ("interrupted", "failed"):
                    return "converged"
            except (ArithmeticError, TypeError, ValueError):
                continue
        return status

    def play(self) -> tuple[str, str]:
        message = ""
        try:
            is_restarted = isinstance(self.solver, Restarted)
            status = self.try_variants() if is_restarted else self.step_through()
        except BudgetSpent as spent:
            status = spent.status
        except KeyboardInterrupt:
            status = "interrupted"
        except Exception as error:
            status, message = "failed", describe(error)
        return (status if status == "converged" else self.finish(status)), message


def common_goal(problem: Problem, solvers: Sequence[Any], goal: Goal) -> Goal:
    """A table ranks on one measure: the error, if one of its solvers has no residual."""
    for solver in solvers:
        accepts = isinstance(solver, Restarted) and not registry.why_declined(solver, problem)
        if accepts and solver.barycenter_only(problem):
            return dataclasses.replace(goal, measure="error")
    return goal


def check_entry(problem: Problem, solver: Any, goal: Goal, settings: Settings) -> str | None:
    """Raises if the call makes no sense; returns the solver's reason if it declines."""
    name = registry.name_of(solver)
    if reason := registry.why_declined(solver, problem):
        return reason
    if problem.eta == 0 and goal.gap is None and getattr(solver, "iterative", True):
        raise ValueError(f"at eta = 0, {name} needs gap=: the accuracy to reach, in cost units")
    lacks_potentials = isinstance(solver, Restarted) and solver.barycenter_only(problem)
    if settings.init is not None and (lacks_potentials or not getattr(solver, "warm_starts", True)):
        raise ValueError(f"{name} cannot be warm-started; leave init out")
    return None


def run(problem: Problem, solver: Any, goal: Goal, settings: Settings, label: str = "") -> Result:
    solver = registry.resolve(solver)
    if problem.eta == 0 and goal.gap is None and registry.name_of(solver) == "auto":
        solver = registry.resolve("lp")
    label, options = label or registry.label_of(solver), registry.options_of(solver)
    facts = Facts(label, options, goal.describe(), settings.seed, settings.threads)
    if reason := check_entry(problem, solver, goal, settings):
        return Result(problem, dataclasses.replace(facts, status="declined", message=reason), None)
    with machine.blas_threads(1), np.errstate(all="ignore"):
        contest = _Contest(problem, solver, goal, settings)
        status, message = contest.play()
    facts = dataclasses.replace(
        facts,
        options=registry.options_of(contest.solver),
        status=status,
        message=message,
        passes=contest.meter.passes or None,
        seconds=contest.seconds,
        setup_seconds=contest.setup_seconds,
        trace=tuple(contest.trace),
    )
    return Result(problem, facts, contest.best)
