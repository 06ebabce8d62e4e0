"""The records of a finished run."""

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
from bench_ot._support import memory
from bench_ot._support.arrays import Floats
from bench_ot._support.files import plain


@dataclass(frozen=True)
class Checkpoint:
    """An entry of a trace. `estimate` comes from the solver, and the metrics from the referee."""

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
    """What is needed to repeat a run without the referee."""

    marks: Sequence[int]  # the steps taken by each checkpoint, or a single call's iterations
    passes: float
    options: dict[str, Any] = dataclasses.field(default_factory=dict)  # those chosen for a peer
    residual: float | None = None  # at the end of the run

    def is_followed(self, passes: float, residual: float | None) -> bool:
        """Whether a replay did the same work as the run, and ended at a similar residual."""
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
    timings: tuple[float, ...] = ()  # the seconds of its replays; `seconds` is then their median
    caveats: tuple[str, ...] = ()

    def stored(self) -> dict[str, Any]:
        fields = dataclasses.asdict(dataclasses.replace(self, trace=()))
        return plain(fields | {"target": str(self.target), "trace": list(map(vars, self.trace))})

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "RunInfo":
        values = {f.name: stored[f.name] for f in dataclasses.fields(cls)}
        values |= {name: tuple(stored[name]) for name in ("timings", "caveats")}
        values["target"] = Target.from_stored(stored["target"])
        values["trace"] = tuple(Checkpoint(**checkpoint) for checkpoint in stored["trace"])
        return cls(**values)


class Summary(NamedTuple):
    """The metrics of a run that the small kernel solved, or that was refined on a reduced cost."""

    residual: float
    objective: float
    transport_cost: float

    @classmethod
    def of_recentred(cls, score: Score | None) -> "Summary | None":
        if score is None or (refined := score.recentred) is None:
            return None
        assert refined.plans and refined.objective is not None and score.residual is not None
        return cls(
            score.residual, refined.objective, refined.formulation.transport_cost(refined.plans)
        )


@dataclass(frozen=True)
class Outcome:
    """How a run went, and the score of its best iterate if it had one."""

    problem: Problem
    info: RunInfo
    measured: Score | None
    # If scoring the last iterates would overrun the time limit, it waits until they are read.
    postponed: Callable[[], Score | None] | None = None
    recording: Replay | None = None
    lacks_plans: bool = False  # the solver declined, because it gives only a barycenter
    summary: Summary | None = None  # gives the main metrics without the postponed score
    budget: tuple[float, float] | None = None  # a comparison's limits on passes and seconds
    accuracy: Accuracy | None = None  # what values read from it are refined to
    memory_limit: memory.Limit = memory.DEFAULT  # the run's, which those refinements keep to

    @cached_property
    def score(self) -> Score | None:
        return self.postponed() if self.postponed else self.measured

    @property
    def ready_score(self) -> Score | None:
        """The score, if it needs no more work."""
        return self.score if not self.postponed or "score" in vars(self) else None

    @property
    def listed_plan(self) -> Floats | None:
        """An exact plan's rows, columns and masses, end to end, if that needs no score."""
        return None

    @property
    def metrics(self) -> Summary | Score | None:
        """The summary or the score, whichever gives the residual and the objective sooner."""
        return self.summary or self.score

    @property
    def residual(self) -> float | None:
        """The residual of the plans that the user gets, which at eta = 0 are rounded."""
        if not self.converged and not self.problem.eta and self.score and self.score.feasible:
            return self.score.formulation.residual(self.score.feasible)
        return self.metrics.residual if self.metrics else None

    @property
    def needs_a_warning(self) -> bool:
        """Whether its message deserves a warning although the run converged."""
        return self.converged and self.info.message.startswith((UNDERFLOW, UNVOUCHED))

    @property
    def converged(self) -> bool:
        return self.info.status == "converged"

    @property
    def potentials(self) -> Floats | None:
        """The column potentials as the run left them, without refinement."""
        if self.score is None or (g := self.score.iterate.potentials) is None:
            return None
        return self.score.formulation.full_potentials(g)

    @property
    def barycenter(self) -> Floats | None:
        if self.score is None or (reduced := self.score.barycenter) is None:
            return None
        formulation = self.score.formulation
        # Forbidden pairs may make the mean of the marginals infeasible; rounding then changes it.
        if formulation.geometry.forbids and (feasible := self.score.feasible):
            reduced = formulation.barycenter(feasible)
        assert reduced is not None
        return formulation.full_barycenter(reduced)

    def row(self) -> dict[str, Any]:
        """The run's info with its metrics, as tables and study records hold them."""
        names = dict.fromkeys(["objective", "residual", "gap", "error", *self.info.target.bounds])
        return self.info.stored() | plain({n: self.score and getattr(self.score, n) for n in names})
