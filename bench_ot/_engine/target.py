"""The accuracy that a run must reach, and how files hold it."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

from bench_ot._geometry.base import USUAL_ERROR

TARGETS = ("tol", "error", "gap", "suboptimality")  # as users name them
MEASURES = ("residual", "error", "gap", "suboptimality")
SWEEPS_SHARE, LEAST_ERROR = 0.04, 1e-15
_STORED_TERM = re.compile(rf"({'|'.join(MEASURES)}) (\d+(?:\.\d+)?(?:e[+-]\d+)?)")


@dataclass(frozen=True)
class Target:
    """A run must meet every bound that is not None. With none, it must find the exact optimum."""

    tol: float | None = None
    gap: float | None = None
    error: float | None = None
    suboptimality: float | None = None

    @cached_property
    def bounds(self) -> dict[str, float]:
        """By the name of the measure; the first is the one that tables rank on."""
        given = zip(MEASURES, (self.tol, self.error, self.gap, self.suboptimality), strict=True)
        return {name: value for name, value in given if value is not None}

    @property
    def ranked_on(self) -> str:
        return next(iter(self.bounds), "gap")

    @property
    def excess(self) -> float | None:
        """The tighter of its bounds on the objective, if it has one."""
        return min(filter(None, (self.gap, self.suboptimality)), default=None)

    @property
    def needs_plans(self) -> bool:
        """Whether a barycenter alone is too little to judge."""
        return self.error is None or self.tol is not None or self.excess is not None

    @property
    def needs_reference(self) -> bool:
        return self.error is not None or self.suboptimality is not None

    def allowed_error(self, eta: float) -> float:
        """Of a sweep, so that it takes up a small part of each bound."""
        bounds = self.tol, self.error, self.excess and self.excess / eta
        tightest = min(filter(None, bounds), default=math.inf)
        return max(min(USUAL_ERROR, SWEEPS_SHARE * tightest), LEAST_ERROR)

    def by_error(self) -> "Target | None":
        """The nearest that a barycenter alone can meet: `tol` bounds the error instead."""
        if self.tol is None or self.excess is not None:
            return None
        return Target(error=self.tol if self.error is None else min(self.tol, self.error))

    def __str__(self) -> str:
        """Also the `target` field of archives and records, so its form is fixed."""
        named = [f"{name} {value:g}" for name, value in self.bounds.items()]
        return " and ".join(named) or "the exact optimum"

    @classmethod
    def from_stored(cls, field: str) -> "Target":
        bounds = {name: float(value) for name, value in _STORED_TERM.findall(field)}
        return cls(bounds.pop("residual", None), **bounds)
