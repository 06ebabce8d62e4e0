"""The accuracy that a run must reach, and how files hold it."""

import re
from dataclasses import dataclass

_STORED_TERM = re.compile(r"(residual|error|gap) (\d+(?:\.\d+)?(?:e[+-]\d+)?)")


@dataclass(frozen=True)
class Target:
    """`tol` bounds `measure`, the residual or the error; `gap` the gap. Either may be None."""

    tol: float | None
    gap: float | None
    measure: str = "residual"

    @property
    def ranked_on(self) -> str:
        return "gap" if self.tol is None else self.measure

    def __str__(self) -> str:
        """Also the `target` field of archives and records, so its form is fixed."""
        bounds = [(self.measure, self.tol), ("gap", self.gap)]
        named = [f"{name} {value:g}" for name, value in bounds if value is not None]
        return " and ".join(named) or "the exact optimum"

    @classmethod
    def from_stored(cls, field: str) -> "Target":
        bounds = {name: float(value) for name, value in _STORED_TERM.findall(field)}
        measure = "error" if "error" in bounds else "residual"
        return cls(bounds.get(measure), bounds.get("gap"), measure)
