"""The outcome of a problem that the small kernel has solved and checked."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bench_ot._engine import driver
from bench_ot._engine.accuracy import UNDERFLOW, Accuracy
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Checkpoint, Outcome, RunInfo, Summary
from bench_ot._engine.referee import Referee
from bench_ot._engine.run import Settings
from bench_ot._engine.score import Score
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._problems.transport import TransportFormulation
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._solvers import registry
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.small import Solutions
from bench_ot._support.arrays import Floats
from bench_ot._support.pairs import Pairs


@functools.cache
def kernel_solver(is_exact: bool) -> Any:
    """The solver whose method the kernel runs."""
    kind = TransportFormulation
    return registry.resolve(kind.exact_solver if is_exact else kind.default_solver)


class SolvedJob(NamedTuple):
    problem: Problem
    solutions: Solutions
    number: int  # in its batch
    goal: Goal
    settings: Settings

    def score(self) -> Score:
        """The referee's score, from what the kernel kept."""
        formulation = formulation_of(self.problem)
        reduced, shape, plans = formulation.reduced, formulation.geometry.shape, None
        details = self.solutions.details(self.number, *shape)
        if formulation.is_exact:
            places = [np.empty(size, np.intp) for size in shape]
            places[0][reduced.rows], places[1][reduced.columns] = range(reduced.n), range(reduced.k)
            rows, columns, masses = details.exact_plans()
            plans = [Pairs(places[0][rows], places[1][columns], masses)]
        with np.errstate(all="ignore"):
            g = reduced.warm_start(details.potentials, is_lifted=False)
            if plans and reduced.n == 1:  # they are its costs, whose digits an offset would take
                g = reduced.geometry.matrix()
            elif reduced.offsets or not plans:  # a constant would use up digits
                g -= np.average(g[0], weights=reduced.beta)
            reference = driver.lazy_reference(self.problem, self.goal, self.settings.threads)
            referee = Referee(formulation, formulation.working_eta(None), 1, reference)
            score = referee.score(Iterate(potentials=g, plans=plans))
            if score.swept and (shift := score.swept.state.shift):
                return referee.score(Iterate(potentials=g + score.eta * shift))
            return score


class KernelOutcome(Outcome):
    """Its fields are properties, since filling them all would slow `solve_many` by a third."""

    def __init__(self, job: SolvedJob) -> None:
        self._job = job

    @property
    def problem(self) -> Problem:
        return self._job.problem

    @property
    def converged(self) -> bool:
        return True

    @property
    def accuracy(self) -> Accuracy | None:
        return self._job.goal.accuracy

    @property
    def needs_a_warning(self) -> bool:
        """Here only an underflow does."""
        problem, solutions, number, _, _ = self._job
        if type(formulation := formulation_of(problem)) is UnbalancedFormulation:
            return formulation.underflows(solutions.report(number).objective)
        return False

    @property
    def summary(self) -> Summary:
        problem, solutions, number, _, _ = self._job
        report = solutions.report(number)
        objective, cost = report.objective, report.transport_cost
        if type(formulation := formulation_of(problem)) is UnbalancedFormulation:
            lifted = formulation.totals(objective)  # the kernel's plan has mass 1
            objective, cost = float(lifted.objective), math.exp(lifted.log_mass) * cost
        return Summary(report.residual, objective, cost)

    @functools.cached_property
    def info(self) -> RunInfo:
        problem, solutions, number, goal, settings = self._job
        report, solver, message = solutions.report(number), kernel_solver(not problem.eta), ""
        if self.needs_a_warning:
            message = UNDERFLOW
        elif goal.accuracy:
            cost = report.transport_cost, report.cost_error
            message = goal.accuracy.remark(cost, (report.objective, report.objective_error))
        end = Checkpoint(report.passes, report.seconds, None, *self.summary[:2])
        asked = solver.name, vars(solver).copy(), goal.target, settings.seed, settings.threads
        return RunInfo(*asked, "converged", message, end.passes, end.seconds, trace=(end,))

    @property
    def listed_plan(self) -> Floats:
        problem, solutions, number, _, _ = self._job
        return solutions.details(number, *formulation_of(problem).geometry.shape).plan

    @property
    def postponed(self) -> Callable[[], Score]:
        return self._score

    def _score(self) -> Score:
        score = self._job.score()
        score.residual, score.objective, _ = self.summary  # so that they agree to the last digit
        return score

    def __repr__(self) -> str:
        return f"KernelOutcome({self.problem!r})"
