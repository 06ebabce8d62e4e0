"""Problems that were stated one by one, each to an outcome."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from bench_ot._batch.whole import Finished, Goals, Whole
from bench_ot._engine import driver
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Checkpoint, Outcome, RunInfo
from bench_ot._engine.run import Settings
from bench_ot._geometry.meter import note_bypass
from bench_ot._kernels.small.batch import Batch, Keep
from bench_ot._kernels.small.simd_batch import SharedKernel
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers.core import small
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats
from bench_ot._support.deadline import BudgetSpent

AT_ONCE = 2048  # problems, between two moves of the progress bar

Stage = TypeVar("Stage", RunInfo, Checkpoint)


def _enters(batch: Batch, problem: Problem) -> bool:
    own = formulation_of(problem)
    if not isinstance(own, small.WHOLE):
        return False
    if (entries := small.entries_of(own, own.geometry, *own.sizes)) is None:
        return False
    batch.add(entries, *own.shares, own.eta, small.softness_of(own, own.eta))
    return True


class HeadStart(NamedTuple):
    """What the kernel has spent on a problem that it did not finish, and where it got to."""

    passes: float = 0.0
    seconds: float = 0.0
    residual: float = math.nan
    potentials: Floats | None = None

    @classmethod
    def of(cls, batch: Batch, job: int, k: int) -> "HeadStart":
        passes, seconds, residual = batch.verdicts[job, small.PASSES : small.OBJECTIVE].tolist()
        kept = None if math.isnan(residual) else batch.details[batch.starts[job] :][:k].copy()
        return cls(passes, seconds, residual, kept)

    def init(self, problem: Problem, goal: Goal) -> Floats | None:
        """Potentials that are stuck far off are a poor start, unless no other could get as far."""
        is_near = self.residual <= (goal.target.tol or 0.0)
        if self.potentials is None or not (is_near or goal.max_passes < 2 * self.passes):
            return None
        return formulation_of(problem).reduced.warm_start(self.potentials, is_lifted=False)


Standing = Outcome | HeadStart | None  # None: the kernel is not for it


def run(batch: Batch, goal: Goal, keep: Keep, threads: int, shared: SharedKernel | None) -> None:
    note_bypass()
    demand = goal.target.tol or 0.0, goal.accuracy
    batch.run(*demand, goal.max_passes, keep, threads, deadline.poll, shared)


def _in_kernel(
    problems: Sequence[Problem], goals: Goals, settings: Settings, standings: list[Standing]
) -> None:
    """Adds one for each problem. What was solved before Ctrl-C is among them."""
    batch, first = Batch(), len(standings)
    standings += [None] * len(problems)
    if not (entered := [index for index, each in enumerate(problems) if _enters(batch, each)]):
        return
    try:
        run(batch, goals.get(False) or goals[True], Keep.POTENTIALS, settings.threads, None)
    finally:
        finished = Finished(batch.verdicts, batch.details, batch.starts, goals, settings)
        for job, is_met in enumerate(finished.verdicts[:, small.IS_MET].tolist()):
            problem = problems[entered[job]]
            standings[first + entered[job]] = (
                Whole(problem, finished, job)
                if is_met
                else HeadStart.of(batch, job, formulation_of(problem).geometry.shape[1])
            )


def one(problem: Problem, goal: Goal, settings: Settings) -> Outcome | None:
    """The default solver's, if the problem is one for the kernel."""
    if settings.init is not None or goal.target.bounds.keys() - {"residual"}:
        return None
    standings: list[Standing] = []
    with contextlib.suppress(BudgetSpent), deadline.within(goal.max_seconds):
        try:
            _in_kernel([problem], {not problem.eta: goal}, settings, standings)
        except KeyboardInterrupt:
            return _unsolved(problem, goal, settings, "interrupted")
    if isinstance(head := standings[0], HeadStart):
        left = max(goal.max_seconds - head.seconds, 0.0)
        return _after(head, problem, dataclasses.replace(goal, max_seconds=left), settings)
    return head


def _after(head: HeadStart, problem: Problem, goal: Goal, settings: Settings) -> Outcome:
    """The driver's run, with the passes that are left."""
    if (init := head.init(problem, goal)) is not None:
        settings = dataclasses.replace(settings, init=init)
    goal = dataclasses.replace(goal, max_passes=goal.max_passes - head.passes)
    outcome = driver.run(problem, formulation_of(problem).default_solver, goal, settings)
    if not head.passes:
        return outcome

    def later(own: Stage) -> Stage:
        passes, seconds = (own.passes or 0.0) + head.passes, own.seconds + head.seconds
        return dataclasses.replace(own, passes=passes, seconds=seconds)

    info = dataclasses.replace(later(outcome.info), trace=tuple(map(later, outcome.info.trace)))
    return dataclasses.replace(outcome, info=info)


def by_driver(head: HeadStart, problem: Problem, goal: Goal, settings: Settings) -> Outcome:
    """Within what is left of the whole call's time."""
    if (left := deadline.remaining()) <= 0:
        return _unsolved(problem, goal, settings, "max_seconds")
    goal = dataclasses.replace(goal, max_seconds=min(goal.max_seconds, left))
    return _after(head, problem, goal, settings)


def _unsolved(problem: Problem, goal: Goal, settings: Settings, status: str) -> Outcome:
    solver = formulation_of(problem).default_solver
    info = RunInfo(solver, {}, goal.target, settings.seed, settings.threads, status)
    return Outcome(problem, info, None)


def solve_all(
    problems: Sequence[Problem], goals: Goals, settings: Settings, advance: Callable[[int], object]
) -> list[Outcome]:
    """The small ones first. `advance` is told how many more are done."""
    standings: list[Standing] = []
    status = "interrupted"
    try:
        for first in range(0, len(problems), AT_ONCE):
            _in_kernel(problems[first : first + AT_ONCE], goals, settings, standings)
            advance(sum(isinstance(each, Outcome) for each in standings[first:]))
        for index, problem in enumerate(problems):
            if not isinstance(head := standings[index], Outcome):
                limits = goals[not problem.eta], settings
                outcome = standings[index] = by_driver(head or HeadStart(), problem, *limits)
                if outcome.info.status == "interrupted":
                    break
                advance(1)
    except BudgetSpent as spent:
        status = spent.status
    except KeyboardInterrupt:
        pass
    standings += [None] * (len(problems) - len(standings))
    return [
        own if isinstance(own, Outcome) else _unsolved(each, goals[not each.eta], settings, status)
        for each, own in zip(problems, standings, strict=True)
    ]
