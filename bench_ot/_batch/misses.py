"""How the driver goes on with a problem that the small kernel did not solve."""

import dataclasses
import math
from typing import NamedTuple, TypeVar

from bench_ot._batch.kernel_outcome import kernel_solver
from bench_ot._engine import driver
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Checkpoint, Outcome, RunInfo
from bench_ot._engine.run import Settings
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers import registry
from bench_ot._solvers.auto import policy
from bench_ot._solvers.core.small import Ending, Solutions
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats

Counted = TypeVar("Counted", RunInfo, Checkpoint)


class Miss(NamedTuple):
    """What the kernel spent on a problem, and where it got to. By default it never tried."""

    ending: Ending = Ending.UNTRIED
    passes: float = 0.0
    seconds: float = 0.0
    residual: float = math.nan
    potentials: Floats | None = None

    @classmethod
    def of(cls, solutions: Solutions, job: int, k: int) -> "Miss":
        report, potentials = solutions.report(job), solutions.last_potentials(job, k)
        return cls(
            solutions.endings[job], report.passes, report.seconds, report.residual, potentials
        )

    def _start(self, problem: Problem, goal: Goal) -> Floats | None:
        """The kernel's potentials, unless they are broken or a fresh start would be better.

        A warm start keeps the solver from its eta-scaling. That does harm if the potentials are
        far off, or from a larger eta, or stuck where the cost's offsets had taken their digits.
        Those are kept only if too few passes are left to do as well again.
        """
        if self.potentials is None or not (self.potentials < 1e200).all():
            return None
        reduced = formulation_of(problem).reduced
        worst = (goal.target.tol or 0.0) if reduced.offsets else policy.WARM_ENOUGH
        if self.residual > worst and goal.max_passes >= 2 * self.passes:
            return None
        return reduced.warm_start(self.potentials, is_lifted=False)

    def _would_recur(self, problem: Problem) -> bool:
        """Whether the solver would only repeat the miss, were it to call the kernel itself.

        It calls it on the reduced problem, which is another if offsets have been taken out. And
        from entropic potentials that were only unverified, one pass gives the referee an iterate.
        """
        if formulation_of(problem).reduced.offsets:
            return False
        return self.ending != Ending.UNVERIFIED or not problem.eta

    def _with_spending(self, counted: Counted) -> Counted:
        passes, seconds = (counted.passes or 0.0) + self.passes, counted.seconds + self.seconds
        return dataclasses.replace(counted, passes=passes, seconds=seconds)

    def resume(self, problem: Problem, goal: Goal, settings: Settings) -> Outcome:
        """The default solver's run with the budget that is left. It reports the total spent."""
        if not self.passes:
            return driver.run(problem, formulation_of(problem).default_solver, goal, settings)
        if (start := self._start(problem, goal)) is not None:
            settings = dataclasses.replace(settings, init=start)
        passes, seconds = goal.max_passes - self.passes, max(goal.max_seconds - self.seconds, 0.0)
        goal = dataclasses.replace(goal, max_passes=passes, max_seconds=seconds)
        default = kernel_solver(not problem.eta)
        solver = dataclasses.replace(default, compiled=not self._would_recur(problem))
        outcome = driver.run(problem, solver, goal, settings, default.name)
        info = dataclasses.replace(
            self._with_spending(outcome.info),
            options=registry.options_of(default),
            trace=tuple(map(self._with_spending, outcome.info.trace)),
        )
        return dataclasses.replace(outcome, info=info)

    def resume_in_batch(self, problem: Problem, goal: Goal, settings: Settings) -> Outcome:
        """The same within the time that is left to a call on many problems."""
        if (left := deadline.remaining()) <= 0:
            return self.abandon(problem, goal, settings, "max_seconds")
        seconds = min(goal.max_seconds, left + self.seconds)
        return self.resume(problem, dataclasses.replace(goal, max_seconds=seconds), settings)

    def abandon(self, problem: Problem, goal: Goal, settings: Settings, status: str) -> Outcome:
        """An outcome without an answer, for a call that was stopped."""
        solver = formulation_of(problem).default_solver
        info = RunInfo(solver, {}, goal.target, settings.seed, settings.threads, status)
        return Outcome(problem, self._with_spending(info) if self.passes else info, None)
