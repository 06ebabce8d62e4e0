"""A run's goal: the accuracy to reach, and the budget."""

import math
from dataclasses import dataclass
from typing import Any

from bench_ot._engine.accuracy import DEFAULT_TOL, Accuracy
from bench_ot._engine.score import Score
from bench_ot._engine.target import Target
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._support.arrays import number

DEFAULT_PASSES = 100_000.0
DEFAULT_SECONDS = 3600.0
DEFAULT_TARGET = Target(DEFAULT_TOL)


@dataclass(frozen=True)
class Goal:
    target: Target
    max_passes: float
    max_seconds: float
    accuracy: Accuracy | None = None  # None in a comparison, which stops at the target alone

    @classmethod
    def of(
        cls,
        problem: Problem,
        tol: float | None = None,
        gap: float | None = None,
        max_passes: float | None = None,
        max_seconds: float | None = None,
        *,
        error: float | None = None,
        suboptimality: float | None = None,
    ) -> "Goal":
        """Checks a user's arguments, and fills in the defaults."""
        formulation = formulation_of(problem)
        if tol is gap is error is suboptimality is max_passes is max_seconds is None:
            return USUAL_GOALS[formulation.has_exact_optimum]
        given = {"tol": tol, "gap": gap, "error": error, "suboptimality": suboptimality}
        bounds = {
            name: number(value, name, allow_zero=name == "tol")
            for name, value in given.items()
            if value is not None
        }
        if bounds.keys() & {"gap", "suboptimality"} and (reason := formulation.why_no_gap()):
            raise ValueError(reason)
        if "error" in bounds and (reason := formulation.why_no_error()):
            raise ValueError(reason)
        return cls._completed(bounds, formulation.has_exact_optimum, max_passes, max_seconds)

    @classmethod
    def of_residual(
        cls, is_exact: bool, tol: float | None, max_passes: float | None, max_seconds: float | None
    ) -> "Goal":
        """Like `of` followed by `with_accuracy`, with `tol` as the only bound, for any problem."""
        bounds = {} if tol is None else {"tol": number(tol, "tol", allow_zero=True)}
        return cls._completed(bounds, is_exact, max_passes, max_seconds).with_accuracy()

    @classmethod
    def _completed(
        cls,
        bounds: dict[str, float],
        is_exact: bool,
        max_passes: float | None,
        max_seconds: float | None,
    ) -> "Goal":
        if is_exact:
            bounds.pop("tol", None)
        target = Target(**bounds) if bounds or is_exact else DEFAULT_TARGET
        if max_passes is None and max_seconds is None:
            return cls(target, DEFAULT_PASSES, DEFAULT_SECONDS)
        limits = {"max_passes": max_passes, "max_seconds": max_seconds}
        passes, seconds = (
            math.inf if limit is None or limit == math.inf else number(limit, name)
            for name, limit in limits.items()
        )
        return cls(target, passes, seconds)

    def with_accuracy(self) -> "Goal":
        """Makes `tol` bound the errors of values too, as docs/accuracy.md promises."""
        if (tol := self.target.tol) is None:
            return self
        return Goal(self.target, self.max_passes, self.max_seconds, Accuracy.at(tol))

    def adjusted(self, **changes: Any) -> "Goal":
        """A copy with these members of its accuracy changed."""
        accuracy = self.accuracy and self.accuracy._replace(**changes)
        return Goal(self.target, self.max_passes, self.max_seconds, accuracy)

    def by_error(self) -> "Goal | None":
        target = self.target.by_error()
        return None if target is None else Goal(target, self.max_passes, self.max_seconds)

    def distance(self, score: Score) -> float:
        """The metric by which the iterates of one run are ranked."""
        value = getattr(score, self.target.ranked_on)
        return math.inf if value is None else value

    def is_met(self, score: Score) -> bool:
        """Raises if a bound needs a reference, and there is none."""
        bounds = self.target.bounds
        if not bounds:
            return score.is_optimal
        for metric, bound in bounds.items():
            value = getattr(score, metric)
            if value is None and metric in ("error", "suboptimality"):
                raise ValueError(f"no reference solution was sharp enough for {metric} {bound:g}")
            if value is None or value > bound:
                return False
            if metric == "residual" and not (
                value + score.floor <= bound and score.is_nearly_optimal(bound)
            ):
                return False
        return True


# By whether the problem is exact. Building one anew would take a tenth of a small solve's time.
USUAL_GOALS = {
    False: Goal(DEFAULT_TARGET, DEFAULT_PASSES, DEFAULT_SECONDS),
    True: Goal(Target(), DEFAULT_PASSES, DEFAULT_SECONDS),
}
