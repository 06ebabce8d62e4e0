"""One solver's run on one problem: its clock, its trace and its best iterate."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Checkpoint
from bench_ot._engine.referee import Referee
from bench_ot._engine.score import Reference, Score
from bench_ot._geometry.meter import BudgetSpent, Meter
from bench_ot._geometry.protocols import Separable
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats
from bench_ot._support.names import describe

CHECKPOINT_SPACING = 1.05
QUICK_SCORE_ENTRIES = 2e8  # larger problems are not scored after Ctrl-C
QUICK_SEPARABLE_POINTS = 4e6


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


class Contest(ABC):
    """The solver is on the clock only inside `timed`, and the referee is called only outside."""

    def __init__(self, problem: Problem, solver: Any, goal: Goal, settings: Settings) -> None:
        self.problem, self.solver, self.goal, self.settings = problem, solver, goal, settings
        self.formulation = formulation_of(problem)
        self.eta = self.formulation.working_eta(goal.target.gap)
        reference = settings.reference or (lambda: None)
        self.referee = Referee(self.formulation, self.eta, settings.threads, reference)
        self.meter = Meter(goal.max_passes)
        self.seconds = self.setup_seconds = 0.0
        self.trace: list[Checkpoint] = []
        self.best: Score | None = None
        self.unscored: list[Iterate] = []  # what may still beat `best` when the run is cut short

    def new_task(self) -> Task:
        threads, init = self.settings.threads, self.settings.init
        return Task(self.problem, self.eta, self.meter, threads, init)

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
            if self.goal.target.tol is None or self.goal.target.gap is not None:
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

    @abstractmethod
    def drive(self) -> str:
        """Runs the solver to an end, and gives the status."""

    def finish(self, status: str) -> str:
        """Scores what a run that was cut short left behind; that may yet meet the goal."""
        own = self.formulation.reduced
        if status == "interrupted" and own.m * own.n * own.k > QUICK_SCORE_ENTRIES:
            quick = isinstance(own.geometry, Separable) and own.m * own.k < QUICK_SEPARABLE_POINTS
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
            status = self.drive()
        except BudgetSpent as spent:
            status = spent.status
        except KeyboardInterrupt:
            status = "interrupted"
        except Exception as error:
            status, message = "failed", describe(error)
        return (status if status == "converged" else self.finish(status)), message
