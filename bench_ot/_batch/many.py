"""Solves problems that were stated one by one: in the small kernel first, then in the driver."""

from collections.abc import Callable, Sequence
from typing import Any

from bench_ot._batch.kernel_outcome import KernelOutcome, SolvedJob, kernel_solver
from bench_ot._batch.misses import Miss
from bench_ot._engine import driver
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Outcome
from bench_ot._engine.run import Settings
from bench_ot._geometry.meter import note_bypass
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers.auto.policy import KERNEL_POLICY
from bench_ot._solvers.core import small
from bench_ot._support import deadline
from bench_ot._support.deadline import BudgetSpent

AT_ONCE = 2048  # problems, between two moves of the progress bar
UNTRIED = Miss()

Goals = dict[bool, Goal]  # by whether a problem is exact


def in_kernel(
    problems: Sequence[Problem], goals: Goals, settings: Settings
) -> tuple[list[Outcome | Miss], BaseException | None]:
    """Each problem's outcome or miss, and the exception that cut the kernel short, if any did."""
    batch = small.Batch(KERNEL_POLICY)
    results: list[Outcome | Miss] = [UNTRIED] * len(problems)
    added = [i for i, problem in enumerate(problems) if small.add(batch, formulation_of(problem))]
    if not added:
        return results, None
    note_bypass()
    goal = goals.get(False) or goals[True]  # exact problems ignore the tolerances
    limits = goal.max_passes, goal.target.tol or 0.0, goal.accuracy
    solutions = small.solve(batch, small.Keep.POTENTIALS, *limits, settings.threads)
    for job, ending in enumerate(solutions.endings):
        problem = problems[added[job]]
        results[added[job]] = (
            KernelOutcome(SolvedJob(problem, solutions, job, goals[not problem.eta], settings))
            if ending is small.Ending.SOLVED
            else Miss.of(solutions, job, formulation_of(problem).geometry.shape[1])
        )
    return results, solutions.stop


def solve_one(problem: Problem, solver: Any, goal: Goal, settings: Settings) -> Outcome:
    """`solver` is an object. The default one, from a cold start to a residual, tries the kernel."""
    default = kernel_solver(False)
    is_default = type(solver) is type(default) and solver == default
    is_by_residual = goal.target.excess is None and goal.target.error is None
    if not (is_default and is_by_residual and settings.init is None):
        return driver.run(problem, solver, goal, settings)
    with deadline.within(goal.max_seconds):
        [result], stop = in_kernel([problem], {not problem.eta: goal}, settings)
    if not isinstance(result, Miss):
        return result
    if isinstance(stop, KeyboardInterrupt):
        return result.abandon(problem, goal, settings, "interrupted")
    return result.resume(problem, goal, settings)


def _goal_of(problem: Problem, goals: Goals) -> Goal:
    return goals[formulation_of(problem).has_exact_optimum]


def solve_all(
    problems: Sequence[Problem], goals: Goals, settings: Settings, advance: Callable[[int], object]
) -> list[Outcome]:
    """The small ones come first. `advance` is told how many more are done."""
    results: list[Outcome | Miss] = [UNTRIED] * len(problems)
    status = "interrupted"
    try:
        for first in range(0, len(problems), AT_ONCE):
            part = slice(first, first + AT_ONCE)
            results[part], stop = in_kernel(problems[part], goals, settings)
            if stop:
                raise stop
            advance(sum(isinstance(result, Outcome) for result in results[part]))
        for index, (problem, miss) in enumerate(zip(problems, results, strict=True)):
            if isinstance(miss, Miss):
                outcome = miss.resume_in_batch(problem, _goal_of(problem, goals), settings)
                results[index] = outcome
                if outcome.info.status == "interrupted":
                    break
                advance(1)
    except BudgetSpent as spent:
        status = spent.status
    except KeyboardInterrupt:
        pass
    return [
        result.abandon(problem, _goal_of(problem, goals), settings, status)
        if isinstance(result, Miss)
        else result
        for problem, result in zip(problems, results, strict=True)
    ]
