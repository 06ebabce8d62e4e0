"""POT, the Python Optimal Transport library."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from bench_ot._geometry.cloud import PointCloud
from bench_ot._geometry.dense import Dense
from bench_ot._geometry.grid import Grid
from bench_ot._problems.problem import Problem
from bench_ot._solvers.core import libraries
from bench_ot._solvers.core.interface import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

Method = Literal["best", "sinkhorn", "sinkhorn_stabilized", "sinkhorn_log", "greenkhorn"]


def _is_convolutional(problem: Problem) -> bool:
    """Whether POT's image routine applies: it gives both axes the same length."""
    grid = problem.cost
    if problem._kind != "barycenter" or not isinstance(grid, Grid) or grid.metric != "sqeuclidean":
        return False
    lengths = (np.array(grid.shape) - 1) * grid.spacing
    return len(lengths) == 2 and lengths[0] > 0 and abs(lengths[1] / lengths[0] - 1) < 1e-12


def _cost_builder(ot: Any, task: Task) -> Callable[[], Floats]:
    """A given matrix is ready beforehand; one that POT would have to build is on its clock."""
    cost = task.cost
    if isinstance(cost, Dense):
        given = libraries.matrix(task)
        return lambda: given
    if isinstance(cost, PointCloud):
        return lambda: ot.dist(cost.x, cost.y, metric=cost.metric)
    return lambda: libraries.matrix(task)


@dataclass(frozen=True)
class Pot(Restarted):
    name = "pot"
    method: Method = "best"

    def declines(self, problem: Problem) -> str | None:
        if problem._kind == "barycenter":
            if self.method in ("greenkhorn", "sinkhorn_stabilized"):
                return f"POT's {self.method} does not solve this barycenter problem"
            if problem.cost._matrices > 1 or len(set(problem.cost._shape)) > 1:
                return "POT's barycenters need one square cost"
            if problem.eta == 0:
                return "POT's barycenters have no plans to certify a gap with"
            if problem.cost._forbids:
                return "POT's barycenters need a finite cost"
        return None if _is_convolutional(problem) else libraries.too_large(problem, 6)

    def barycenter_only(self, problem: Problem) -> bool:
        return problem._kind == "barycenter"

    def variants(self, task: Task) -> Sequence[Self]:
        if self.method != "best":
            return [self]
        methods: list[Method] = ["sinkhorn", "sinkhorn_stabilized", "sinkhorn_log"]
        if task.beta is None:
            # On a matrix, the default method ignores the weights when it centres its start.
            is_right = _is_convolutional(task.problem) or np.ptp(task.weights) == 0
            methods = ["sinkhorn", "sinkhorn_log"] if is_right else ["sinkhorn_log"]
        return [dataclasses.replace(self, method=method) for method in methods]

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        ot = libraries.import_pot()
        # A threshold that is never met leaves the stopping to our referee.
        options = {"method": self.method, "numItermax": iterations, "stopThr": -1, "warn": False}
        if task.beta is not None:
            return self._transport(ot, task, options)
        if _is_convolutional(task.problem):
            return self._images(ot, task, options)
        return self._barycenter(ot, task, options)

    def _transport(self, ot: Any, task: Task, options: dict[str, Any]) -> Callable[[], Iterate]:
        cost, is_stabilized = _cost_builder(ot, task), self.method == "sinkhorn_stabilized"
        if task.is_warm:
            start = task.row_potentials(task.sweep(task.v0))[0], task.v0[0]
            options["warmstart"] = tuple(task.eta * x for x in start) if is_stabilized else start

        def call() -> Iterate:
            _, log = ot.sinkhorn(task.mu[0], task.beta, cost(), task.eta, log=True, **options)
            v = log.get("log_v", log.get("logv"))
            return Iterate(potentials=task.eta * (np.log(log["v"]) if v is None else v))

        return call

    def _images(self, ot: Any, task: Task, options: dict[str, Any]) -> Callable[[], Iterate]:
        assert isinstance(task.cost, Grid)
        images, reg = task.mu.reshape(-1, *task.cost.shape), 2 * task.eta / task.cost.range[1]

        def call() -> Iterate:
            # The default stabThr biases the answer.
            barycenter, log = ot.bregman.convolutional_barycenter2d(
                images, reg, task.weights, stabThr=1e-300, log=True, **options
            )
            g = task.eta * np.log(log["V"]).reshape(task.m, -1) if "V" in log else None
            usable = g is not None and np.isfinite(g).all()
            return Iterate(potentials=g if usable else None, barycenter=barycenter.ravel())

        return call

    def _barycenter(self, ot: Any, task: Task, options: dict[str, Any]) -> Callable[[], Iterate]:
        # POT needs the square cost, so it gets the problem as the user gave it.
        problem = task.problem
        cost = problem.cost.block(0, problem.cost._shape[0])
        inputs = np.stack([problem._measures[a].ravel() for a in problem._reduced.inputs], axis=1)

        def call() -> Iterate:
            barycenter = ot.bregman.barycenter(inputs, cost, task.eta, task.weights, **options)
            return Iterate(barycenter=barycenter[problem._reduced.columns])

        return call
