"""POT, the Python Optimal Transport library: one adapter for each of its routines."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.protocols import Separable
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.free import FreeFormulation
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._problems.unbalanced_barycenter import UnbalancedBarycenterFormulation
from bench_ot._solvers.auto.auto import Auto
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import (
    BARYCENTER,
    BOTH,
    PARTIAL,
    UNBALANCED,
    UNBALANCED_BARYCENTER,
    Needs,
)
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.free.exact_transports import ExactTransports
from bench_ot._solvers.free.transports import Transports
from bench_ot._solvers.peers import pot_unequal_mass
from bench_ot._solvers.peers.matrices import pots_cost_builder
from bench_ot._solvers.peers.pot_routine import Call, Method, Routine
from bench_ot._support.waiting import interruptible

SMALL = 250_000
INNER_ITERATIONS, TRANSPORTS_TOL = 100_000, 1e-10


class _Sinkhorn(Routine[Formulation]):
    def methods(self) -> list[Method]:
        return ["sinkhorn", "sinkhorn_stabilized", "sinkhorn_log"]

    def prepare(self, ot: Any, task: Task, options: dict[str, Any]) -> Call:
        cost = pots_cost_builder(ot, task)
        is_stabilized = options["method"] == "sinkhorn_stabilized"
        if task.is_warm:
            start = task.row_potentials(task.sweep(task.v0))[0], task.v0[0]
            options["warmstart"] = tuple(task.eta * x for x in start) if is_stabilized else start

        def call() -> Iterate:
            _, log = ot.sinkhorn(task.mu[0], task.beta, cost(), task.eta, log=True, **options)
            v = log.get("log_v", log.get("logv"))
            return Iterate(potentials=task.eta * (np.log(log["v"]) if v is None else v))

        return call


class _Barycenter(Routine[Formulation]):
    def declines(self, method: Method) -> str | None:
        geometry = self._formulation.geometry
        if method in ("greenkhorn", "sinkhorn_stabilized"):
            return f"POT's {method} does not solve this barycenter problem"
        if geometry.matrices > 1 or len(set(geometry.shape)) > 1:
            return "POT's barycenters need one square cost"
        if self._formulation.is_exact:
            return "POT's barycenters have no plans to certify a gap with"
        if geometry.forbids:
            return "POT's barycenters need a finite cost"
        return self.memory_shortfall()

    def methods(self) -> list[Method]:
        # On a matrix, the default method ignores the weights when it centres its start.
        has_equal_weights = np.ptp(self._formulation.reduced.weights) == 0
        return ["sinkhorn", "sinkhorn_log"] if has_equal_weights else ["sinkhorn_log"]

    def prepare(self, ot: Any, task: Task, options: dict[str, Any]) -> Call:
        # POT needs the square cost, so it gets the problem as the user gave it.
        full, reduced = self._formulation, self._formulation.reduced
        cost = full.geometry.matrix()
        inputs = np.stack([full.measures[a].ravel() for a in reduced.inputs], axis=1)

        def call() -> Iterate:
            barycenter = ot.bregman.barycenter(inputs, cost, task.eta, task.weights, **options)
            return Iterate(barycenter=barycenter[reduced.columns])

        return call


class _ImageBarycenter(_Barycenter):
    @staticmethod
    def applies(grid: Geometry) -> bool:
        """POT's convolution assumes a squared cost on an image whose sides are equally long."""
        if not isinstance(grid, Separable) or not grid.metric.is_squared_euclidean:
            return False
        lengths = (np.array(grid.sides) - 1) * grid.spacing
        return len(lengths) == 2 and lengths[0] > 0 and abs(lengths[1] / lengths[0] - 1) < 1e-12

    def memory_shortfall(self) -> None:
        return None

    def methods(self) -> list[Method]:
        return ["sinkhorn", "sinkhorn_log"]

    def prepare(self, ot: Any, task: Task, options: dict[str, Any]) -> Call:
        grid = task.geometry
        assert isinstance(grid, Separable)
        images, reg = task.mu.reshape(-1, *grid.sides), 2 * task.eta / grid.range[1]

        def call() -> Iterate:
            # The default stabThr biases the answer.
            barycenter, log = ot.bregman.convolutional_barycenter2d(
                images, reg, task.weights, stabThr=1e-300, log=True, **options
            )
            g = task.eta * np.log(log["V"]).reshape(task.m, -1) if "V" in log else None
            usable = g is not None and np.isfinite(g).all()
            return Iterate(potentials=g if usable else None, barycenter=barycenter.ravel())

        return call


class _FreeSupport(Routine[FreeFormulation]):
    """POT returns only the support. Our solver then finds its plans, which is not timed."""

    def declines(self, method: Method) -> str | None:
        if self._formulation.is_exact and method != "best":
            return f"at eta = 0, POT's free-support barycenter has no method {method}"
        return self.memory_shortfall()

    def methods(self) -> list[Method]:
        return ["best"] if self._formulation.is_exact else super().methods()

    def prepare(self, ot: Any, task: Task, options: dict[str, Any]) -> Call:
        free, inputs = self._formulation, self._formulation.reduced.inputs
        clouds = [free.centred[a][free.measures[a] > 0] for a in inputs]
        masses = [free.measures[a][free.measures[a] > 0] for a in inputs]
        options["weights"] = task.weights
        if free.is_exact:
            del options["method"], options["warn"]
            find = ot.lp.free_support_barycenter
        else:
            # Its inner solves start cold. Cut short, they would lead the points to the wrong place.
            inner = {"reg": task.eta, "numInnerItermax": INNER_ITERATIONS}
            find = partial(ot.bregman.free_support_sinkhorn_barycenter, **inner)

        def call() -> Iterate:
            support = interruptible(lambda: find(clouds, masses, task.support, **options))
            with task.off_the_clock():
                if not np.isfinite(support).all():
                    raise FloatingPointError("POT's support is not finite")
                unmetered = Task(task.problem, task.eta, Meter(), task.threads)
                if free.is_exact:
                    return ExactTransports(unmetered).at(support, None).iterate()
                transports = Transports(unmetered, Auto().without_sampling)
                return transports.at(support, None, TRANSPORTS_TOL).iterate()

        return call


def _routine(formulation: Formulation) -> Routine[Any]:
    if isinstance(formulation, UnbalancedFormulation):
        return pot_unequal_mass.Unbalanced(formulation)
    if isinstance(formulation, UnbalancedBarycenterFormulation):
        return pot_unequal_mass.Barycenter(formulation)
    if formulation.kind in PARTIAL:
        return pot_unequal_mass.Partial(formulation)
    if isinstance(formulation, FreeFormulation):
        return _FreeSupport(formulation)
    if not formulation.has_barycenter:
        return _Sinkhorn(formulation)
    is_image = _ImageBarycenter.applies(formulation.geometry)
    return (_ImageBarycenter if is_image else _Barycenter)(formulation)


@dataclass(frozen=True)
class Pot(Restarted):
    name = "pot"
    imports = ("ot",)
    method: Method = "best"

    @property
    def needs(self) -> Needs:  # type: ignore[override]
        return Needs(
            kinds=UNBALANCED
            if self.method == pot_unequal_mass.INVARIANT
            else (*BOTH, "free", *UNBALANCED, *PARTIAL, *UNBALANCED_BARYCENTER),
            conditions=[lambda formulation: _routine(formulation).declines(self.method)],
            cold_start=BARYCENTER + PARTIAL + UNBALANCED_BARYCENTER,
            lacks_plans=BARYCENTER,
            libraries=["POT"],
        )

    def variants(self, task: Task) -> Sequence[Self]:
        if self.method != "best":
            return [self]
        return [dataclasses.replace(self, method=m) for m in _routine(task.formulation).methods()]

    def rivals(self, task: Task, winner: Self) -> Sequence[Self]:
        may_lose = self.method == "best" and winner.method == pot_unequal_mass.INVARIANT
        return [dataclasses.replace(self, method="sinkhorn")] * may_lose

    def prepare(self, task: Task, iterations: int) -> Call:
        import ot

        # A threshold that is never met leaves the stopping to our referee.
        options = {"method": self.method, "numItermax": iterations, "stopThr": -1, "warn": False}
        call = _routine(task.formulation).prepare(ot, task, options)
        # A small problem's call is short, and starting a thread would show in its time.
        is_small = task.m * task.n * task.k < SMALL
        return call if is_small or task.support is not None else lambda: interruptible(call)
