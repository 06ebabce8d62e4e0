"""Derivatives of a barycenter and of its objective, in the measures, the weights and the cost.

The objective's need only the solution (Danskin's theorem). The barycenter's need one linear solve.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from bench_ot._engine.accuracy import DEFAULT_TOL
from bench_ot._engine.adjoint import NO_MASS, Linearised, SignedSums, Solution, is_decided
from bench_ot._engine.outcome import Outcome
from bench_ot._engine.readings import OfDerivatives, Readings
from bench_ot._engine.referee import Referee
from bench_ot._engine.score import Score
from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.meter import Meter, note_bypass
from bench_ot._geometry.protocols import HasSparseRows
from bench_ot._problems.differentiable import DifferentiableBarycenter
from bench_ot._problems.penalties import growth
from bench_ot._problems.problem import problem_of
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import momentum
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task
from bench_ot._support import host, machine, memory
from bench_ot._support.arrays import Floats, weighted_sum
from bench_ot._support.names import unknown
from bench_ot._support.pairs import Pairs

NAMES = ("measures", "weights", "cost")
STIFF = 0.01  # a softness that counts as small
FAINT = 1e-3  # an input with less of the mass is lost in the errors of the others
# A debiased barycenter is refined until its residual is this times tol squared, while each so many
# passes halve it. It may rest for thousands, until a light mass has found its level.
SHARPER, SHARPENING_PASSES, SHARPENING_ROUNDS = 100.0, 5000, 10
UNSHARP = (
    "this gradient may be off: the debiased barycenter's residual could not be lowered below "
    "{:.1g}, which leaves its fine details open. Lower eta"
)


def centred(gradient: Floats, shares: Floats) -> Floats:
    """The chain rule for dividing by a total of 1, along the last axis."""
    return gradient - np.einsum("...i,...i", shares, gradient)[..., None]


def _saturated(potentials: Floats, softness: float) -> Floats:
    """(1 - exp(-softness v)) / softness, which is v at a softness of 0."""
    if not softness:
        return potentials
    return np.where(potentials < np.inf, potentials * growth(-softness * potentials), 1 / softness)


class WeightedPlan(NamedTuple):
    """The matrix exp(u_i + v_j - C_ij / eta) (rows_i + columns_j), on one input's cost."""

    u: Floats
    v: Floats
    rows: Floats
    columns: Floats

    def at(self, i: Any, j: Any, costs: Floats, eta: float) -> Floats:
        entries = np.exp(np.minimum(self.u[i] + self.v[j] - costs / eta, 700.0))
        return np.where(costs < np.inf, entries * (self.rows[i] + self.columns[j]), 0.0)


def summed_plans(geometry: Geometry, plans: Sequence[WeightedPlan], eta: float) -> Any:
    """Their sum on a single cost. It is sparse if the cost is."""
    if isinstance(geometry, HasSparseRows):
        i, j, costs = geometry.allowed(0)
        values = sum((plan.at(i, j, costs, eta) for plan in plans), np.zeros(len(i)))
        return Pairs(i, j, values).as_scipy(geometry.shape)
    n, k = geometry.shape
    machine.require_memory(16.0 * n * k, f"a {n} x {k} gradient", "ask for another one")
    total = np.zeros((n, k))
    for rows, block in geometry.blocks(0):
        for plan in plans:
            total[rows] += plan.at((rows, None), slice(None), block, eta)
    return total


def _stacked(parts: Sequence[Any]) -> Any:
    """One array if the inputs' parts have one shape, and otherwise a list."""
    is_regular = all(isinstance(x, np.ndarray) and x.shape == parts[0].shape for x in parts)
    return np.array(parts) if is_regular else list(parts)


class _Adjoint(NamedTuple):
    """The linear system's solution on all the columns, with y and t times the barycenter."""

    z: Floats
    y: Floats
    t: Floats
    row_means: Floats  # of z
    warning: str | None


class BarycenterGradients:
    """For a run at a positive eta. Arrays have a row for each input and entries for all points."""

    def __init__(
        self,
        outcome: Outcome,
        readings: Readings,
        warn: Callable[[str], None],
    ) -> None:
        self._outcome, self._given_readings, self._warn = outcome, readings, warn
        self._reading = OfDerivatives(outcome.info.target.tol or DEFAULT_TOL)
        assert outcome.score is not None
        formulation = outcome.score.formulation
        assert isinstance(formulation, DifferentiableBarycenter)
        self._formulation, self._eta = formulation, formulation.eta
        self._reduced, self._weights = formulation.reduced, formulation.weights
        self._softness = formulation.softness
        self._latest: tuple[Floats, _Adjoint] | None = None

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        note_bypass()
        limit, vectors = self._outcome.memory_limit, self._formulation.vector_bytes
        with host.blas_threads(1), memory.within(limit), memory.for_run(vectors):
            yield

    # The solution.

    @cached_property
    def _readings(self) -> Readings:
        outcome, score = self._outcome, self._outcome.score
        assert score is not None and score.swept is not None
        if not (outcome.accuracy and outcome.converged):
            return self._given_readings
        state = score.swept.state
        if not self._formulation.has_concave_dual:
            state = self._sharpened(state)
        elif score.plans is score.swept.plans:
            return self._given_readings
        # If the solver gave plans, those met the target, and its potentials may not have.
        referee = Referee(self._formulation, self._eta, outcome.info.threads)
        score = referee.score(Iterate(potentials=self._eta * state.v))
        return Readings(replace(outcome, measured=score, postponed=None), self._warn)

    def _task(self) -> Task:
        return Task(problem_of(self._formulation), self._eta, Meter(), self._outcome.info.threads)

    def _sharpened(self, best: Sweep) -> Sweep:
        """Without a concave dual no error is bounded, so it goes on while that is of use."""
        task, aim = self._task(), max(SHARPER * self._reading.tol**2, 1e-11)
        steps, mark = momentum.steps(task, best), math.inf

        def is_done(at: Sweep) -> bool:
            return at.residual <= aim and (at.residual <= aim / 1000 or is_decided(task, at))

        for _ in range(SHARPENING_ROUNDS):
            if is_done(best) or best.residual > mark / 2:
                break
            mark = best.residual
            for state in itertools.islice(steps, SHARPENING_PASSES):
                best = state if state.residual < best.residual else best
                if best is state and is_done(best):
                    break
        if best.residual > 10 * aim:
            self._warn(UNSHARP.format(best.residual))
        return best

    @property
    def _score(self) -> Score:
        return self._readings.score(self._reading)

    @cached_property
    def _barycenter(self) -> Floats:
        masses = self._score.barycenter
        assert masses is not None
        return self._formulation.full_barycenter(masses).ravel()

    @cached_property
    def _v(self) -> Floats:
        """The potentials over eta. Those of weightless inputs are arbitrary."""
        assert self._score.swept is not None
        return self._reduced.full_potentials(self._eta * self._score.swept.state.v) / self._eta

    @cached_property
    def _all_v(self) -> Floats:
        """With those of weightless inputs, from their transports to the barycenter."""
        v = self._v.copy()
        for index in np.flatnonzero(self._weights == 0).tolist():
            v[index] = (
                self._readings.of_input(index, self._reading)[0].full_potentials() / self._eta
            )
        return v

    def _operator(self, *, transposed: bool = False) -> GibbsOperator:
        """On the whole cost, since an empty bin has a gradient too."""
        geometry = self._formulation.geometry
        operators = CpuOperators(self._outcome.info.threads)
        return operators(geometry.transposed() if transposed else geometry)

    def _row_lse(self, v: Floats) -> Floats:
        return np.fmax(
            self._operator().row_lse(v, self._eta), -np.inf
        )  # a NaN is an unusable point

    def _padded(self, parts: Sequence[Floats], fill: float = 0.0) -> Floats:
        full = np.full((len(parts), self._formulation.geometry.shape[0]), fill)
        for row, part in zip(full, parts, strict=True):
            row[: part.size] = part.ravel()
        return full

    @cached_property
    def _masses(self) -> Floats:
        return self._padded(self._formulation.measures)

    @cached_property
    def _lse(self) -> Floats:
        return self._row_lse(self._v)

    def _u(self, lse: Floats) -> Floats:
        """The row potentials over eta: -inf at an empty bin, and inf with no allowed pair."""
        logs = np.where(self._masses > 0, np.log(self._masses) - lse, -np.inf)
        return logs / (1 + self._softness[0])

    @cached_property
    def _faint_u(self) -> Floats:
        """The same, for faint masses in the empty bins."""
        masses, g = self._formulation.without_empty_bins(self._eta * self._v)
        shifts = np.nan_to_num(g / self._eta - self._v)[:, self._reduced.columns[:1]]
        logs = np.log(self._padded(masses, 1.0)) - self._lse - shifts
        if not self._softness[0]:  # mass cannot be put where it has no allowed pair
            logs[self._lse < NO_MASS] = 0.0
        return logs / (1 + self._softness[0])

    @cached_property
    def _sent_shares(self) -> Floats | float:
        """The derivative of a row's mass in its bin's, at fixed column potentials."""
        if not (softness := self._softness[0]):
            return 1.0
        return np.exp(np.minimum(-softness * self._faint_u, 700.0)) / (1 + softness)

    def _self_plan(self, row_factors: Floats) -> list[WeightedPlan]:
        """A debiased barycenter's transport to itself, with each row summing to its factor."""
        if self._formulation.self_geometry is None:
            return []
        d = self._weights @ self._v
        return [WeightedPlan(-self._row_lse(d[None])[0], d, row_factors, np.zeros(d.shape))]

    # Gradients in the shapes of the problem's arguments.

    def _in_measures(self, gradient: Floats) -> Any:
        gradient = np.where(self._weights[:, None] > 0, self._weights[:, None] * gradient, 0.0)
        if self._formulation.rho is None:
            gradient = centred(gradient, self._masses)
        return self._as_measures(gradient)

    def _as_measures(self, gradient: Floats) -> Any:
        parts = zip(gradient, self._formulation.measures, strict=True)
        return _stacked([row[: masses.size].reshape(masses.shape) for row, masses in parts])

    def _in_cost(self, rows: Floats, columns: Floats, self_factors: Floats) -> Any:
        geometry, u = self._formulation.geometry, np.minimum(self._u(self._lse), 1e300)
        plans = {
            a: WeightedPlan(u[a], self._v[a], weight * rows[a], weight * columns[a])
            for a, weight in enumerate(self._weights)
            if weight
        }
        if geometry.matrices > 1:
            each = ([plans[a]] if a in plans else [] for a in range(geometry.matrices))
            return _stacked(
                [summed_plans(geometry.of_input(a), x, self._eta) for a, x in enumerate(each)]
            )
        own = self._self_plan(self_factors)
        total = summed_plans(geometry, [*plans.values(), *own], self._eta)
        return (total + total.T) / 2 if own else total  # such a cost has to stay symmetric

    def of_objective(self, name: str) -> Any:
        with self._working():
            rows = self._softness[0]
            if name == "measures":
                return self._in_measures(self._eta * _saturated(self._faint_u, rows))
            if name == "cost":
                ones = np.ones(self._masses.shape)
                return self._in_cost(ones, np.zeros(self._v.shape), -self._barycenter / 2)
            u = self._u(self._row_lse(self._all_v))
            values = weighted_sum(self._masses, _saturated(u, rows))
            values += self._priced(self._barycenter)
            values -= weighted_sum(self._masses, np.exp(-rows * u) if rows else np.ones(u.shape))
            return centred(self._eta * values, self._weights)

    def _saturated(self, v: Floats) -> Floats:
        return _saturated(np.where(v > NO_MASS, v, 0.0), self._softness[1])

    def _priced(self, masses: Floats) -> Floats:
        return np.where(masses != 0, self._saturated(self._all_v), 0.0) @ masses

    # The barycenter's derivatives.

    def _solve(self, p: Floats, flows: Floats | None) -> tuple[Solution, Floats]:
        """Also the barycenter in the solution's units."""
        score, columns = self._score, self._reduced.columns
        assert score.swept is not None
        task, total = self._task(), self._barycenter.sum()
        if flows is not None:
            flows = flows[np.ix_(self._reduced.inputs, columns)] / total
        system, tol = Linearised(task, score.swept.state), self._reading.longest_step(score)
        found = system.solve(p[columns], flows, tol)
        masses = total * np.exp(system.log_shares + found.log_units)
        return found, masses

    def _on_all_columns(self, values: Floats) -> Floats:
        full = np.zeros(self._barycenter.shape)
        full[self._reduced.columns] = values
        return full

    def _adjoint(self, p: Floats) -> _Adjoint:
        nu, reduced = self._barycenter, self._reduced
        mean = nu @ p / nu.sum()
        found, masses = self._solve(p if self._formulation.rho else p - mean, None)
        y, t = (self._on_all_columns(masses * x) for x in (found.y, found.t))
        z, units = np.zeros(self._v.shape), self._on_all_columns(found.log_units)
        z[np.ix_(reduced.inputs, reduced.columns)] = found.z
        operator = self._operator()
        base = None if np.ptp(found.log_units) else self._lse + found.log_units[0]
        sums = SignedSums(
            partial(operator.row_lse, eta=self._eta), self._v + units, -self._lse, base
        )
        row_means, z = sums(z), z * np.exp(units)
        shifts = self._constants(z, y, mean)
        return _Adjoint(z + shifts, y, t, row_means + shifts, found.warning)

    @cached_property
    def _stiff_totals(self) -> tuple[Floats, float] | None:
        """If rho is large: each input's column marginal, and the columns' share of the softness.

        An input's mean z then hardly shows in the residual, so it is found in closed form, from
        the sum of its equations over that marginal.
        """
        rows, columns = self._softness
        if self._formulation.rho is None or (softness := columns + rows / (1 + rows)) > STIFF:
            return None
        q = self._barycenter * (1 - columns * self._saturated(self._v))
        return q, columns / softness if softness else 0.5

    def _constants(self, z: Floats, y: Floats, mean: float) -> Floats:
        """What each input's z lacks."""
        if self._stiff_totals is None:
            return np.zeros((len(z), 1))
        (q, share), total = self._stiff_totals, self._barycenter.sum()
        lacking = mean * total - share * (self._saturated(self._v) @ y) - (q * z).sum(axis=1)
        return np.where(q.sum(axis=1) > FAINT * total, lacking / q.sum(axis=1), 0.0)[:, None]

    def _without_totals(self, p: Floats, flows: Floats) -> tuple[Floats, Floats]:
        """A right side with the same y, for which no input's z has a huge mean."""
        if self._stiff_totals is None:
            return p, flows
        (q, share), total = self._stiff_totals, self._barycenter.sum()
        means = np.where(q.sum(axis=1) > FAINT * total, flows.sum(axis=1) / q.sum(axis=1), 0.0)
        means -= self._weights @ means
        p = p + share * (self._weights * means) @ self._saturated(self._v)
        return p, flows - means[:, None] * q

    def of_barycenter(self, name: str, p: Floats) -> Any:
        """That of <p, barycenter>. The latest solve is kept, since all three names share it."""
        with self._working():
            self._require_mass()
            if (latest := self._latest) is None or not np.array_equal(latest[0], p):
                latest = self._latest = p, self._adjoint(p)
            found = latest[1]
            if found.warning:
                self._warn(found.warning)
            if name == "measures":
                return self._in_measures(self._sent_shares * found.row_means)
            if name == "weights":
                return centred(-self._priced(found.y), self._weights)
            rows = found.row_means / (1 + self._softness[0])
            return self._in_cost(rows / self._eta, -found.z / self._eta, found.t / self._eta)

    def _require_mass(self) -> None:
        if not self._barycenter.sum() > 0:
            raise ValueError("the barycenter has no mass, and so no gradient")

    def _along_cost(self, change: Floats) -> tuple[Floats, Floats, Floats]:
        """From a change of a single cost, at fixed potentials, and over eta.

        These are what the rows and the columns of each plan lose, and each row's mean change in a
        debiased barycenter's transport to itself.
        """
        geometry, u = self._formulation.geometry, np.minimum(self._u(self._lse), 1e300)
        ones, zeros = np.ones(geometry.shape[0]), np.zeros(geometry.shape[1])
        own = self._self_plan(ones)
        change = ((change + change.T) / 2 if own else change) / self._eta
        rows, columns, means = np.zeros(u.shape), np.zeros(self._v.shape), zeros
        for a in self._reduced.inputs:
            plan = WeightedPlan(u[a], self._v[a], ones, zeros)
            terms = summed_plans(geometry, [plan], self._eta) * change
            rows[a], columns[a] = terms.sum(axis=1), terms.sum(axis=0)
        if own:
            means = (summed_plans(geometry, own, self._eta) * change).sum(axis=1)
        return rows, columns, means

    def along(self, changes: Mapping[str, Floats]) -> Floats:
        """The barycenter's derivative along changes of its arguments, which keep fixed totals."""
        with self._working():
            self._require_mass()
            nu, weights = self._barycenter, self._weights[:, None]
            rows, flows = np.zeros(self._masses.shape), np.zeros(self._v.shape)
            p, means = np.zeros(nu.shape), np.zeros(nu.shape)
            if "measures" in changes:
                if (changes["measures"].any(axis=1) > self._masses.any(axis=1)).any():
                    raise ValueError(
                        "the derivative along a change of an empty measure is infinite"
                    )
                rows += self._sent_shares * changes["measures"]
            if "weights" in changes:
                p -= changes["weights"] @ self._saturated(self._all_v)
            if "cost" in changes:
                lost, flows, means = self._along_cost(changes["cost"])
                rows += lost / (1 + self._softness[0])
                flows -= nu * means
            operator, logs = self._operator(transposed=True), -self._lse
            logs = np.where((rows != 0) & (logs < -NO_MASS), logs, -np.inf)
            flows -= SignedSums(partial(operator.row_lse, eta=self._eta), logs, self._v)(rows)
            p, flows = self._without_totals(p, np.where(weights > 0, flows, 0.0))
            found, masses = self._solve(p, weights * flows)
            if found.warning:
                self._warn(found.warning)
            return self._on_all_columns(masses * found.y) - nu * means


def at_eta_zero(name: str, outcome: Outcome, readings: Readings, plan: Callable[..., Any]) -> Any:
    """A subgradient of the objective. `plan` is the result's."""
    score, barycenter = outcome.score, outcome.barycenter
    assert score is not None and barycenter is not None
    formulation, parts = score.formulation, []
    geometry, weights = formulation.geometry, formulation.weights
    if name == "cost":
        sparse = isinstance(geometry, HasSparseRows)
        plans = (weight * plan(a, sparse=sparse) for a, weight in enumerate(weights))
        return _stacked(list(plans)) if geometry.matrices > 1 else sum(plans)
    for a, masses in enumerate(formulation.measures):
        own, is_separate = readings.of_input(a, None) if name == "weights" else (score, False)
        g = own.full_potentials(0 if is_separate else a)
        f = geometry.of_input(a).c_transform(g[None])[0]
        f = np.where(f < math.inf, f, 0.0)
        if name == "weights":
            parts.append(masses.ravel() @ f + weighted_sum(barycenter.ravel(), g))
        else:
            parts.append(weights[a] * centred(f, masses.ravel()).reshape(masses.shape))
    return centred(np.array(parts), weights) if name == "weights" else _stacked(parts)


def check_name(name: Any) -> None:
    if not isinstance(name, str) or name not in NAMES:
        raise unknown("gradient of a barycenter", name, NAMES)
