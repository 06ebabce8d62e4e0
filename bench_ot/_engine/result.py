"""What a run leaves behind, at the problem's full size."""

import base64
import dataclasses
import html
import io
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._engine.goal import Goal
from bench_ot._engine.plans import ArrayPlans, MeanPlans, Plans
from bench_ot._engine.referee import Score
from bench_ot._geometry.cloud import PointCloud
from bench_ot._geometry.dense import Dense
from bench_ot._geometry.grid import Grid
from bench_ot._problems.problem import Problem, Transport
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, finite_copy, integer
from bench_ot._support.files import PathLike, plain
from bench_ot._version import VERSION

FORMAT_VERSION = 1


class ConvergenceWarning(UserWarning):
    """A run ended without reaching its target."""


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
    target: str
    seed: int = 0
    threads: int = 1
    status: str = "failed"
    message: str = ""
    passes: float | None = None
    seconds: float = 0.0
    setup_seconds: float = 0.0
    trace: tuple[Checkpoint, ...] = ()

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Facts":
        values = {field.name: stored[field.name] for field in dataclasses.fields(cls)}
        values["trace"] = tuple(Checkpoint(**point) for point in stored["trace"])
        return cls(**values)


class Result:
    """The best iterate of a run, its measures, and how the run ended.

    A measure that does not apply is None. `gap` and `transport_cost` are computed when first read.
    """

    def __init__(self, problem: Problem, facts: Facts, score: Score | None) -> None:
        self._facts, self._score = facts, score
        self.problem = problem
        self.solver, self.options = facts.solver, facts.options
        self.status, self.message = facts.status, facts.message
        self.passes, self.seconds = facts.passes, facts.seconds
        self.setup_seconds, self.trace = facts.setup_seconds, facts.trace

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def objective(self) -> float | None:
        """The dual value, a lower bound on the optimum."""
        return self._score.objective if self._score else None

    @property
    def residual(self) -> float | None:
        """The l1 error of the plans' marginals."""
        return self._score.residual if self._score else None

    @cached_property
    def gap(self) -> float | None:
        """A certified bound on how far the rounded plans' objective is above the optimum."""
        return self._score.gap if self._score else None

    @cached_property
    def transport_cost(self) -> float | None:
        """<C, X> of the plans that `plan` returns, weighted over the inputs."""
        if self._score is None or (plans := self._score.plans) is None:
            return None
        if self.problem.eta > 0:
            return plans.transport_cost()
        if isinstance(plans, MeanPlans):  # its rounded value is only a bound
            return ArrayPlans(plans.task, [plans.rounded(a) for a in range(plans.task.m)]).value()
        return self._score.rounded_value

    @cached_property
    def barycenter(self) -> Floats | None:
        """In the grid's shape if the inputs were, else flat."""
        if self._score is None or (reduced := self._score.barycenter) is None:
            return None
        whole = np.zeros(self.problem.cost._shape[1])
        whole[self.problem._reduced.columns] = reduced
        on_grid = isinstance(self.problem.cost, Grid)
        return whole.reshape(self.problem._measures[0].shape) if on_grid else whole

    @cached_property
    def potentials(self) -> Floats | None:
        """Column potentials in cost units, (k,) or (m, k); -inf where a column has no mass."""
        if self._score is None or (g := self._score.iterate.potentials) is None:
            return None
        reduced = self.problem._reduced
        whole = np.full((len(self.problem._measures), self.problem.cost._shape[1]), -np.inf)
        whole[np.ix_(np.arange(len(whole)), reduced.columns)] = 0.0  # for weightless inputs
        whole[np.ix_(reduced.inputs, reduced.columns)] = g
        return whole if reduced.beta is None else whole[0]

    def _plans_of(self, index: int | None) -> tuple[Plans, int, int]:
        """The plans that hold an input's, its place among them, and its number of points."""
        problem = self.problem
        if self._score is None or self._score.plans is None:
            raise ValueError(f"this result has no plan: {self.message or 'the solver gave none'}")
        if index is None and len(problem._measures) > 1:
            raise ValueError("a barycenter has one plan for each input: say which, as in plan(0)")
        index = integer(0 if index is None else index, "the input's index", minimum=0)
        if index >= len(problem._measures):
            raise ValueError(f"there is no input {index}: there are {len(problem._measures)}")
        if problem._weights[index] == 0:
            return self._transport_from(index)._plans_of(0)
        place = int(np.searchsorted(problem._reduced.inputs, index))
        return self._score.plans, place, problem._measures[index].size

    def _transport_from(self, index: int) -> "Result":
        """No solver sees an input without weight, so its plan is solved for when asked."""
        from bench_ot._engine import driver

        cost: Any = self.problem.cost
        if isinstance(cost, Dense) and cost._matrices > 1:
            cost = cost._arrays()[index]
        assert self.barycenter is not None
        source = self.problem._measures[index]
        problem = Transport(source, self.barycenter, cost, eta=self.problem.eta)
        result = driver.run(problem, "auto", Goal.of(problem, tol=1e-8), driver.Settings())
        if not result.converged:
            raise ValueError(f"input {index} has weight 0, and no plan was found for it")
        return result

    def plan(self, index: int | None = None, *, rounded: bool | None = None) -> Floats:
        """The n x k plan, of input `index` for a barycenter.

        `rounded=True` makes it exactly feasible; that is the default at eta = 0.
        """
        plans, place, points = self._plans_of(index)
        cost, reduced = plans.task.problem.cost, plans.task.problem._reduced
        n, k = cost._shape
        machine.require_memory(24.0 * n * k, f"a {n} x {k} plan", "apply() needs no such array")
        rounded = self.problem.eta == 0 if rounded is None else rounded
        plan = plans.rounded(place) if rounded else plans.dense(place)
        if rounded and cost._forbids:
            forbidden = reduced.cost.block(0, len(plan), place) == np.inf
            if plan[forbidden].sum() > 1e-12:
                raise ValueError("rounding would put mass on forbidden pairs; lower tol instead")
            plan[forbidden] = 0.0
        whole = np.zeros((n, k))
        whole[np.ix_(reduced.rows, reduced.columns)] = plan
        return whole[:points]

    def apply(self, values: ArrayLike, index: int | None = None) -> Floats:
        """`plan(index, rounded=False) @ values`, without building the plan.

        `values` is (k,) or (k, channels); on a grid, its shape may stand for k.
        """
        plans, place, points = self._plans_of(index)
        cost, reduced = plans.task.problem.cost, plans.task.problem._reduced
        array, (n, k) = finite_copy(values, "values"), cost._shape
        shape = (points, *array.shape[1:])
        if isinstance(cost, Grid) and array.shape[: len(cost.shape)] == cost.shape:
            shape = array.shape
        elif array.shape[:1] != (k,):
            raise ValueError(f"values must have one row for each of {k} points, not {array.shape}")
        columns = array.reshape(k, -1)[reduced.columns]
        lowest = np.minimum(columns.min(axis=0), 0.0)
        whole = np.zeros((n, columns.shape[1]))
        whole[reduced.rows] = plans.apply(place, columns - lowest)
        whole[reduced.rows] += np.outer(plans.rows[place], lowest)
        return whole[:points].reshape(shape)

    def barycentric_map(self, index: int | None = None) -> Floats:
        """Where each source point goes on average, (n, d). A point without mass stays put."""
        cost = self.problem.cost
        if isinstance(cost, PointCloud):
            sources, targets = cost.x, cost.y
        elif isinstance(cost, Grid):
            sources = targets = cost._coordinates()
        else:
            raise ValueError("a matrix has no points to map to; use apply(points) / masses")
        moments = self.apply(np.c_[np.ones(len(targets)), targets].reshape(len(targets), -1), index)
        moments = moments.reshape(len(sources), -1)
        return np.divide(
            moments[:, 1:], moments[:, :1], out=sources.copy(), where=moments[:, :1] > 0
        )

    def _outcome(self) -> dict[str, Any]:
        """How the run went, with every measure: what tables and records are made of."""
        error = self._score.error if self._score else None
        measures = {"objective": self.objective, "residual": self.residual, "gap": self.gap}
        return plain({**dataclasses.asdict(self._facts), **measures, "error": error})

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: a number that is not finite becomes None."""
        measures = ("converged", "objective", "transport_cost", "residual", "gap")
        return plain(
            {
                "format": "bench_ot.result",
                "format_version": FORMAT_VERSION,
                "package_version": VERSION,
                "kind": self.problem._kind,
                "eta": self.problem.eta,
                **dataclasses.asdict(self._facts),
                **{name: getattr(self, name) for name in (*measures, "barycenter", "potentials")},
            }
        )

    def save(self, path: PathLike) -> None:
        """Writes the result and its problem to one file, which `bench_ot.load` reads."""
        from bench_ot._engine import archive

        archive.save(path, self.problem, [self])

    def __reduce__(self) -> tuple[Any, ...]:
        from bench_ot._engine import archive

        return archive.restore_result, (archive.as_document(self.problem, [self], False),)

    def _summary(self) -> dict[str, str]:
        numbers = {"objective": self.objective, "residual": self.residual, "passes": self.passes}
        status = f"{self.status} ({self.message})" if self.message else self.status
        rows = {"problem": repr(self.problem), "solver": self.solver, "status": status}
        rows |= {
            name: f"{value:.9g}" if name == "objective" else f"{value:.4g}"
            for name, value in numbers.items()
            if value is not None
        }
        return rows | {"seconds": f"{self.seconds:.3g}"}

    def __repr__(self) -> str:
        return "Result\n" + "\n".join(f"  {k:<10} {v}" for k, v in self._summary().items())

    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{k}</th><td>{html.escape(v)}</td></tr>" for k, v in self._summary().items()
        )
        return f"<table>{''.join(rows)}</table>{_thumbnail(self.barycenter)}"


def _thumbnail(masses: Floats | None) -> str:
    if masses is None or masses.ndim != 2:
        return ""
    from PIL import Image

    picture, png = Image.fromarray(np.uint8(255 - 255 * masses / masses.max())), io.BytesIO()
    picture.thumbnail((256, 256))
    picture.save(png, "PNG")
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return (
        f'<img alt="the barycenter" width="192" style="image-rendering: pixelated" src="{source}">'
    )
