"""What a run leaves behind."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bench_ot._engine.score import Score
from bench_ot._engine.target import Target
from bench_ot._problems.problem import Problem
from bench_ot._support.arrays import Floats
from bench_ot._support.files import plain


@dataclass(frozen=True)
class Checkpoint:
    """A point of a trace. `estimate` is the solver's own; the other measures are the referee's."""

    passes: float | None
    seconds: float
    estimate: float | None = None
    residual: float | None = None
    objective: float | None = None
    gap: float | None = None
    error: float | None = None


@dataclass(frozen=True)
class Facts:
    solver: str
    options: dict[str, Any]
    target: Target
    seed: int = 0
    threads: int = 1
    status: str = "failed"
    message: str = ""
    passes: float | None = None
    seconds: float = 0.0
    setup_seconds: float = 0.0
    trace: tuple[Checkpoint, ...] = ()

    def stored(self) -> dict[str, Any]:
        return plain(dataclasses.asdict(self) | {"target": str(self.target)})

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Facts":
        values = {field.name: stored[field.name] for field in dataclasses.fields(cls)}
        values["target"] = Target.from_stored(stored["target"])
        values["trace"] = tuple(Checkpoint(**point) for point in stored["trace"])
        return cls(**values)


@dataclass(frozen=True)
class Outcome:
    """How a run went, and the score of its best iterate if it had one."""

    problem: Problem
    facts: Facts
    measured: Score | None
    # When one sweep takes longer than a run may overstay, its last iterates are scored when read.
    postponed: Callable[[], Score | None] | None = None

    @cached_property
    def score(self) -> Score | None:
        return self.postponed() if self.postponed else self.measured

    @property
    def ready_score(self) -> Score | None:
        """The score, if it needs no more work."""
        return self.score if not self.postponed or "score" in vars(self) else None

    @property
    def converged(self) -> bool:
        return self.facts.status == "converged"

    @property
    def barycenter(self) -> Floats | None:
        if self.score is None or (reduced := self.score.barycenter) is None:
            return None
        formulation = self.score.formulation
        # Forbidden pairs may rule out the plans' mean, and then rounding finds another.
        if formulation.geometry.forbids and (feasible := self.score.feasible):
            reduced = formulation.barycenter(feasible)
        assert reduced is not None
        return formulation.whole_barycenter(reduced)

    def row(self) -> dict[str, Any]:
        """The facts with every measure: what tables and records are made of."""
        names = ("objective", "residual", "gap", "error")
        return self.facts.stored() | plain(
            {n: self.score and getattr(self.score, n) for n in names}
        )
