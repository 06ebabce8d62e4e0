"""POT, the Python Optimal Transport library: one adapter for each of its routines."""

import dataclasses
import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.cloud import CloudGeometry
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.protocols import Separable
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.free import FreeFormulation
from bench_ot._solvers.auto.auto import Auto
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import BARYCENTER, BOTH, Needs, room_for_arrays
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.free.transports import Transports
from bench_ot._solvers.peers.matrices import cost_builder
from bench_ot._support.arrays import Floats
from bench_ot._support.waiting import interruptible

Method = Literal["best", "sinkhorn", "sinkhorn_stabilized", "sinkhorn_log", "greenkhorn"]
SMALL = 250_000
INNER_ITERATIONS, TRANSPORTS_TOL = 100_000, 1e-10
Call = Callable[[], Iterate]


class _Sinkhorn:
    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation

    def declines(self, method: Method) -> str | None:
        return room_for_arrays(self._formulation, 6)

    def methods(self) -> list[Method]:
        return ["sinkhorn", "sinkhorn_stabilized", "sinkhorn_log"]

    def _cost_builder(self, ot: Any, task: Task) -> Callable[[], Floats]:
        ours = task.geometry
        if isinstance(ours, CloudGeometry):
            return lambda: ot.dist(ours.sources, ours.targets, metric=ours.metric)
        return cost_builder(task)

    def prepare(self, ot: Any, task: Task, options: dict[str, Any]) -> Call:
        cost, is_stabilized = (
            self._cost_builder(ot, task),
            options["method"] == "sinkhorn_stabilized",
        )
        if task.is_warm:
            start = task.row_potentials(task.sweep(task.v0))[0], task.v0[0]
            options["warmstart"] = tuple(task.eta * x for x in start) if is_stabilized else start

        def call() -> Iterate:
            _, log = ot.sinkhorn(task.mu[0], task.beta, cost(), task.eta, log=True, **options)
            v = log.get("log_v", log.get("logv"))
            return Iterate(potentials=task.eta * (np.log(log["v"]) if v is None else v))

        return call


class _Barycenter:
    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation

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
        return self._shortfall()

    def _shortfall(self) -> str | None:
        return room_for_arrays(self._formulation, 6)

    def methods(self) -> list[Method]:
        # On a matrix, the default method ignores the weights when it centres its start.
        is_right = np.ptp(self._formulation.reduced.weights) == 0
        return ["sinkhorn", "sinkhorn_log"] if is_right else ["sinkhorn_log"]

    def prepare(self, ot: Any, task: Task, options: dict[str, Any]) -> Call:
        # POT needs the square cost, so it gets the problem as the user gave it.
        whole, reduced = self._formulation, self._formulation.reduced
        cost = whole.geometry.matrix()
        inputs = np.stack([whole.measures[a].ravel() for a in reduced.inputs], axis=1)

        def call() -> Iterate:
            barycenter = ot.bregman.barycenter(inputs, cost, task.eta, task.weights, **options)
            return Iterate(barycenter=barycenter[reduced.columns])

        return call


class _ImageBarycenter(_Barycenter):
    @staticmethod
    def applies(grid: Geometry) -> bool:
        """It gives both axes the same length."""
        if not isinstance(grid, Separable) or grid.metric != "sqeuclidean":
            return False
        lengths = (np.array(grid.sides) - 1) * grid.spacing
        return len(lengths) == 2 and lengths[0] > 0 and abs(lengths[1] / lengths[0] - 1) < 1e-12

    def _shortfall(self) -> None:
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


class _FreeSupport:
    """POT returns only the points. Their transports are solved for it, off the clock."""

    def __init__(self, formulation: FreeFormulation) -> None:
        self._formulation = formulation

    def declines(self, method: Method) -> str | None:
        return room_for_arrays(self._formulation, 6)

    def methods(self) -> list[Method]:
        return ["sinkhorn", "sinkhorn_log"]

    def prepare(self, ot: Any, task: Task, options: dict[str, Any]) -> Call:
        free, inputs = self._formulation, self._formulation.reduced.inputs
        clouds = [free.centred[a][free.measures[a] > 0] for a in inputs]
        masses = [free.measures[a][free.measures[a] > 0] for a in inputs]
        # Its inner solves start cold. Cut short, they would lead the points to the wrong place.
        options |= {"weights": task.weights, "numInnerItermax": INNER_ITERATIONS}
        find = ot.bregman.free_support_sinkhorn_barycenter

        def call() -> Iterate:
            support = interruptible(lambda: find(clouds, masses, task.support, task.eta, **options))
            with task.off_the_clock():
                if not np.isfinite(support).all():
                    raise FloatingPointError("POT's support is not finite")
                unmetered = Task(task.problem, task.eta, Meter(), task.threads)
                transports = Transports(unmetered, Auto().without_sampling)
                return transports.at(support, None, TRANSPORTS_TOL).iterate()

        return call


def _routine(formulation: Formulation) -> _Sinkhorn | _Barycenter | _FreeSupport:
    if isinstance(formulation, FreeFormulation):
        return _FreeSupport(formulation)
    if not formulation.has_barycenter:
        return _Sinkhorn(formulation)
    is_image = _ImageBarycenter.applies(formulation.geometry)
    return (_ImageBarycenter if is_image else _Barycenter)(formulation)


@dataclass(frozen=True)
class Pot(Restarted):
    name = "pot"
    method: Method = "best"

    @property
    def needs(self) -> Needs:  # type: ignore[override]
        return Needs(
            kinds=(*BOTH, "free"),
            conditions=[lambda formulation: _routine(formulation).declines(self.method)],
            cold_start=BARYCENTER,
            lacks_plans=BARYCENTER,
            libraries=["POT"],
        )

    def load(self) -> None:
        importlib.import_module("ot")

    def variants(self, task: Task) -> Sequence[Self]:
        if self.method != "best":
            return [self]
        return [dataclasses.replace(self, method=m) for m in _routine(task.formulation).methods()]

    def prepare(self, task: Task, iterations: int) -> Call:
        import ot

        # A threshold that is never met leaves the stopping to our referee.
        options = {"method": self.method, "numItermax": iterations, "stopThr": -1, "warn": False}
        call = _routine(task.formulation).prepare(ot, task, options)
        # On a small problem a thread would show in its time, and a call is short anyway.
        is_small = task.m * task.n * task.k < SMALL
        return call if is_small or task.support is not None else lambda: interruptible(call)
