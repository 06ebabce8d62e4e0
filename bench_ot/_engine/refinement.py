"""Continues from a converged score until what will be read from it is accurate."""

import math
from collections.abc import Callable
from contextlib import closing

import numpy as np

from bench_ot._engine.marginal_errors import MarginalErrors
from bench_ot._engine.referee import Referee
from bench_ot._engine.score import Score
from bench_ot._geometry.base import USUAL_ERROR
from bench_ot._geometry.meter import Meter
from bench_ot._problems.problem import problem_of
from bench_ot._solvers import registry
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.pointwise import Pointwise
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task

NEAR_FLOOR = 10.0  # a residual within this factor of its floor cannot be lowered

Excess = Callable[[Score], float]
"""The factor by which a score's marginal error is too large."""


class _Refinement:
    def __init__(self, start: Score, excess: Excess, task: Task) -> None:
        self._excess, self._task = excess, task
        limits = task.threads, start.reference, task.operator.allowed_error
        self._referee = Referee(start.formulation, start.eta, *limits)
        self.latest, self._residual = start, start.residual or 0.0
        self._factor = excess(start) if MarginalErrors.of(start) else 1.0

    def _is_enough(self, iterate: Iterate) -> bool:
        self.latest = self._referee.score(iterate)
        self._factor, errors = self._excess(self.latest), MarginalErrors(self.latest)
        if errors.is_at_floor and not errors.total:
            return True
        is_no_worse = (self.latest.residual or 0.0) <= self._residual + self.latest.floor
        return self._factor <= 1 and is_no_worse

    def by_default_solver(self) -> bool:
        """The default solver is the quickest while the heavy points are off."""
        task, floor, meter = self._task, NEAR_FLOOR * self.latest.floor, self._task.meter
        if task.is_warm and task.m * task.k <= policy.POINTWISE_AT_ONCE:
            return False
        aim, best = self._residual / (2 * max(self._factor, 1.0)), None
        mark, marked_at = math.inf, 0.0
        solver = registry.resolve(task.formulation.default_solver)
        with closing(solver.start(task, np.random.default_rng(0))) as run:
            for iterate in run:
                if best is None or iterate.estimate < best.estimate:
                    best = iterate
                if best.estimate < mark / 2:
                    mark, marked_at = best.estimate, meter.passes
                patience = policy.passes_before_pointwise(task, is_near_floor=mark < 100 * floor)
                if mark <= floor or meter.passes - marked_at > patience:
                    break
                if iterate.estimate <= aim:
                    if self._is_enough(iterate):
                        return True
                    aim = iterate.estimate / (2 * max(self._factor, 1.0))
        assert best is not None
        return self._is_enough(best)

    def by_pointwise_newton(self) -> bool:
        assert self.latest.swept is not None
        steps = Pointwise(self._task).steps(self._task.sweep(self.latest.swept.state.v))
        while True:
            try:
                state = next(steps)
            except StopIteration as end:
                self.latest.is_at_floor = end.value
                return end.value
            if self._is_enough(self._task.iterate(state)):
                return True


def refined(
    score: Score, excess: Excess, meter: Meter, threads: int, sweep_error: float = USUAL_ERROR
) -> Score | None:
    """A score whose excess is at most 1, or else one at the floor; None if neither is found."""
    init = score.iterate.potentials
    task = Task(problem_of(score.formulation), score.eta, meter, threads, init)
    task.operator.allowing(sweep_error)
    refinement = _Refinement(score, excess, task)
    try:
        is_found = refinement.by_default_solver() or refinement.by_pointwise_newton()
        return refinement.latest if is_found else None
    except (ArithmeticError, np.linalg.LinAlgError):  # light points may have no feasible plan
        return None
