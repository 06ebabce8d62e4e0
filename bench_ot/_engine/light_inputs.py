"""The plan of an input with little or no weight, which is solved again when it is read.

The residual weighs each input's error by its weight, so it says almost nothing about such a plan.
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
from bench_ot._support import memory
from bench_ot._support.arrays import Floats

TOL = 1e-8
NEGLECTED = 10.0  # an input is solved again if its residual is this many times the total one
PASSES = 20_000


def separate_outcome(outcome: Outcome, score: Score, index: int, is_off: bool) -> Outcome | None:
    """Solves the transport from an input to the barycenter, or returns None if that is not needed.

    `is_off` says that the score's plan is known to be inaccurate at some light point.
    """
    assert score.plans is not None and score.residual is not None
    formulation, tol, error = score.formulation, TOL, math.inf
    if formulation.weights[index] > 0:
        if not (formulation.has_barycenter and outcome.converged) or formulation.is_exact:
            return None
        place = np.searchsorted(formulation.reduced.inputs, index)
        state = score.swept and score.swept.state
        error = formulation.input_residual(score.plans, state, int(place))
        # A refined score has already been checked input by input.
        allowed = (outcome.info.target.tol or 0.0) * (score is not outcome.score)
        if error <= max(NEGLECTED * (score.residual + score.floor), allowed) and not is_off:
            return None
        tol = min(tol, score.residual)
    barycenter = Outcome(outcome.problem, outcome.info, score).barycenter
    assert barycenter is not None
    transport = formulation.for_one_input(index, barycenter)
    problem = problem_of(transport)
    goal = Goal.of(problem, tol=max(tol, NEGLECTED * score.floor), max_passes=PASSES)
    with memory.within(outcome.memory_limit):
        solved = driver.run(problem, transport.default_solver, goal, Settings())
    if solved.info.status == "interrupted":
        raise KeyboardInterrupt
    residual = solved.score.residual if solved.score else None
    if solved.converged or (
        residual is not None and residual <= max(TOL, NEGLECTED * score.residual)
    ):
        return dataclasses.replace(solved, accuracy=outcome.accuracy)
    if error < math.inf:
        message = f"input {index} is so light that its plan ends {error:.2g} from the barycenter"
        warnings.warn(message, stacklevel=5)
        return None
    raise ValueError(f"input {index} has weight 0, and no plan was found for it")


def certified(score: Score, index: int, plan: Floats) -> Floats:
    """The better of an input's rounded `plan` and the plan that the gap certifies."""
    formulation, reduced = score.formulation, score.formulation.reduced
    if formulation.weights[index] == 0 or score.feasible is None:
        return plan
    place = int(np.searchsorted(reduced.inputs, index))
    full, kept = np.zeros(formulation.geometry.shape), np.ix_(reduced.rows, reduced.columns)
    full[: len(plan)], certified_plan = plan, formulation.lifted_plans(score.feasible).dense(place)
    values = [
        objective(reduced.geometry, place, x, formulation.eta) for x in (full[kept], certified_plan)
    ]
    if values[1] < values[0] or formulation.rho:  # `values` omit the penalties
        full[kept] = certified_plan
    return full[: len(plan)]
