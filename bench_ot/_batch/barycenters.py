"""Barycenters of arrays with leading batch axes, and their derivatives.

Small balanced ones go to a kernel, in which each thread takes whole members. The driver takes the
others one by one, and those that the kernel misses.
"""

import contextlib
import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from bench_ot._batch import pairs
from bench_ot._batch.losses import Answers, Request, Shape, places
from bench_ot._engine import driver, small_barycenters
from bench_ot._engine.barycenter_gradients import BarycenterGradients
from bench_ot._engine.outcome import Outcome, RunInfo
from bench_ot._engine.readings import Readings
from bench_ot._engine.referee import Referee
from bench_ot._engine.run import Settings
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.cost import Cost, geometry_of
from bench_ot._geometry.given import as_cost
from bench_ot._problems.barycenter import Barycenter
from bench_ot._problems.debiased import DebiasedBarycenter
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._problems.unbalanced_barycenter import UnbalancedBarycenter
from bench_ot._solvers.auto import policy
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, reject

MOST_STAGES = 8
STAGE_TOL = 0.2  # a stage at a larger eta only has to give the next one its start
TERM = "barycenter"  # the name of its warm start
POTENTIALS, COTANGENT, TANGENT = "potentials", "cotangent", "d_{}"  # names of arrays


def _totals(masses: Floats, name: str, *, may_be_empty: bool) -> Floats:
    """Checks masses, and sums them along the last axis."""
    totals = masses.sum(axis=-1, keepdims=True)
    if not (masses.min() >= 0 and totals.max() < math.inf):
        reject(np.isnan(masses), f"{name} has NaN")
        reject(masses < 0, f"{name} has a negative value")
        reject(totals[..., 0] == math.inf, f"{name} has an infinite total")
    if not may_be_empty:
        reject(totals[..., 0] == 0, f"{name} has only zeros")
    return totals


class BarycenterBatch(Answers):
    """What the barycenters and their derivatives share. Its arrays have one flat batch axis.

    `cost` is None if it is among the `arrays`.
    """

    def __init__(
        self,
        arrays: Mapping[str, Floats],
        batch: Shape,
        cost: Cost | None,
        request: Request,
        *,
        is_debiased: bool,
    ) -> None:
        self.batch, self._arrays, self._request = batch, arrays, request
        self._cost, self._is_debiased = cost, is_debiased
        measures = arrays["measures"]
        weights = arrays.get("weights", np.ones(measures.shape[-2]))
        totals = _totals(measures, "measures", may_be_empty=request.rho is not None)
        totals = np.ones(totals.shape) if request.rho else totals
        self._measures, self._totals = self._flat(measures / totals, 2), self._flat(totals, 2)
        totals = _totals(weights, "weights", may_be_empty=False)
        self._weights, self._weight_totals = self._flat(weights / totals, 1), self._flat(totals, 1)
        columns = self._geometry(cost).shape[1] if cost else arrays["cost"].shape[-1]
        self._shape = *self._weights.shape, columns  # of the potentials
        self._statuses = np.zeros(len(self._weights), np.uint8)
        self._outputs: dict[str, Floats] = {}
        self._warnings: dict[str, None] = {}

    def _flat(self, array: Floats, core_axes: int) -> Floats:
        core = array.shape[array.ndim - core_axes :]
        return np.broadcast_to(array, self.batch + core).reshape(-1, *core)

    def _geometry(self, cost: Cost) -> Geometry:
        return geometry_of(cost).at(self._request.eta)

    def _groups(self) -> Iterator[tuple[int, Cost, Indices]]:
        """Each cost, with its place among the given ones and its members."""
        if self._cost:
            yield 0, self._cost, np.arange(self._shape[0])
            return
        *leading, n, k = self._arrays["cost"].shape
        owners = places(tuple(leading), self.batch)
        members = np.argsort(owners, kind="stable").reshape(math.prod(leading), -1)
        for place, matrix in enumerate(self._arrays["cost"].reshape(-1, n, k)):
            yield place, as_cost(matrix), members[place]

    def _suits_kernel(self, geometry: Geometry) -> bool:
        is_plain = not (self._request.rho or self._is_debiased)
        return is_plain and small_barycenters.suits(geometry, self._request.eta, self._shape[1])

    @contextlib.contextmanager
    def _naming(self, member: int) -> Iterator[None]:
        """Adds the member's place to an error."""
        try:
            yield
        except ValueError as error:
            place = list(map(int, np.unravel_index(member, self.batch)))
            raise ValueError(f"at {place} of the batch: {error}" if place else error) from None

    def _problem(self, cost: Cost, member: int) -> Problem:
        measures, rho = self._measures[member], self._request.rho
        eta, weights = self._request.eta, self._weights[member]
        with self._naming(member):
            if rho:
                return UnbalancedBarycenter(measures, cost, eta=eta, rho=rho, weights=weights)
            kind = DebiasedBarycenter if self._is_debiased else Barycenter
            return kind(measures, cost, eta=eta, weights=weights)

    def _run(self, problem: Problem, start: Floats | None, spent: float = 0.0) -> Outcome:
        formulation, goal = formulation_of(problem), self._request.goal
        init = None if start is None else formulation.reduced.warm_start(start)
        goal = goal.adjusted(cost=False, objective=False)
        goal = dataclasses.replace(goal, max_passes=max(goal.max_passes - spent, 1.0))
        settings = Settings(threads=self._request.threads, init=init)
        outcome = driver.run(problem, formulation.default_solver, goal, settings)
        if outcome.info.status == "interrupted":
            raise KeyboardInterrupt
        return outcome

    def _gradients(self, cost: Cost, member: int, potentials: Floats) -> BarycenterGradients:
        """From the potentials of an earlier solve, which may have been rounded since."""
        problem, request = self._problem(cost, member), self._request
        formulation = formulation_of(problem)
        iterate = Iterate(potentials=formulation.reduced.warm_start(potentials))
        score = Referee(formulation, request.eta, request.threads).score(iterate)
        info = RunInfo("", {}, request.goal.target, threads=request.threads, status="converged")
        outcome = Outcome(problem, info, score, accuracy=request.goal.accuracy)
        if not request.goal.is_met(score):
            outcome = self._run(problem, potentials)
        warn = self._warnings.setdefault
        return BarycenterGradients(outcome, Readings(outcome, warn), warn)

    @abstractmethod
    def compute(self) -> None: ...

    @property
    def value(self) -> Floats:
        return self._values

    def gradient(self, name: str, warn: Callable[[str], None]) -> Floats:
        return self._outputs[name]

    def warnings(self) -> list[str]:
        return list(self._warnings)


class Solved(BarycenterBatch):
    """Its value is the barycenters. Its only other output is their potentials."""

    def compute(self) -> None:
        count, _, columns = self._shape
        starts = None if self._is_debiased else self._request.starts
        start = (starts or {}).get(TERM)
        start = start if start is not None and start.shape == self._shape else None
        self._values = np.empty((count, columns))
        self._outputs[POTENTIALS] = g = np.empty(self._shape)
        for _, cost, members in self._groups():
            for member, spent in self._in_kernel(cost, members, start):
                warm = start[member] if start is not None and not spent else None
                is_spent = spent >= self._request.goal.max_passes
                outcome = self._run(
                    self._problem(cost, member), g[member] if is_spent else warm, spent
                )
                self._statuses[member] = pairs.STATUSES.index(outcome.info.status)
                if outcome.info.status in ("failed", "declined"):
                    with self._naming(member):
                        raise ValueError(f"the barycenter has no value: {outcome.info.message}")
                assert outcome.barycenter is not None
                self._values[member], g[member] = outcome.barycenter.ravel(), outcome.potentials
        if starts is not None:
            starts[TERM] = g.copy()

    def _in_kernel(
        self, cost: Cost, members: Indices, start: Floats | None
    ) -> list[tuple[int, float]]:
        """Returns the members that are left, each with the passes that it has taken."""
        eta, goal, geometry = self._request.eta, self._request.goal, self._geometry(cost)
        if not self._suits_kernel(geometry):
            return [(member, 0.0) for member in members.tolist()]
        v = np.zeros((len(members), *self._shape[1:]))
        if start is not None:
            v = np.nan_to_num(start[members] / eta, copy=False, neginf=0.0)
        given = self._measures[members], self._weights[members], v
        kernel = small_barycenters.kernel_for(*given, self._request.threads, goal.max_passes)
        first = policy.FIRST_ETA * geometry.typical_spread if start is None else 0.0
        stages = [(larger, STAGE_TOL) for larger in policy.larger_etas(eta, first)[-MOST_STAGES:]]
        factor = 1.0
        for stage_eta, tol in [*stages, (eta, goal.target.tol or 0.0)]:
            sums = small_barycenters.sums(geometry, stage_eta, v.shape[1])
            is_solved, factor = kernel.solve(*sums, tol, factor, deadline.poll), policy.ETA_FACTOR
        self._values[members] = kernel.barycenters
        self._outputs[POTENTIALS][members] = np.multiply(v, eta, out=v)
        return list(zip(members[~is_solved].tolist(), kernel.passes[~is_solved], strict=True))


class PulledBack(BarycenterBatch):
    """Its outputs are the gradients of <cotangent, barycenter>, and its value is of no use.

    That in a cost is summed over the members that share the cost.
    """

    def compute(self) -> None:
        self._values = np.zeros((self._shape[0], self._shape[2]))
        self._p, g = (
            self._flat(self._arrays[COTANGENT], 1),
            self._flat(self._arrays[POTENTIALS], 2),
        )
        shapes = {"measures": self._measures.shape, "weights": self._weights.shape}
        if "cost" in self._arrays:
            shapes["cost"] = (
                math.prod(self._arrays["cost"].shape[:-2]),
                *self._arrays["cost"].shape[-2:],
            )
        outputs = self._outputs = {name: np.zeros(shapes[name]) for name in self._request.wanted}
        # Loss scaling tries scales that overflow, and expects to be told so by a NaN.
        sizes = np.abs(self._p).max(axis=1)
        is_finite = np.isfinite(sizes)
        for place, cost, members in self._groups():
            for name, output in outputs.items():
                if len(spoilt := members[~is_finite[members]]):
                    output[place if name == "cost" else spoilt] = np.nan
            members = members[is_finite[members] & (sizes[members] > 0)]
            for member in self._in_kernel(place, cost, members, g) if len(members) else []:
                gradients = self._gradients(cost, member, g[member])
                for name, output in outputs.items():
                    with self._naming(member):
                        found = gradients.of_barycenter(name, self._p[member])
                    output[place if name == "cost" else member] += found
        for name, totals in ("measures", self._totals), ("weights", self._weight_totals):
            if name in outputs:
                outputs[name] /= totals

    def _in_kernel(self, place: int, cost: Cost, members: Indices, g: Floats) -> list[int]:
        """Returns the members that are left."""
        request, geometry = self._request, self._geometry(cost)
        if not self._suits_kernel(geometry):
            return members.tolist()
        given = self._measures[members], self._weights[members], g[members], self._p[members]
        limits = request.goal.target.tol or 0.0, request.threads
        found = small_barycenters.Adjoints(geometry, request.eta, *given, *limits)
        for name, output in self._outputs.items():
            if name == "cost":
                output[place] += found.gradient(name)
            else:
                output[members] = found.gradient(name)
        return members[~found.is_solved].tolist()


class PushedForward(BarycenterBatch):
    """Its value is the barycenters' derivative along the arrays that are named as tangents."""

    def compute(self) -> None:
        changes = {}
        for name, shares, totals in [
            ("measures", self._measures, self._totals),
            ("weights", self._weights, self._weight_totals),
        ]:
            if (given := self._arrays.get(TANGENT.format(name))) is not None:
                changes[name] = change = self._flat(given, shares.ndim - 1) / totals
                if name == "weights" or not self._request.rho:
                    change -= shares * change.sum(axis=-1, keepdims=True)
        if (given := self._arrays.get(TANGENT.format("cost"))) is not None:
            changes["cost"] = self._flat(given, 2)
        g = self._flat(self._arrays[POTENTIALS], 2)
        self._values = np.empty((self._shape[0], self._shape[2]))
        for _, cost, members in self._groups():
            for member in members.tolist():
                own = {name: change[member] for name, change in changes.items()}
                self._values[member] = self._gradients(cost, member, g[member]).along(own)
