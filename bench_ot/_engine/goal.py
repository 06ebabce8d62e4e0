"""What a run aims for, and what it may spend."""

import math
from dataclasses import dataclass

from bench_ot._engine.referee import Score
from bench_ot._problems.problem import Problem
from bench_ot._support.arrays import number

DEFAULT_TOL = 1e-6
DEFAULT_PASSES = 100_000.0
DEFAULT_SECONDS = 3600.0
EXACT_GAP = 1e-8  # of the cost's range: what a linear programme is held to without `gap`


@dataclass(frozen=True)
class Goal:
    """`tol` bounds `measure`, the residual or the error; `gap` the gap. Either may be None."""

    tol: float | None
    gap: float | None
    max_passes: float
    max_seconds: float
    measure: str = "residual"

    @classmethod
    def of(
        cls,
        problem: Problem,
        tol: float | None = None,
        gap: float | None = None,
        max_passes: float | None = None,
        max_seconds: float | None = None,
    ) -> "Goal":
        """Checks a user's arguments, and fills in the defaults."""

        def checked(value: float | None, name: str) -> float | None:
            return None if value is None else number(value, name, allow_zero=name == "tol")

        tol, gap = checked(tol, "tol"), checked(gap, "gap")
        if problem.cost._forbids and (gap is not None or problem.eta == 0):
            raise ValueError(
                "gap= and eta = 0 need a finite cost: with forbidden pairs (+inf) "
                "the rounded plan's gap may be infinite; use tol= with a positive eta"
            )
        if gap is not None and problem._kind == "debiased":
            raise ValueError("a debiased barycenter has no certified gap; use tol=")
        if problem.eta == 0:
            tol = None
        elif tol is None and gap is None:
            tol = DEFAULT_TOL
        if max_passes is None and max_seconds is None:
            return cls(tol, gap, DEFAULT_PASSES, DEFAULT_SECONDS)
        limits = {"max_passes": max_passes, "max_seconds": max_seconds}
        passes, seconds = (
            math.inf if limit is None or limit == math.inf else number(limit, name)
            for name, limit in limits.items()
        )
        return cls(tol, gap, passes, seconds)

    def describe(self) -> str:
        targets = [(self.measure, self.tol), ("gap", self.gap)]
        named = [f"{name} {value:g}" for name, value in targets if value is not None]
        return " and ".join(named) or "the exact optimum"

    def working_eta(self, problem: Problem) -> float:
        """At eta = 0, one whose bias, at most eta ln k, takes up half of the gap."""
        if problem.eta > 0:
            return problem.eta
        return (self.gap or 1.0) / (2 * max(math.log(problem._reduced.cost._shape[1]), 1.0))

    def _measured(self, score: Score) -> float:
        # An iterate that is only a barycenter has no residual.
        value = score.error if self.measure == "error" or score.residual is None else score.residual
        return math.inf if value is None else value

    def distance(self, score: Score) -> float:
        """For ranking the iterates of one run."""
        if self.tol is not None:
            return self._measured(score)
        return math.inf if score.gap is None else score.gap

    def is_met(self, score: Score) -> bool:
        if self.tol is not None:
            if self._measured(score) > self.tol:
                return False
            if self.measure == "residual" and not score.is_nearly_optimal(self.tol):
                return False
            if self.measure == "residual" and score.floor > max(self.tol, 1e-15) * 100:
                return False  # potentials this large leave no digits to measure a residual with
            if self.gap is None:
                return True
        wanted = self.gap or EXACT_GAP * max(map(abs, score.task.cost.range))
        return score.gap is not None and score.gap <= wanted
