"""What a run aims for, and what it may spend."""

import math
from dataclasses import dataclass

from bench_ot._engine.score import Score
from bench_ot._engine.target import Target
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._support.arrays import number

DEFAULT_TOL = 1e-6
DEFAULT_PASSES = 100_000.0
DEFAULT_SECONDS = 3600.0
EXACT_GAP = 1e-8  # of the cost's range: what a linear programme is held to without `gap`


@dataclass(frozen=True)
class Goal:
    target: Target
    max_passes: float
    max_seconds: float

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
        formulation = formulation_of(problem)
        if gap is not None and (reason := formulation.why_no_gap()):
            raise ValueError(reason)
        if formulation.is_exact:
            tol = None
        elif tol is None and gap is None:
            tol = DEFAULT_TOL
        if max_passes is None and max_seconds is None:
            return cls(Target(tol, gap), DEFAULT_PASSES, DEFAULT_SECONDS)
        limits = {"max_passes": max_passes, "max_seconds": max_seconds}
        passes, seconds = (
            math.inf if limit is None or limit == math.inf else number(limit, name)
            for name, limit in limits.items()
        )
        return cls(Target(tol, gap), passes, seconds)

    def _measured(self, score: Score) -> float:
        # An iterate that is only a barycenter has no residual.
        by_error = self.target.measure == "error" or score.residual is None
        value = score.error if by_error else score.residual
        return math.inf if value is None else value

    def distance(self, score: Score) -> float:
        """For ranking the iterates of one run."""
        if self.target.tol is not None:
            return self._measured(score)
        return math.inf if score.gap is None else score.gap

    def is_met(self, score: Score) -> bool:
        tol, gap = self.target.tol, self.target.gap
        if tol is not None:
            if (measured := self._measured(score)) > tol:
                return False
            by_residual = self.target.measure == "residual"
            if by_residual and (measured + score.floor > tol or not score.is_nearly_optimal(tol)):
                return False
            if gap is None:
                return True
        wanted = gap or EXACT_GAP * (max(map(abs, score.formulation.reduced.geometry.range)) or 1.0)
        return score.gap is not None and score.gap <= wanted
