"""The plan of an input with little or no weight, which is solved for when it is asked for.

The residual counts each input by its weight, so it says next to nothing about such a plan.
"""

import dataclasses
import math
import warnings

import numpy as np

from bench_ot._engine import driver
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Outcome
from bench_ot._engine.run import Settings
from bench_ot._engine.score import Score
from bench_ot._plans.dense import objective
from bench_ot._problems.problem import problem_of
from bench_ot._support.arrays import Floats

TOL = 1e-8
NEGLECTED = 10.0  # times the residual: a plan that ends further from the barycenter is redone
PASSES = 20_000


def own_outcome(outcome: Outcome, score: Score, index: int, is_off: bool) -> Outcome | None:
    """A transport from the input to the barycenter; None if the score's own plan is as good.

    `is_off` says that it is not, at some light point.
    """
    assert score.plans is not None and score.residual is not None
    formulation, tol, error = score.formulation, TOL, math.inf
    if formulation.weights[index] > 0:
        if not (formulation.has_barycenter and outcome.converged) or formulation.is_exact:
            return None
        place = np.searchsorted(formulation.reduced.inputs, index)
        error = formulation.misfit(score.plans, score.swept and score.swept.point, int(place))
        # A refined score has been held to each input's own masses already.
        allowed = (outcome.info.target.tol or 0.0) * (score is not outcome.score)
        if error <= max(NEGLECTED * (score.residual + score.floor), allowed) and not is_off:
            return None
        tol = min(tol, score.residual)
    barycenter = Outcome(outcome.problem, outcome.info, score).barycenter
    assert barycenter is not None
    own = formulation.for_one_input(index, barycenter)
    problem = problem_of(own)
    goal = Goal.of(problem, tol=max(tol, NEGLECTED * score.floor), max_passes=PASSES)
    solved = driver.run(problem, own.default_solver, goal, Settings())
    if solved.info.status == "interrupted":
        raise KeyboardInterrupt
    left = solved.score.residual if solved.score else None
    if solved.converged or (left is not None and left <= max(TOL, NEGLECTED * score.residual)):
        return dataclasses.replace(solved, accuracy=outcome.accuracy)
    if error < math.inf:
        message = f"input {index} is so light that its plan ends {error:.2g} from the barycenter"
        warnings.warn(message, stacklevel=5)
        return None
    raise ValueError(f"input {index} has weight 0, and no plan was found for it")


def certified(score: Score, index: int, plan: Floats) -> Floats:
    """An input's own rounded plan, at full size, unless the one that the gap covers is better."""
    formulation, reduced = score.formulation, score.formulation.reduced
    if formulation.weights[index] == 0 or score.feasible is None:
        return plan
    place = int(np.searchsorted(reduced.inputs, index))
    whole, kept = np.zeros(formulation.geometry.shape), np.ix_(reduced.rows, reduced.columns)
    whole[: len(plan)], covered = plan, formulation.lifted_plans(score.feasible).dense(place)
    values = [
        objective(reduced.geometry, place, x, formulation.eta) for x in (whole[kept], covered)
    ]
    if values[1] < values[0] or formulation.has_penalties:  # which those values leave out
        whole[kept] = covered
    return whole[: len(plan)]
