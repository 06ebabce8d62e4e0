"""One solver's run on one problem: its clock, its trace and its best iterate."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from bench_ot._engine.clock import Clock, Watchdog
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Checkpoint, Replay
from bench_ot._engine.referee import Referee
from bench_ot._engine.score import Reference, Score
from bench_ot._engine.values import Values
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.protocols import HasRoutes, HasRows
from bench_ot._plans.rerouted import Infeasible
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers import registry
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import Declined
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.isolation.isolated_solver import IsolatedSolver
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats
from bench_ot._support.deadline import BudgetSpent
from bench_ot._support.names import describe

CHECKPOINT_SPACING = 1.05
GRACE_SECONDS = 0.3  # for scoring a run's last iterates after its time limit or Ctrl-C
UNFINISHED = "its residual met tol, but its cost and objective were not yet sure to be right"
UNCERTIFIED = "its answer could not be proved optimal in float64; the gap says how near it is"


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    threads: int = 1
    init: Floats | None = None  # starting potentials, on the reduced problem
    outer: Floats | None = None  # the value at which the problem's outer variable starts
    # In a comparison the referee scores every checkpoint, and the time limit is the solver's alone.
    comparing: bool = False
    reference: Callable[[], Reference | None] | None = None
    progress: Callable[[Checkpoint], object] | None = None
    watchdog: Watchdog | None = None
    sweep_error: float = 0.0  # the error allowed in a sweep, if more than the target allows


def _share_the_rows(formulation: Formulation) -> None:
    """Rows that are computed once for all the runs must not be charged to the first of them."""
    geometry = formulation.reduced.geometry
    is_flow = isinstance(geometry, HasRoutes) and geometry.is_flow(*geometry.shape)
    if isinstance(geometry, HasRows) and not (is_flow and formulation.is_exact):
        _ = geometry.rows


class Run(ABC):
    """The solver's clock runs only inside `clock.timed`, and the referee only outside it."""

    # After this many iterates that hold only a barycenter, no plans are expected from the solver.
    patience: ClassVar[int]

    def __init__(self, problem: Problem, solver: Any, goal: Goal, settings: Settings) -> None:
        self.problem, self.solver, self.goal, self.settings = problem, solver, goal, settings
        self.formulation = formulation_of(problem)
        self.eta = self.formulation.working_eta(goal.target.excess)
        reference = settings.reference or (lambda: None)
        self._allowed_error = max(goal.target.allowed_error(self.eta), settings.sweep_error)
        self.new_referee = partial(
            Referee, self.formulation, self.eta, settings.threads, reference, self._allowed_error
        )
        self.referee = self.new_referee()
        if settings.comparing:
            _share_the_rows(self.formulation)
        self.isolated = IsolatedSolver(solver, problem, comparing=settings.comparing)
        self.reset_counts()
        self.setup_seconds = 0.0
        self.trace: list[Checkpoint] = []
        self.best: Score | None = None
        self.unscored: list[Iterate] = []  # these may still beat `best` if the run is cut short
        self.answers_without_plans = 0
        self._may_be_infeasible, self.values = True, None
        if goal.accuracy:
            is_default = registry.name_of(solver) == self.formulation.default_solver
            self.values = Values(goal, goal.accuracy, is_default=is_default)

    def reset_counts(self) -> None:
        self.meter, settings = Meter(self.goal.max_passes), self.settings
        limit, watches = self.goal.max_seconds, (settings.watchdog, self.isolated.watch)
        self.clock = Clock(self.meter, limit, *watches, counts_cpu=settings.comparing)

    def new_task(self) -> Task:
        threads, init, pause = self.settings.threads, self.settings.init, self.clock.paused
        rounding = self.goal.target.allowed_rounding(self.eta)
        sorts = registry.needs_of(self.solver).zero_eta and self.formulation.reduced.is_on_a_line
        task = Task(
            self.problem,
            self.eta,
            self.meter,
            threads,
            init,
            store=not sorts,
            rounding=rounding,
            off_the_clock=pause,
        )
        task.operator.allowing(self._allowed_error)
        if self.settings.outer is not None:
            task.outer = self.settings.outer
        return task

    def note(self, estimate: float | None, score: Score | None = None) -> None:
        metrics = {}
        if score is not None:
            names = ["residual", "objective", *(self.goal.target.bounds or ["gap"])]
            names += ["error"] * self.settings.comparing
            metrics = {name: getattr(score, name) for name in names}
        self.trace.append(
            Checkpoint(self.meter.reported_passes, self.clock.seconds, estimate, **metrics)
        )
        if self.settings.progress:
            self.settings.progress(self.trace[-1])

    @property
    def lacks_plans(self) -> bool:
        return self.best is None and self.answers_without_plans > 0

    def _why_no_metric(self) -> str:
        metrics = " or ".join(name for name in self.goal.target.bounds if name != "error")
        advice = "" if self.formulation.why_no_error() else "; ask for an error instead"
        return f"it gives a barycenter without plans, so it has no {metrics or 'gap'}{advice}"

    def _can_judge(self, score: Score) -> bool:
        if score.plans is not None or not self.goal.target.needs_plans:
            return True
        # Outside a comparison, `tol` may bound the barycenter's error instead.
        if not self.settings.comparing and (goal := self.goal.by_error()):
            self.goal = goal
            return True
        self.answers_without_plans += 1
        if self.lacks_plans and self.answers_without_plans >= self.patience:
            raise Declined(self._why_no_metric())
        return False

    def judge(self, iterate: Iterate) -> bool:
        """Scores an iterate, and says whether it meets the goal."""
        if not self._can_judge(score := self.referee.score(iterate)):
            return False
        self.note(iterate.estimate, score)
        is_met = self.goal.is_met(score)
        if is_met or self.best is None or self.goal.distance(score) < self.goal.distance(self.best):
            self.best = score
        return is_met and not (self.values and self.values.need_more_steps(score))

    @abstractmethod
    def recording(self) -> Replay:
        """What is needed to replay this run, which must have converged."""

    @abstractmethod
    def replay(self, recording: Replay) -> list[float]:
        """Repeats a run, and returns the seconds at each of its marks."""

    @abstractmethod
    def drive(self) -> tuple[str, str]:
        """Runs the solver to an end, and gives the status with a message."""

    def _score_remaining(self, status: str) -> str:
        """Scores the last iterates of a run that was cut short, which may yet meet the goal."""
        while self.unscored:
            with contextlib.suppress(ArithmeticError, Declined, TypeError, ValueError):
                if self.judge(self.unscored[0]) and status not in ("interrupted", "failed"):
                    return "converged"
            self.unscored.pop(0)
        return status

    def require_feasibility(self) -> None:
        """Raises if the problem is infeasible. That takes a maximum flow, so it is tested once."""
        forbids, coupling = self.formulation.geometry.forbids, self.formulation.coupling
        if self.best and self._may_be_infeasible and forbids and coupling(self.eta) == 1:
            self.best.require_feasibility()
            self._may_be_infeasible = False

    def _refine_values(self) -> tuple[str, str]:
        """Makes the values accurate once the target is met, and charges a new answer's work."""
        if self.values is None or self.best is None or self.goal.accuracy is None:
            return "converged", ""
        unrefined, passes, started = self.best, self.meter.passes, time.perf_counter()
        try:
            limits = self.meter, self.settings.threads, self._allowed_error
            self.best, status, message = self.values.settled(unrefined, *limits)
        finally:
            if self.best is unrefined or not passes:
                self.meter.refund(self.meter.passes - passes)
        if self.best is not unrefined:
            self.clock.seconds += time.perf_counter() - started
            self.note(None, self.best)
        return status, message

    def _concluded(self, status: str, message: str) -> tuple[str, str]:
        try:
            if status == "converged":
                return self._refine_values()
            if status not in ("interrupted", "declined") and not message.startswith("Infeasible"):
                self.require_feasibility()
        except BudgetSpent as spent:
            return (spent.status, UNFINISHED) if status == "converged" else (status, message)
        except KeyboardInterrupt:
            return "interrupted", ""
        except Infeasible as error:
            return "failed", describe(error)
        return status, message

    def execute(self, seconds: float) -> tuple[str, str]:
        """Runs for at most `seconds`, plus a short grace period. Returns a status and a message."""
        message, end = "", time.monotonic() + seconds
        try:
            with deadline.within(seconds):
                status, message = self.drive()
        except BudgetSpent as spent:
            status = spent.status
        except KeyboardInterrupt:
            status, end = "interrupted", 0.0
        except Declined as reason:
            status, message, self.unscored = "declined", str(reason), []
        except Exception as error:
            status, message = "failed", describe(error)
        if status != "converged":
            try:
                with deadline.within(max(end - time.monotonic(), 0.0) + GRACE_SECONDS):
                    status = self._score_remaining(status)
            except BudgetSpent:
                pass
            except KeyboardInterrupt:
                status = "interrupted"
        if self.lacks_plans and status not in ("interrupted", "failed"):
            status, message = "declined", self._why_no_metric()
        if status == "converged" or self.settings.comparing:
            self.unscored = []
        with deadline.within(max(end - time.monotonic(), 0.0) + GRACE_SECONDS):
            return self._concluded(status, message)

    def postponed(self) -> Callable[[], Score | None] | None:
        """A function that finds the best score, if there was no time to score the last iterates."""
        if not self.unscored:
            return None
        return partial(_best_of, self.best, self.unscored, self.new_referee, self.goal)


def _best_of(
    best: Score | None, iterates: list[Iterate], new_referee: Callable[[], Referee], goal: Goal
) -> Score | None:
    scores, referee = [best] if best else [], new_referee()
    for iterate in iterates:
        with contextlib.suppress(ArithmeticError, TypeError, ValueError), np.errstate(all="ignore"):
            scores.append(referee.score(iterate))
    return min(scores, key=goal.distance, default=None)
