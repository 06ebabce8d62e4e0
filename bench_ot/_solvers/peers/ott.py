"""OTT-JAX, in float64. Its compilation is not timed."""

import dataclasses
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self

import numpy as np

from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._geometry.protocols import Separable
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import Needs, Package, room_for_arrays
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.peers.matrices import is_built_by_each_run
from bench_ot._support.arrays import Floats, number
from bench_ot._support.waiting import interruptible

# Over-relaxation factors. The first seldom diverges, and the others are compared with it.
MOMENTA = (1.7, 1.9, 1.95, 1.8, 1.4, 1.0)
# A compiled loop cannot be stopped, so a long one is cut into blocks that visit about so many
# entries: a fraction of a second. An iteration costs as much as LEAST_ENTRIES, however small it is.
BLOCK_ENTRIES, LEAST_ENTRIES = 3e7, 2000

# A routine takes the geometry, mu, beta or the weights, a number of iterations, and a warm start or
# None. It returns a tuple of potentials, with the columns' last.
Routine = Callable[[Any, Any, Any, int, Any], tuple[Any, ...]]


def _full_squared_grid(formulation: Formulation) -> Separable | None:
    """Returns the grid if OTT's `Grid` applies: it needs the squared cost, and every point."""
    grid = formulation.reduced.geometry
    if not isinstance(grid, Separable) or not grid.metric.is_squared_euclidean:
        return None
    return grid if grid.shape == formulation.geometry.shape else None


def _fitting_cost(formulation: Formulation) -> str | None:
    geometry = formulation.reduced.geometry
    if geometry.forbids:
        return "OTT needs a finite cost"
    if _full_squared_grid(formulation):
        return None
    return room_for_arrays(formulation, 6 * geometry.matrices**2)


def _can_recentre(formulation: Formulation) -> bool:
    """Says whether OTT's translation-invariant iteration applies. It runs in the log domain."""
    return isinstance(formulation, UnbalancedFormulation) and max(formulation.rho) < np.inf


def _stacked_masses(task: Task) -> Floats:
    """OTT takes one cost, so the inputs' costs are stacked, and each input has mass on its rows."""
    if task.geometry.matrices == 1:
        return task.mu
    return (np.eye(task.m)[:, :, None] * task.mu).reshape(task.m, -1)


def _geometry(task: Task) -> tuple[Callable[..., Any], list[Any]]:
    """Returns a function that builds OTT's geometry in the compiled call, and its arguments."""
    from ott.geometry import geometry, grid, pointcloud

    ours = task.geometry
    if full := _full_squared_grid(task.formulation):
        axes = [h * np.arange(side) for side, h in zip(full.sides, full.spacing, strict=True)]
        return lambda *x: grid.Grid(x=list(x), epsilon=task.eta), axes
    if is_built_by_each_run(ours) and ours.metric == SQEUCLIDEAN:
        # Building the matrix once is faster than OTT's default of doing so at each step.
        return lambda x, y: geometry.Geometry(
            pointcloud.PointCloud(x, y).cost_matrix, epsilon=task.eta
        ), [ours.sources, ours.targets]
    stacked = np.vstack([ours.matrix(index) for index in range(ours.matrices)])
    return lambda matrix: geometry.Geometry(matrix, epsilon=task.eta), [stacked]


def _exactly(iterations: int) -> dict[str, int]:
    """Asks for all iterations as one inner loop, so that OTT's stopping test takes no time."""
    return dict.fromkeys(["min_iterations", "max_iterations", "inner_iterations"], iterations)


def _sinkhorn(problem: Any, options: dict[str, Any], iterations: int, start: Any) -> Any:
    from ott.solvers.linear import sinkhorn

    if start is not None and not options["lse_mode"]:
        start = tuple(map(problem.geom.scaling_from_potential, start))
    return tuple(sinkhorn.Sinkhorn(**options, **_exactly(iterations))(problem, start).potentials)


def _transport(task: Task, options: dict[str, Any]) -> tuple[Routine, Any]:
    """Returns the routine, and the array that it takes after mu."""
    from ott.problems.linear import linear_problem

    def potentials(geometry: Any, mu: Any, beta: Any, iterations: int, start: Any) -> Any:
        problem = linear_problem.LinearProblem(geometry, mu[0], beta)
        return _sinkhorn(problem, options, iterations, start)

    return potentials, task.beta


def _unbalanced(task: Task, options: dict[str, Any]) -> tuple[Routine, Any]:
    """OTT regularises by entropy, not KL. With these powers of the masses its plan equals ours."""
    from ott.problems.linear import linear_problem

    assert isinstance(task.formulation, UnbalancedFormulation)
    tau_a, tau_b = (1 - tilt for tilt in task.formulation.rho.powers(task.eta))

    def potentials(geometry: Any, mu: Any, beta: Any, iterations: int, start: Any) -> Any:
        masses = mu[0] ** (1 / tau_a), beta ** (1 / tau_b)
        problem = linear_problem.LinearProblem(geometry, *masses, tau_a=tau_a, tau_b=tau_b)
        return _sinkhorn(problem, options, iterations, start)

    return potentials, task.beta


def _barycenter(task: Task, options: dict[str, Any]) -> tuple[Routine, Any]:
    import jax
    from ott.problems.linear import barycenter_problem
    from ott.solvers.linear import discrete_barycenter

    def potentials(geometry: Any, mu: Any, weights: Any, iterations: int, start: Any) -> Any:
        problem = barycenter_problem.FixedBarycenterProblem(geometry, mu, weights)
        solver = discrete_barycenter.FixedBarycenter(**options, **_exactly(iterations))
        g = solver(problem, jax.numpy.zeros((task.m, task.k)) if start is None else start[0]).g
        return (g if options["lse_mode"] else task.eta * jax.numpy.log(g),)

    return potentials, task.weights


_ROUTINES = {"transport": _transport, "barycenter": _barycenter, "unbalanced": _unbalanced}


def _block_length(task: Task) -> int:
    grid = _full_squared_grid(task.formulation)
    entries = _stacked_masses(task).size * (sum(grid.sides) if grid else task.k)
    return max(1, int(BLOCK_ENTRIES / max(entries, LEAST_ENTRIES)))


def _in_blocks(
    advance: Callable[[int, Any], Any], iterations: int, length: int, stop: threading.Event
) -> Any:
    """Traces a loop that checks `stop` after each block, inside one compiled call."""
    import jax
    from jax.experimental import io_callback

    blocks, rest = divmod(iterations - 1, length)
    potentials = advance(rest + 1, None)
    if not blocks:
        return potentials

    def block(state: tuple[Any, Any]) -> tuple[Any, Any]:
        left, start = state
        is_stopped = io_callback(lambda _: stop.is_set(), jax.ShapeDtypeStruct((), bool), left)
        return jax.numpy.where(is_stopped, 0, left - 1), advance(length, start)

    return jax.lax.while_loop(lambda state: state[0] > 0, block, (blocks, potentials))[1]


@dataclass(frozen=True)
class Ott(Restarted):
    name = "ott"
    imports = ("ott",)
    needs = Needs(
        tuple(_ROUTINES),
        [_fitting_cost],
        package=Package("ott", "ott-jax"),
        cold_start=tuple(_ROUTINES),
        libraries=["ott-jax", "jax", "jaxlib"],
    )
    method: Literal["best", "kernel", "lse", "recentred"] = "best"
    momentum: float | Literal["best"] = "best"  # for transport; OTT's barycenters have none

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.momentum != "best" and number(self.momentum, "ott's option momentum") >= 2:
            raise ValueError(f"ott's option momentum must be below 2, not {self.momentum}")

    def variants(self, task: Task) -> Sequence[Self]:
        methods: list[Any] = ["kernel", "lse"] if self.method == "best" else [self.method]
        if self.method == "best" and _can_recentre(task.formulation):
            methods.insert(1, "recentred")
        momenta = [MOMENTA[0], 1.0] if self.momentum == "best" else [self.momentum]
        momenta = [1.0] if task.beta is None else momenta
        return [dataclasses.replace(self, method=a, momentum=b) for a in methods for b in momenta]

    def rivals(self, task: Task, winner: Self) -> Sequence[Self]:
        if self.momentum != "best" or task.beta is None:
            return []
        rivals = [dataclasses.replace(winner, momentum=each) for each in MOMENTA[1:]]
        if self.method == "best" and _can_recentre(task.formulation):
            rivals += [
                dataclasses.replace(self, method="recentred", momentum=x) for x in (1.7, 1.0)
            ]
        return rivals

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        import jax
        from ott.solvers.linear import acceleration

        options: dict[str, Any] = {"lse_mode": self.method != "kernel", "threshold": -1.0}
        options |= {"recenter_potentials": True} if self.method == "recentred" else {}
        if self.momentum not in ("best", 1.0):
            options["momentum"] = acceleration.Momentum(value=self.momentum)
        routine, other = _ROUTINES[task.formulation.kind](task, options)
        build, arrays = _geometry(task)
        length, stop = _block_length(task), threading.Event()

        def potentials(mu: Any, other: Any, *geometry_arrays: Any) -> Any:
            advance = partial(routine, build(*geometry_arrays), mu, other)
            return _in_blocks(advance, iterations, length, stop)[-1]

        with jax.enable_x64(True):
            arguments = [jax.numpy.asarray(x) for x in (_stacked_masses(task), other, *arrays)]
            compiled = interruptible(jax.jit(potentials).lower(*arguments).compile)

        def call() -> Iterate:
            with jax.enable_x64(True):
                return Iterate(potentials=np.asarray(compiled(*arguments)))

        return lambda: interruptible(call, stop.set)
