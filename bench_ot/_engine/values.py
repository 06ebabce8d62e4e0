"""Refines a converged run until its cost and objective have the accuracy that is promised."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from bench_ot._engine import refinement
from bench_ot._engine.accuracy import AT_FLOOR, Accuracy
from bench_ot._engine.goal import Goal
from bench_ot._engine.marginal_errors import can_refine
from bench_ot._engine.referee import Referee
from bench_ot._engine.score import Score
from bench_ot._engine.value_errors import SMALL_EXCESS, ValueErrors
from bench_ot._geometry.meter import Meter
from bench_ot._plans.rerouted import DELIVERED
from bench_ot._solvers.core.iterate import Iterate

LEAST_SWEEP_ERROR = 1e-14
RECENTRINGS = 3
CONTINUED = (
    "its residual met tol with a cost or an objective that was off, so {} went on from there"
)
UNSURE = "its residual met tol, but its cost and objective could not be shown to be right to {:g}"


class Settled(NamedTuple):
    score: Score
    status: str
    message: str


def _agree(original: Score, right: Score, accuracy: Accuracy) -> bool:
    def values(score: Score) -> list[float]:
        assert score.plans is not None
        objective = math.nan if score.objective is None else score.objective - accuracy.baseline
        return [score.formulation.transport_cost(score.plans), objective]

    pairs = zip(values(original), values(right), strict=True)
    return not any(abs(x - y) > accuracy.share / 2 * abs(y) for x, y in pairs)


class Values:
    """Serves one run. A solver other than the default keeps its answer if that proves right."""

    def __init__(self, goal: Goal, accuracy: Accuracy, *, is_default: bool) -> None:
        self._goal, self._accuracy, self._is_default = goal, accuracy, is_default
        self.aim = math.inf  # the residual at which they will be right
        self._latest: ValueErrors | None = None

    def _errors(self, score: Score) -> ValueErrors | None:
        if not (self._latest and self._latest.score is score):
            self._latest = ValueErrors.of(score)
        return self._latest

    def need_more_steps(self, score: Score) -> bool:
        """Whether a run that has met its target should go on, which is cheaper than a restart."""
        if (errors := self._errors(score)) is None or score.residual is None:
            return False
        if not can_refine(score):
            return not errors.are_light_points_harmless(self._accuracy)
        if not self._is_default or self.aim < math.inf:
            return False
        if 1 < (excess := errors.excess(self._accuracy)) < SMALL_EXCESS:
            self.aim = score.residual / (1.5 * excess)
        return self.aim < math.inf

    def _may_be_infeasible(self, score: Score, errors: ValueErrors | None) -> bool:
        formulation = score.formulation
        if not formulation.geometry.forbids or formulation.coupling(score.eta) < 1:
            return False
        return errors is None or errors.stranded(tightly=True) > DELIVERED

    def _sweep_error(self, errors: ValueErrors | None, usual: float) -> float:
        """The error to allow in a sweep: less than usual, if a small objective needs that."""
        if errors is None or not (self._accuracy.objective and errors.score.sweep_error):
            return usual
        needed = usual * errors.allowed(self._accuracy) / (2 * errors.objective_floor or 1.0)
        return needed / 2 if LEAST_SWEEP_ERROR < needed < usual else usual

    def _recentred(self, score: Score, refined: Callable[[Score], Score | None]) -> Score | None:
        """Iterative refinement: moves large potentials into the cost, and solves for the rest."""
        if score.iterate.potentials is None:
            return None
        for _ in range(RECENTRINGS):
            g = score.iterate.potentials
            assert g is not None
            if (formulation := score.formulation.recentred(g)) is None:
                break
            referee = Referee(formulation, score.eta, 1, lambda: None)
            if (found := refined(referee.score(Iterate(potentials=0 * g)))) is None:
                break
            if ValueErrors(score := found).excess(self._accuracy) <= 1:
                return score
        return None

    def _with_values_of(self, recentred: Score, original: Score, found: Score | None) -> Settled:
        message = ValueErrors(recentred).remark(self._accuracy)
        if not self._is_default and _agree(original, recentred, self._accuracy):
            return Settled(original, "converged", message)
        kept = found if found and self._goal.is_met(found) else original
        return Settled(
            replace(kept, recentred=recentred),
            "converged",
            message or self._note_on_solver(original),
        )

    def _note_on_solver(self, score: Score) -> str:
        return "" if self._is_default else CONTINUED.format(score.formulation.default_solver)

    def settled(self, score: Score, meter: Meter, threads: int, sweep_error: float) -> Settled:
        """Raises if the problem is infeasible after all."""
        accuracy, errors = self._accuracy, self._errors(score)
        if self._may_be_infeasible(score, errors):
            score.require_feasibility()
        if not can_refine(score) or score.plans is None:
            return Settled(score, "converged", "")
        needed = self._sweep_error(errors, sweep_error)
        if errors and needed == sweep_error and errors.excess(accuracy) <= 1:
            return Settled(score, "converged", errors.remark(accuracy))

        def refined(start: Score) -> Score | None:
            limits = meter, threads, needed
            return refinement.refined(start, lambda x: ValueErrors(x).excess(accuracy), *limits)

        found = refined(score)
        errors = ValueErrors(found) if found else None
        is_right = errors is not None and errors.excess(accuracy) <= 1
        if not is_right and (recentred := self._recentred(found or score, refined)):
            return self._with_values_of(recentred, score, found)
        if found is None or errors is None:
            return Settled(score, "stalled", UNSURE.format(accuracy.share))
        is_met = self._goal.is_met(found)
        message = errors.remark(accuracy) if is_right else AT_FLOOR.format(accuracy.share)
        if not (is_right or errors.are_roughly_right(accuracy)):
            return Settled(found, "stalled", message)
        if not (self._is_default and is_met) and _agree(score, found, accuracy):
            return Settled(score, "converged", message)
        if not is_met:
            return Settled(found, "stalled", AT_FLOOR.format(accuracy.share))
        return Settled(found, "converged", message or self._note_on_solver(score))
