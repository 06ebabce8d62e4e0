"""Goes on from a converged score, until what will be read from it is right."""

import math
from collections.abc import Callable
from contextlib import closing

import numpy as np

from bench_ot._engine.misfit import Misfit
from bench_ot._engine.referee import Referee
from bench_ot._engine.score import Score
from bench_ot._geometry.base import USUAL_ERROR
from bench_ot._geometry.meter import Meter
from bench_ot._problems.problem import problem_of
from bench_ot._solvers import registry
from bench_ot._solvers.auto import jacobian
from bench_ot._solvers.auto.pointwise import Pointwise
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task

NEAR_FLOOR = 10.0  # times the residual's
FEW_UNKNOWNS = 64  # for so many, the pointwise steps are the quicker from the start
# The passes in which the default solver must halve the residual: when that is nearly all rounding,
# where the pointwise steps are by elimination, and elsewhere.
LEAST_PATIENCE, SHORT_PATIENCE, PATIENCE = 12, 60, 1000

Excess = Callable[[Score], float]
"""How many times too large a score's misfit is."""


class _Refinement:
    def __init__(self, start: Score, excess: Excess, task: Task) -> None:
        self._excess, self._task = excess, task
        limits = task.threads, start.reference, task.operator.allowed_error
        self._referee = Referee(start.formulation, start.eta, *limits)
        self.latest, self._residual = start, start.residual or 0.0
        self.times = excess(start) if Misfit.of(start) else 1.0

    def _is_enough(self, iterate: Iterate) -> bool:
        self.latest = self._referee.score(iterate)
        self.times, misfit = self._excess(self.latest), Misfit(self.latest)
        if misfit.is_at_floor and not misfit.total:
            return True
        return (
            self.times <= 1 and (self.latest.residual or 0.0) <= self._residual + self.latest.floor
        )

    def by_residual(self) -> bool:
        """The default solver is the quickest while the heavy points are off."""
        task, floor, passes = self._task, NEAR_FLOOR * self.latest.floor, self._task.meter
        if task.is_warm and task.m * task.k <= FEW_UNKNOWNS:
            return False
        is_small = jacobian.is_small(task.formulation.reduced)
        patience = SHORT_PATIENCE if task.is_warm and is_small else PATIENCE
        aim, best = self._residual / (2 * max(self.times, 1.0)), None
        mark, marked_at = math.inf, 0.0
        solver = registry.resolve(task.formulation.default_solver)
        with closing(solver.start(task, np.random.default_rng(0))) as run:
            for iterate in run:
                if best is None or iterate.estimate < best.estimate:
                    best = iterate
                if best.estimate < mark / 2:
                    mark, marked_at = best.estimate, passes.passes
                waited = passes.passes - marked_at
                if mark <= floor or waited > (LEAST_PATIENCE if mark < 100 * floor else patience):
                    break
                if iterate.estimate <= aim:
                    if self._is_enough(iterate):
                        return True
                    aim = iterate.estimate / (2 * max(self.times, 1.0))
        assert best is not None
        return self._is_enough(best)

    def by_points(self) -> bool:
        assert self.latest.swept is not None
        steps = Pointwise(self._task).steps(self._task.sweep(self.latest.swept.point.v))
        while True:
            try:
                point = next(steps)
            except StopIteration as end:
                self.latest.is_at_floor = end.value
                return end.value
            if self._is_enough(self._task.iterate(point)):
                return True


def refined(
    score: Score,
    excess: Excess,
    meter: Meter,
    threads: int,
    sweep_error: float = USUAL_ERROR,
) -> Score | None:
    """One whose excess is at most 1, or else that `is_at_floor`; None if neither is found."""
    init = score.iterate.potentials
    task = Task(problem_of(score.formulation), score.eta, meter, threads, init)
    task.operator.allowing(sweep_error)
    refinement = _Refinement(score, excess, task)
    try:
        return refinement.latest if refinement.by_residual() or refinement.by_points() else None
    except (ArithmeticError, np.linalg.LinAlgError):  # light points may have no feasible plan
        return None
