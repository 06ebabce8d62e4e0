"""OTT-JAX, in float64 and compiled ahead of the clock."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from bench_ot._geometry.cloud import PointCloud
from bench_ot._geometry.grid import Grid
from bench_ot._problems.problem import Problem
from bench_ot._solvers.core import libraries
from bench_ot._solvers.core.interface import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task


def _is_separable(problem: Problem) -> bool:
    """Whether OTT's grid applies: it needs the squared cost, and every point."""
    cost = problem._reduced.cost
    whole = isinstance(cost, Grid) and cost._shape == problem.cost._shape
    return whole and isinstance(cost, Grid) and cost.metric == "sqeuclidean"


def _geometry(task: Task) -> tuple[Callable[..., Any], list[Any]]:
    """A function that builds the geometry inside the compiled call, and its arrays."""
    from ott.geometry import geometry, grid, pointcloud

    cost = task.cost
    if isinstance(cost, Grid) and _is_separable(task.problem):
        axes = [step * np.arange(side) for side, step in zip(cost.shape, cost.spacing, strict=True)]
        return lambda *x: grid.Grid(x=list(x), epsilon=task.eta), axes
    if isinstance(cost, PointCloud) and cost.metric == "sqeuclidean":
        # Building the matrix once is faster than OTT's default of doing so at each step.
        return lambda x, y: geometry.Geometry(
            pointcloud.PointCloud(x, y).cost_matrix, epsilon=task.eta
        ), [cost.x, cost.y]
    return lambda matrix: geometry.Geometry(matrix, epsilon=task.eta), [libraries.matrix(task)]


@dataclass(frozen=True)
class Ott(Restarted):
    name = "ott"
    warm_starts = False
    method: Literal["best", "kernel", "lse"] = "best"

    def not_installed(self) -> str | None:
        return libraries.missing("ott", "ott-jax")

    def declines(self, problem: Problem) -> str | None:
        if problem.cost._matrices > 1 or problem.cost._forbids:
            return "OTT needs one finite cost"
        if reason := self.not_installed():
            return reason
        return None if _is_separable(problem) else libraries.too_large(problem, 6)

    def variants(self, task: Task) -> Sequence[Self]:
        if self.method != "best":
            return [self]
        return [dataclasses.replace(self, method="kernel"), dataclasses.replace(self, method="lse")]

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        import jax
        from ott.problems.linear import barycenter_problem, linear_problem
        from ott.solvers.linear import discrete_barycenter, sinkhorn

        is_lse = self.method == "lse"
        # One block of all the iterations, so that no time goes into OTT's own stopping test.
        counts = dict.fromkeys(["min_iterations", "max_iterations", "inner_iterations"], iterations)
        build, arrays = _geometry(task)

        def potentials(mu: Any, other: Any, *geometry_arrays: Any) -> Any:
            geometry = build(*geometry_arrays)
            if task.beta is not None:
                solver = sinkhorn.Sinkhorn(lse_mode=is_lse, threshold=-1.0, **counts)
                return solver(linear_problem.LinearProblem(geometry, mu[0], other)).g
            problem = barycenter_problem.FixedBarycenterProblem(geometry, mu, other)
            solver = discrete_barycenter.FixedBarycenter(lse_mode=is_lse, threshold=-1.0, **counts)
            g = solver(problem, jax.numpy.zeros((task.m, task.k))).g
            return g if is_lse else task.eta * jax.numpy.log(g)

        with jax.enable_x64(True):
            other = task.weights if task.beta is None else task.beta
            arguments = [jax.numpy.asarray(x) for x in (task.mu, other, *arrays)]
            compiled = jax.jit(potentials).lower(*arguments).compile()

        def call() -> Iterate:
            with jax.enable_x64(True):
                return Iterate(potentials=np.asarray(compiled(*arguments)))

        return lambda: libraries.interruptible(call)
