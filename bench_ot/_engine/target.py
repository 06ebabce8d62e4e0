"""The accuracy that a run must reach, and its form in stored files."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

from bench_ot._geometry.base import USUAL_ERROR

TARGETS = ("tol", "error", "gap", "suboptimality")  # as users name them
METRICS = ("residual", "error", "gap", "suboptimality")
SWEEPS_SHARE, LEAST_ERROR = 0.04, 1e-15
ROUNDING_SHARE, MOST_ROUNDING = 0.25, 1e-4
_STORED_TERM = re.compile(rf"({'|'.join(METRICS)}) (\d+(?:\.\d+)?(?:e[+-]\d+)?)")


@dataclass(frozen=True)
class Target:
    """A run must meet every bound that is not None. With none, it must find the exact optimum."""

    tol: float | None = None
    gap: float | None = None
    error: float | None = None
    suboptimality: float | None = None

    @cached_property
    def bounds(self) -> dict[str, float]:
        """The bounds by the name of their metric. Tables rank on the first."""
        given = zip(METRICS, (self.tol, self.error, self.gap, self.suboptimality), strict=True)
        return {name: value for name, value in given if value is not None}

    @property
    def ranked_on(self) -> str:
        return next(iter(self.bounds), "gap")

    @cached_property
    def excess(self) -> float | None:
        """The tighter of its bounds on the objective, if it has one."""
        return min(filter(None, (self.gap, self.suboptimality)), default=None)

    @property
    def needs_plans(self) -> bool:
        """Whether it bounds a metric that a barycenter alone does not have."""
        return self.error is None or self.tol is not None or self.excess is not None

    @property
    def needs_reference(self) -> bool:
        return self.error is not None or self.suboptimality is not None

    def _tightest(self, eta: float) -> float:
        """The tightest bound, as a relative error of the marginals."""
        bounds = self.tol, self.error, self.excess and self.excess / eta
        return min(filter(None, bounds), default=math.inf)

    def allowed_error(self, eta: float) -> float:
        """The relative error allowed in a sweep, which is a small share of the tightest bound."""
        return max(min(USUAL_ERROR, SWEEPS_SHARE * self._tightest(eta)), LEAST_ERROR)

    def allowed_rounding(self, eta: float) -> float:
        """The relative error that a solver's sweeps may have from rounding to float32."""
        if not self.bounds or self.tol == 0:
            return 0.0
        return min(ROUNDING_SHARE * self._tightest(eta), MOST_ROUNDING)

    def by_error(self) -> "Target | None":
        """The target for a barycenter without plans, in which `tol` bounds the error instead."""
        if self.tol is None or self.excess is not None:
            return None
        return Target(error=self.tol if self.error is None else min(self.tol, self.error))

    def __str__(self) -> str:
        """This is also the `target` field of archives and records, so its form must not change."""
        named = [f"{name} {value:g}" for name, value in self.bounds.items()]
        return " and ".join(named) or "the exact optimum"

    @classmethod
    def from_stored(cls, field: str) -> "Target":
        bounds = {name: float(value) for name, value in _STORED_TERM.findall(field)}
        return cls(bounds.pop("residual", None), **bounds)
