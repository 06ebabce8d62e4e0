"""A run's answer, at the problem's full size."""

import base64
import html
import io
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._engine import duals, gradients, light_inputs, maps
from bench_ot._engine.outcome import Checkpoint, Outcome
from bench_ot._engine.score import Score
from bench_ot._geometry.protocols import Embedded, Listed, OnGrid
from bench_ot._plans.base import Plans
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.problem import formulation_of
from bench_ot._problems.relaxed import Relaxed
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, finite_copy, integer
from bench_ot._support.files import PathLike, plain
from bench_ot._support.front import Front
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.pairs import Pairs
from bench_ot._version import VERSION

FORMAT_VERSION = 1


class ConvergenceWarning(UserWarning):
    """A run ended without reaching its target."""


class Result(Front[Outcome]):
    """The best iterate of a run, its measures, and how the run ended.

    A measure that does not apply is None. `gap` and `transport_cost` are computed when first read.
    """

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self.problem = outcome.problem

    @cached_property
    def solver(self) -> str:
        return self._inner.facts.solver

    @cached_property
    def options(self) -> dict[str, Any]:
        return self._inner.facts.options

    @cached_property
    def status(self) -> str:
        return self._inner.facts.status

    @cached_property
    def message(self) -> str:
        return self._inner.facts.message

    @cached_property
    def passes(self) -> float | None:
        return self._inner.facts.passes

    @cached_property
    def seconds(self) -> float:
        return self._inner.facts.seconds

    @cached_property
    def setup_seconds(self) -> float:
        return self._inner.facts.setup_seconds

    @cached_property
    def trace(self) -> tuple[Checkpoint, ...]:
        return self._inner.facts.trace

    @cached_property
    def _own_scores(self) -> dict[int, Score | None]:
        return {}

    @property
    def _score(self) -> Score | None:
        return self._inner.score

    @property
    def _formulation(self) -> Formulation:
        """At the support that was found, if that is free."""
        stated = formulation_of(self.problem)
        return self._score.formulation if stated.support is not None and self._score else stated

    @property
    def converged(self) -> bool:
        return self._inner.converged

    @property
    @ignoring_float_errors
    def objective(self) -> float | None:
        """The dual value, a lower bound on the optimum."""
        return measures.objective if (measures := self._inner.measures) else None

    @property
    @ignoring_float_errors
    def residual(self) -> float | None:
        """The l1 error of the plans' marginals, as a share of their mass."""
        return measures.residual if (measures := self._inner.measures) else None

    @cached_property
    @ignoring_float_errors
    def gap(self) -> float | None:
        """A certified bound on how far the rounded plans' objective is above the optimum."""
        return self._score.gap if self._score else None

    @cached_property
    @ignoring_float_errors
    def error(self) -> float | None:
        """The l1 distance to a reference barycenter, which is solved for if it has not been."""
        return self._score.error if self._score else None

    @cached_property
    @ignoring_float_errors
    def suboptimality(self) -> float | None:
        """How far the rounded plans' objective is above that of a reference solution."""
        return self._score.suboptimality if self._score else None

    @cached_property
    def transport_cost(self) -> float | None:
        """<C, X> of the plans that `plan` returns, weighted over the inputs."""
        summary = self._inner.summary
        return summary.transport_cost if summary else self._priced()

    @ignoring_float_errors
    def _priced(self) -> float | None:
        if self._score is None:
            return None
        plans = self._score.feasible if self._formulation.is_exact else self._score.plans
        return None if plans is None else self._formulation.transport_cost(plans)

    @cached_property
    @ignoring_float_errors
    def barycenter(self) -> Floats | None:
        """In the grid's shape if the inputs were, else flat."""
        return self._inner.barycenter

    @cached_property
    @ignoring_float_errors
    def support(self) -> Floats | None:
        """A free barycenter's points, (size, d). `barycenter` has their masses."""
        if self._score is None or self._formulation.support is None:
            return None
        return self._embedded(0).targets.copy()

    @cached_property
    @ignoring_float_errors
    def potentials(self) -> Floats | None:
        """Column potentials in cost units, (k,) or (m, k); -inf where a column has no mass."""
        if self._score is None or (g := self._score.iterate.potentials) is None:
            return None
        return self._formulation.whole_potentials(g)

    def _input(self, index: int | None) -> int:
        inputs = len(self._formulation.measures)
        if index is None and inputs > 1:
            raise ValueError("a barycenter has one plan for each input: say which, as in plan(0)")
        index = integer(0 if index is None else index, "the input's index", minimum=0)
        if index >= inputs:
            raise ValueError(f"there is no input {index}: there are {inputs}")
        return index

    def _own_score(self, index: int) -> Score | None:
        if index not in self._own_scores:
            self._own_scores[index] = light_inputs.own_score(self._inner, index)
        return self._own_scores[index]

    def _score_of(self, index: int | None) -> tuple[Score, Plans, int, int]:
        """The score and the plans that hold an input's, its place there, and its points."""
        formulation, score = self._formulation, self._score
        if score is None or score.plans is None:
            raise ValueError(f"this result has no plan: {self.message or 'the solver gave none'}")
        index = self._input(index)
        points = formulation.measures[index].size
        if (own := self._own_score(index)) and own.plans:
            return own, own.formulation.lifted_plans(own.plans), 0, points
        place = int(np.searchsorted(formulation.reduced.inputs, index))
        return score, formulation.lifted_plans(score.plans), place, points

    @ignoring_float_errors
    def marginals(self, index: int | None = None) -> tuple[Floats, Floats]:
        """The row sums and the column sums of `plan(index)`, in the shapes of the given masses.

        Where they differ from those masses, mass was created, destroyed or left in place.
        """
        score, plans, place, points = self._score_of(index)
        formulation, given = score.formulation, self._formulation
        if formulation.is_exact and score.feasible:
            plans = formulation.lifted_plans(score.feasible)
        rows, columns = map(np.zeros, formulation.geometry.shape)
        rows[formulation.reduced.rows] = plans.rows[place]
        columns[formulation.reduced.columns] = plans.columns[place]
        like = self.barycenter if given.column_masses is None else given.column_masses
        assert like is not None
        shape = given.measures[self._input(index)].shape
        return rows[:points].reshape(shape), columns.reshape(like.shape)

    @ignoring_float_errors
    def plan(
        self, index: int | None = None, *, rounded: bool | None = None, sparse: bool = False
    ) -> Any:
        """The n x k plan, of input `index` for a barycenter.

        `rounded=True` makes it exactly feasible; that is the default at eta = 0. `sparse=True`
        gives a SciPy CSR array: an exact plan whole, and any other but for 1e-9 of each row's mass.
        """
        score, plans, place, points = self._score_of(index)
        formulation = score.formulation
        reduced, (n, k) = formulation.reduced, formulation.geometry.shape
        if not sparse:
            advice = "plan(sparse=True) and apply() need no such array"
            machine.require_memory(24.0 * n * k, f"a {n} x {k} plan", advice)
        rounded = formulation.is_exact if rounded is None else rounded
        if rounded:
            if score.feasible is None:
                raise ValueError("the forbidden pairs leave no feasible plan to round to")
            plans = formulation.lifted_plans(score.feasible)
        if sparse:
            i, j, masses = plans.sparse(place)
            return Pairs(reduced.rows[i], reduced.columns[j], masses).as_scipy((points, k))
        whole = np.zeros((n, k))
        whole[np.ix_(reduced.rows, reduced.columns)] = plans.dense(place)
        if rounded and self._score and score is not self._score:
            return light_inputs.certified(self._score, index or 0, whole[:points])
        return whole[:points]

    def _with_potentials(self) -> Score:
        if self._score is None or self.potentials is None:
            reason = self.message or "the solver gave none"
            raise ValueError(f"this result has no potentials: {reason}")
        return self._score

    @ignoring_float_errors
    def duals(self, index: int | None = None) -> tuple[Floats, Floats]:
        """The row and column potentials (f, g) in cost units, of input `index` for a barycenter.

        At eta = 0, f_i + g_j <= C_ij, with equality where an optimal plan has mass. Otherwise the
        plan is a_i b_j exp((f_i + g_j - C_ij) / eta), for its marginals a and b. Both are finite
        at points without mass too. For transport, <a, f> = <b, g>. docs/unbalanced.md has the
        forms for unbalanced and partial problems.
        """
        score, index = self._with_potentials(), self._input(index)
        own = self._own_score(index)
        if own and isinstance(score.formulation, Relaxed):  # its own problem has another entropy
            return score.formulation.duals(duals.whole(own, 0), index)
        return duals.of_input(own, 0) if own else duals.of_input(score, index)

    @ignoring_float_errors
    def gradient(self, name: str) -> Any:
        """The derivative of a transport problem's optimal objective, from this answer.

        "a", "b": in the problem's masses. `Transport` keeps their total, so <a, gradient> = 0.
        "x", "y": in the points of a `PointCloud`.
        "cost": in each entry of the cost, which is the plan; sparse if the cost is.

        At eta = 0 the optimum may have a kink, and then this is one of its slopes.
        """
        formulation = self._formulation
        if reason := formulation.why_no_gradient():
            raise ValueError(reason)
        axis = gradients.axis_of(name, formulation.geometry, others=["cost"])
        if name == "cost":
            return self.plan(sparse=isinstance(formulation.geometry, Listed))
        if name in gradients.POINTS:
            return gradients.in_points(self._score_of(0)[0], axis)
        return gradients.in_masses(self._with_potentials(), axis).reshape(
            formulation.given_masses[axis].shape
        )

    def _product(self, values: Floats, index: int | None, *, transpose: bool = False) -> Floats:
        """For (points, channels) values."""
        score, plans, place, points = self._score_of(index)
        reduced, (n, k) = score.formulation.reduced, score.formulation.geometry.shape
        if transpose:
            whole, padded = (
                np.zeros((k, values.shape[1])),
                np.pad(values, ((0, n - points), (0, 0))),
            )
            whole[reduced.columns] = plans.apply(place, padded[reduced.rows], transpose=True)
            return whole
        whole = np.zeros((n, values.shape[1]))
        whole[reduced.rows] = plans.apply(place, values[reduced.columns])
        return whole[:points]

    @ignoring_float_errors
    def apply(
        self, values: ArrayLike, index: int | None = None, *, transpose: bool = False
    ) -> Floats:
        """`plan(index, rounded=False) @ values`, or the same with the plan's transpose.

        The plan is not built. `values` has a row for each of its columns, or with `transpose` for
        each of its rows, and may have channels. On a grid, its shape may stand for those rows.
        """
        score, _, _, points = self._score_of(index)
        geometry, array = score.formulation.geometry, finite_copy(values, "values")
        given, made = (points, geometry.shape[1]) if transpose else (geometry.shape[1], points)
        shape = (made, *array.shape[1:])
        if isinstance(geometry, OnGrid) and array.shape[: len(geometry.sides)] == geometry.sides:
            shape = array.shape
        elif array.shape[:1] != (given,):
            raise ValueError(
                f"values must have one row for each of {given} points, not {array.shape}"
            )
        if not array.size:
            return np.zeros(shape)
        return self._product(array.reshape(given, -1), index, transpose=transpose).reshape(shape)

    def _embedded(self, index: int | None) -> Embedded:
        geometry = self._formulation.geometry.of_input(self._input(index))
        if not isinstance(geometry, Embedded):
            raise ValueError("a matrix has no points to map to; use apply(points) / masses")
        return geometry

    @ignoring_float_errors
    def barycentric_map(self, index: int | None = None) -> Floats:
        """Where each source point goes on average, (n, d). A point without mass stays put."""
        geometry = self._embedded(index)
        score, plans, place, points = self._score_of(index)
        masses = np.zeros((score.formulation.geometry.shape[0], 1))
        masses[score.formulation.reduced.rows, 0] = plans.rows[place]
        centre, masses = maps.centre_of(geometry.targets), masses[:points]
        moments = self._product(geometry.targets - centre, index)
        return np.where(masses > 0, centre + moments / masses, geometry.sources)

    @ignoring_float_errors
    def transform(self, points: ArrayLike, index: int | None = None) -> Floats:
        """Where any points, (..., d), would go on average: `barycentric_map`, extended.

        An exact plan has no such mean, and a point moves as the nearest source with mass does.
        """
        geometry, (score, _, place, _) = self._embedded(index), self._score_of(index)
        array = maps.as_points(points, geometry.targets.shape[1])
        if not array.size:
            return array.reshape(np.shape(points))
        if score.swept:
            mapped = maps.by_potentials(geometry, score, place, array)
        else:
            masses = self._formulation.measures[self._input(index)].ravel()
            mapped = maps.by_nearest(geometry, masses, self.barycentric_map(index), array)
        return mapped.reshape(np.shape(points))

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: a number that is not finite becomes None."""
        targeted = self._inner.facts.target.bounds
        measures = ("converged", "objective", "transport_cost", "residual", "gap", *targeted)
        return plain(
            {
                "format": "bench_ot.result",
                "format_version": FORMAT_VERSION,
                "package_version": VERSION,
                "kind": self._formulation.kind,
                "eta": self.problem.eta,
                **self._inner.facts.stored(),
                **{name: getattr(self, name) for name in (*measures, "barycenter", "potentials")},
                **({} if self.support is None else {"support": self.support}),
            }
        )

    @ignoring_float_errors
    def save(self, path: PathLike) -> None:
        """Writes the result and its problem to one file, which `bench_ot.load` reads."""
        from bench_ot._engine import archive

        archive.save(path, self.problem, [self._inner])

    @ignoring_float_errors
    def __reduce__(self) -> tuple[Any, ...]:
        from bench_ot._engine import archive

        return unpickled, (archive.as_document(self.problem, [self._inner], False),)

    @ignoring_float_errors
    def _summary(self) -> dict[str, str]:
        known = self._inner.summary or self._inner.ready_score
        numbers = {"objective": known.objective, "residual": known.residual} if known else {}
        if self._inner.facts.target.error is not None and self.converged:
            numbers["error"] = self.error
        numbers["passes"] = self.passes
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
        picture = _thumbnail(self.barycenter) if self._inner.ready_score else ""
        return f"<table>{''.join(rows)}</table>{picture}"


@ignoring_float_errors
def unpickled(document: dict[str, Any]) -> Result:
    from bench_ot._engine import archive

    return Result(archive.restore(document)[1][0])


@ignoring_float_errors
def _thumbnail(masses: Floats | None) -> str:
    if masses is None or masses.ndim != 2:
        return ""
    from bench_ot._data import images

    picture, png = images.picture(masses, invert=True), io.BytesIO()
    picture.thumbnail((256, 256))
    picture.save(png, "PNG")
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return (
        f'<img alt="the barycenter" width="192" style="image-rendering: pixelated" src="{source}">'
    )
