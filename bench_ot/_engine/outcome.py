"""What a run leaves behind."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from bench_ot._engine.accuracy import UNDERFLOW, UNVOUCHED, Accuracy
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
    suboptimality: float | None = None


@dataclass(frozen=True)
class Replay:
    """How to make a run again without the referee."""

    marks: Sequence[int]  # the steps taken at each checkpoint, or the one call's iterations
    passes: float
    options: dict[str, Any] = dataclasses.field(default_factory=dict)  # that a peer settled on
    residual: float | None = None  # where it ended

    def is_followed(self, passes: float, residual: float | None) -> bool:
        """A replay that ends far from where the run did has started elsewhere."""
        if residual is None or self.residual is None:
            ends_alike = True
        else:
            ends_alike = math.isclose(residual, self.residual, rel_tol=0.5, abs_tol=1e-12)
        return ends_alike and math.isclose(passes, self.passes, rel_tol=1e-6)


@dataclass(frozen=True)
class RunInfo:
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
    cpu_seconds: float | None = None
    load: float | None = None
    timings: tuple[float, ...] = ()  # of its replays, whose median `seconds` then is
    caveats: tuple[str, ...] = ()

    def stored(self) -> dict[str, Any]:
        fields = dataclasses.asdict(dataclasses.replace(self, trace=()))
        return plain(fields | {"target": str(self.target), "trace": list(map(vars, self.trace))})

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "RunInfo":
        values = {f.name: stored[f.name] for f in dataclasses.fields(cls)}
        values |= {name: tuple(stored[name]) for name in ("timings", "caveats")}
        values["target"] = Target.from_stored(stored["target"])
        values["trace"] = tuple(Checkpoint(**point) for point in stored["trace"])
        return cls(**values)


class Summary(NamedTuple):
    """The measures of a run that was made and checked in one kernel, or on a recentred cost."""

    residual: float
    objective: float
    transport_cost: float

    @classmethod
    def of_sharpened(cls, score: Score | None) -> "Summary | None":
        if score is None or (own := score.sharper) is None:
            return None
        assert own.plans and own.objective is not None and score.residual is not None
        return cls(score.residual, own.objective, own.formulation.transport_cost(own.plans))


@dataclass(frozen=True)
class Outcome:
    """How a run went, and the score of its best iterate if it had one."""

    problem: Problem
    info: RunInfo
    measured: Score | None
    # When one sweep takes longer than a run may overstay, its last iterates are scored when read.
    postponed: Callable[[], Score | None] | None = None
    script: Replay | None = None
    lacks_plans: bool = False  # it declined since its answer is a barycenter alone
    summary: Summary | None = None  # it spares a postponed score, until more is asked for
    budget: tuple[float, float] | None = None  # a comparison's passes and seconds
    accuracy: Accuracy | None = None  # that readings of it are held to

    @cached_property
    def score(self) -> Score | None:
        return self.postponed() if self.postponed else self.measured

    @property
    def ready_score(self) -> Score | None:
        """The score, if it needs no more work."""
        return self.score if not self.postponed or "score" in vars(self) else None

    @property
    def measures(self) -> Summary | Score | None:
        """Whatever gives the residual and the objective soonest."""
        return self.summary or self.score

    @property
    def residual(self) -> float | None:
        """Of the plans that a reader gets, which at eta = 0 are rounded."""
        if not self.converged and not self.problem.eta and self.score and self.score.feasible:
            return self.score.formulation.residual(self.score.feasible)
        return self.measures.residual if self.measures else None

    @property
    def needs_a_warning(self) -> bool:
        """Of its message, although it converged."""
        return self.converged and self.info.message.startswith((UNDERFLOW, UNVOUCHED))

    @property
    def converged(self) -> bool:
        return self.info.status == "converged"

    @property
    def potentials(self) -> Floats | None:
        """As the run left them."""
        if self.score is None or (g := self.score.iterate.potentials) is None:
            return None
        return self.score.formulation.whole_potentials(g)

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
        names = dict.fromkeys(["objective", "residual", "gap", "error", *self.info.target.bounds])
        return self.info.stored() | plain({n: self.score and getattr(self.score, n) for n in names})
