"""OTT-JAX, in float64 and compiled ahead of the clock."""

import dataclasses
import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from bench_ot._geometry.cloud import CloudGeometry
from bench_ot._geometry.protocols import Separable
from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import Needs, Package, room_for_arrays
from bench_ot._solvers.core.task import Task
from bench_ot._support.waiting import interruptible


def _whole_squared_grid(formulation: Formulation) -> Separable | None:
    """The geometry, if OTT's grid applies: it needs the squared cost, and every point."""
    grid = formulation.reduced.geometry
    if not isinstance(grid, Separable) or grid.metric != "sqeuclidean":
        return None
    return grid if grid.shape == formulation.geometry.shape else None


def _fitting_cost(formulation: Formulation) -> str | None:
    if formulation.geometry.matrices > 1 or formulation.geometry.forbids:
        return "OTT needs one finite cost"
    return None if _whole_squared_grid(formulation) else room_for_arrays(formulation, 6)


def _geometry(task: Task) -> tuple[Callable[..., Any], list[Any]]:
    """A function that builds the geometry inside the compiled call, and its arrays."""
    from ott.geometry import geometry, grid, pointcloud

    ours = task.geometry
    if whole := _whole_squared_grid(task.formulation):
        axes = [h * np.arange(side) for side, h in zip(whole.sides, whole.spacing, strict=True)]
        return lambda *x: grid.Grid(x=list(x), epsilon=task.eta), axes
    if isinstance(ours, CloudGeometry) and ours.metric == "sqeuclidean":
        # Building the matrix once is faster than OTT's default of doing so at each step.
        return lambda x, y: geometry.Geometry(
            pointcloud.PointCloud(x, y).cost_matrix, epsilon=task.eta
        ), [ours.sources, ours.targets]
    return lambda matrix: geometry.Geometry(matrix, epsilon=task.eta), [task.geometry.matrix()]


def _transport(task: Task, options: dict[str, Any]) -> tuple[Callable[..., Any], Any]:
    """A function of the geometry, mu and one more array that gives potentials; and that array."""
    from ott.problems.linear import linear_problem
    from ott.solvers.linear import sinkhorn

    def potentials(geometry: Any, mu: Any, beta: Any) -> Any:
        return sinkhorn.Sinkhorn(**options)(linear_problem.LinearProblem(geometry, mu[0], beta)).g

    return potentials, task.beta


def _barycenter(task: Task, options: dict[str, Any]) -> tuple[Callable[..., Any], Any]:
    import jax
    from ott.problems.linear import barycenter_problem
    from ott.solvers.linear import discrete_barycenter

    def potentials(geometry: Any, mu: Any, weights: Any) -> Any:
        problem = barycenter_problem.FixedBarycenterProblem(geometry, mu, weights)
        solver = discrete_barycenter.FixedBarycenter(**options)
        g = solver(problem, jax.numpy.zeros((task.m, task.k))).g
        return g if options["lse_mode"] else task.eta * jax.numpy.log(g)

    return potentials, task.weights


_ROUTINES = {"transport": _transport, "barycenter": _barycenter}


@dataclass(frozen=True)
class Ott(Restarted):
    name = "ott"
    needs = Needs(
        tuple(_ROUTINES), [_fitting_cost], package=Package("ott", "ott-jax"), cold_start=True
    )
    method: Literal["best", "kernel", "lse"] = "best"

    def load(self) -> None:
        importlib.import_module("ott")

    def variants(self, task: Task) -> Sequence[Self]:
        if self.method != "best":
            return [self]
        return [dataclasses.replace(self, method="kernel"), dataclasses.replace(self, method="lse")]

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        import jax

        # One block of all the iterations, so that no time goes into OTT's own stopping test.
        counts = dict.fromkeys(["min_iterations", "max_iterations", "inner_iterations"], iterations)
        options = {"lse_mode": self.method == "lse", "threshold": -1.0, **counts}
        routine, other = _ROUTINES[task.formulation.kind](task, options)
        build, arrays = _geometry(task)

        def potentials(mu: Any, other: Any, *geometry_arrays: Any) -> Any:
            return routine(build(*geometry_arrays), mu, other)

        with jax.enable_x64(True):
            arguments = [jax.numpy.asarray(x) for x in (task.mu, other, *arrays)]
            compiled = interruptible(jax.jit(potentials).lower(*arguments).compile)

        def call() -> Iterate:
            with jax.enable_x64(True):
                return Iterate(potentials=np.asarray(compiled(*arguments)))

        return lambda: interruptible(call)
