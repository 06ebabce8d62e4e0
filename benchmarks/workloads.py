"""The workloads that asv, pytest-benchmark and the gate time, and those whose memory they measure.

A workload sets its inputs up, and returns the call to measure. Each spends most of its time
in the part that it is named after, so that a slowdown of that part shows in full. History is kept
by name: a workload that is changed needs a new one.
"""

import inspect
import subprocess
import sys
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import bench_ot as bo

from . import clock
from .cases import FULL
from .clock import Call, Seconds
from .installed import cloud, converged, function, made, require

Workload = Callable[[], Callable[..., Any]]
OPTIONS = {"tol": 1e-5, "threads": 1}


@dataclass(frozen=True)
class Passes:
    """A fixed number of a solver's passes, towards a target that it cannot reach in them."""

    family: str
    solver: str
    count: int

    def __call__(self) -> Call:
        problem = made(self.family)
        require(self.solver, problem)
        options = {"tol": 0} if problem.eta else {"gap": 1e-12}

        def call() -> Any:
            with warnings.catch_warnings(action="ignore", category=bo.ConvergenceWarning):
                run = bo.solve(problem, self.solver, **options, max_passes=self.count, threads=1)
            if run.status != "max_passes":
                raise RuntimeError(f"{self} ended early: {run.status} {run.message}")
            return run

        return call


def _repeated(call: Call, times: int) -> Call:
    """Only the last answer is kept, or fresh memory would be much of the time."""
    return lambda: deque((call() for _ in range(times)), maxlen=1).pop()


def _solving(family: str, solver: str = "auto", times: int = 1, tol: float = 1e-5) -> Call:
    problem = made(family, seed=3)
    require(solver, problem)
    solve = partial(bo.solve, problem, solver, tol=tol if problem.eta else None, threads=1)
    return _repeated(lambda: converged(solve()), times)


def _strictly(call: Callable[..., Any]) -> Callable[..., Any]:
    """A miss is a failure, and never a time."""

    def strict(**limits: float) -> Any:
        with warnings.catch_warnings(action="error", category=bo.ConvergenceWarning):
            return call(**OPTIONS, **limits)

    return strict


def _assignments(size: int, count: int) -> Call:
    """From the matrices on, since stating them is much of the time."""
    costs = np.random.default_rng(0).random((count, size, size))
    return lambda: [
        converged(bo.solve(bo.Transport(None, None, cost, eta=0), threads=1)).passes
        for cost in costs
    ]


def _on_a_surface(size: int) -> Call:
    """From the mesh's arrays on, since building its kernel is much of the time."""
    given = made("sphere-bumps", size=size, eta=0.01)

    def call() -> Any:
        surface = function("Surface")(given.cost.vertices, given.cost.faces)
        return converged(bo.solve(bo.Barycenter(given.measures, surface, eta=given.eta), **OPTIONS))

    return call


def _solve_many(eta: float, count: int, size: int) -> Callable[..., Any]:
    problems = [made("clouds", size=size, eta=eta, seed=seed) for seed in range(count)]
    return _strictly(partial(function("solve_many"), problems, progress=False))


def _distances(eta: float, share: float, count: int = 20, **more: float) -> Callable[..., Any]:
    """Between images that have mass on this share of their pixels."""
    values, draws = np.random.default_rng(3).random((2, count, 16, 16))
    if more:
        function("UnbalancedTransport")
    images, grid = values * (draws < share), bo.Grid((16, 16))
    return _strictly(partial(function("distances"), images, grid, eta=eta, progress=False, **more))


def _divergence(size: int, dimension: int) -> Callable[..., Any]:
    cost = made("clouds", size=size, dimension=dimension, seed=3).cost
    diverge = partial(function("divergence"), None, None, cost, eta=3e-3 * np.ptp(cost.range))
    return _strictly(lambda **options: diverge(**options).gradient("x"))


def spectra(count: int, bins: int) -> Any:
    """Each has six peaks over a little noise."""
    rng, x = np.random.default_rng(3), np.linspace(0, 1, bins)
    heights, centres, widths = rng.random((3, count, 6, 1))
    peaks = heights * np.exp(-np.square((x - centres) / (0.005 + 0.05 * widths)))
    return peaks.sum(axis=1) + 1e-3 * rng.random((count, bins))


def _wasserstein_1d(count: int, size: int) -> Call:
    given = np.random.default_rng(3).random((4, count, size))
    return partial(function("wasserstein_1d"), *given, p=2)


def _line_barycenter(count: int, bins: int) -> Call:
    function("wasserstein_1d")  # a commit without it would take hours
    problem = bo.Barycenter(spectra(count, bins), bo.Grid(bins), eta=0)
    return lambda: converged(bo.solve(problem, threads=1))


def _shortest_paths(size: int) -> Call:
    lengths = made(f"roads:size={size}").cost.lengths
    return lambda: bo.Graph(lengths).block(0, size)


def _on_a_function(size: int, **limits: str) -> Call:
    """The problem is stated in the call, since that is when the function is first evaluated."""
    given = made("clouds", size=size, seed=3).cost

    def metric(x: Any, y: Any) -> Any:
        return np.abs(x[:, :1] - y[:, 0]) + np.square(x[:, 1:] - y[:, 1])

    def call() -> Any:
        problem = bo.Transport(None, None, cloud(given.x, given.y, metric), eta=0.05)
        return converged(bo.solve(problem, **OPTIONS, **limits))

    cloud(given.x, given.y, metric)
    return call


def _stating_matrices(size: int, times: int) -> Call:
    rng = np.random.default_rng(3)
    (a, b), cost = rng.dirichlet(np.ones(size), 2), rng.random((size, size))
    return _repeated(lambda: bo.Transport(a, b, cost, eta=0.02), times)


def _stating_clouds(size: int, times: int) -> Call:
    (x, y), even = np.random.default_rng(3).random((2, size, 3)), np.full(size, 1 / size)
    return _repeated(lambda: bo.Transport(even, even, bo.PointCloud(x, y), eta=0.02), times)


def _stating_images(side: int, times: int) -> Call:
    images = np.random.default_rng(3).random((6, side, side))
    return _repeated(lambda: bo.Barycenter(images, bo.Grid((side, side)), eta=1e-3), times)


def _barycenter_gradient(size: int) -> Call:
    problem = made("shapes", size=size, seed=3)
    if "of" not in inspect.signature(getattr(bo.Result, "gradient", lambda: None)).parameters:
        raise NotImplementedError("this commit has no gradients of barycenters")

    def call() -> Any:
        result = converged(bo.solve(problem, **OPTIONS))
        return result.gradient("measures", of=result.barycenter)

    return call


def _barycenter_layer(count: int) -> Call:
    """What both libraries' `barycenter` call, since the gate may have neither library."""
    try:
        from bench_ot._api.losses import OfBarycenter
    except ImportError:
        raise NotImplementedError("this commit has no batches of barycenters") from None
    images = np.array([made("shapes", size=24, seed=seed).measures for seed in range(count)])
    layer = OfBarycenter(1, None, bo.Grid((24, 24)), False)
    given = {"measures": images.reshape(count, 4, -1), "eta": 2e-3, "tol": OPTIONS["tol"]}

    def call() -> Any:
        masses, potentials = layer(given, ["potentials"])
        return layer(given | {"potentials": potentials, "cotangent": masses}, ["measures"])[1]

    return call


def _importing() -> Call:
    command = [sys.executable, "-P", clock.__file__, "bench_ot"]
    return lambda: Seconds(subprocess.check_output(command))


KERNELS: dict[str, Workload] = {
    "dense sweep": Passes("squares:size=45,dense=true,eta=0.01", "sinkhorn", 40),
    "sparse sweep": Passes(
        "squares:size=48,dense=true,eta=1e-3,metric=sqeuclidean", "sinkhorn", 70
    ),
    "shared sweep": Passes("shapes:size=45,eta=1e-2,dense=true", "ibp", 60),
    "grid sweep": Passes("shapes:size=128,eta=1e-2", "ibp", 40),
    "tiled sweep": Passes("shapes:size=256,eta=1e-4", "ibp", 5),
    "cityblock sweep": Passes("squares:size=128,eta=1e-3", "sinkhorn", 60),
    "cloud sweep": Passes("clouds:size=3000,eta=0.01,dimension=4", "sinkhorn", 10),
    "bridged sweep": Passes("clouds:size=10000,eta=2e-3", "sinkhorn", 25),
    "many-dimensional sweep": Passes("clouds:size=2000,eta=2e-3,dimension=50", "sinkhorn", 4),
    "many-dimensional sweep, narrow": Passes(
        "clouds:size=2000,eta=2e-4,dimension=50", "sinkhorn", 25
    ),
    "tree sweep": Passes("clouds:size=4000,eta=2e-5", "sinkhorn", 15),
    "sweep of samples": Passes("samples:size=5000", "ibp", 20),
    "sweep of listed pairs": Passes("sparse-costs:size=3000,eta=1e-4", "sinkhorn", 400),
    "euclidean grid sweep": Passes("squares:size=45,metric=euclidean", "sinkhorn", 40),
    "sweep of a power": Passes("clouds:size=2000,eta=0.01,power=0.7", "sinkhorn", 4),
    "haversine sweep": Passes("clouds:size=2000,eta=0.01,metric=haversine", "sinkhorn", 4),
    "periodic sweep": Passes("clouds:size=2000,eta=2e-3,period=0.5", "sinkhorn", 4),
    "surface sweep": Passes("sphere-bumps:size=3000", "ibp", 15),
    "tilted sweep": Passes("outliers:size=2000,dimension=4", "sinkhorn", 40),
    "partial sweep": Passes("partial-clouds:size=2000,dimension=4", "sinkhorn", 40),
    "splitting step": Passes("random-costs:eta=0,size=400", "hpr", 200),
    "PDASGD-BC epoch": Passes("shapes:size=32,eta=1e-2", "pdasgd-bc:steps=practised", 30),
    "PDASGD-BC epoch in batches": Passes("shapes:size=48,eta=2e-3", "pdasgd-bc", 40),
    "Greenkhorn step": Passes("squares:size=24,dense=true", "greenkhorn", 40),
    "simplex": partial(_solving, "sparse-costs:size=3000,eta=0", "exact"),
    "exact, on clouds": partial(_solving, "clouds:size=1000,eta=0", "exact"),
    "exact, on large clouds": partial(_solving, "clouds:size=12000,eta=0", "exact"),
    "assignment, small": partial(_assignments, 128, 100),
    "assignment, large": partial(_assignments, 1500, 2),
    "exact, on images": partial(_solving, "squares:size=96,eta=0,metric=sqeuclidean", "exact"),
    "exact, on a graph": partial(_solving, "roads:size=10000,eta=0", times=3),
    "shortest paths": partial(_shortest_paths, 2000),
    "exact, on a circle": partial(_solving, "clouds:size=20000,eta=0,dimension=1,period=0.5"),
    "distances on a line": partial(_wasserstein_1d, 500, 1000),
    "exact barycenter on a line": partial(_line_barycenter, 20, 10_000),
    "small kernel": partial(_solve_many, 2e-4, 100, 100),
    "small kernel, exact": partial(_solve_many, 0.0, 30, 200),
}
# Each of these calls takes `max_passes`.
BATCHES: dict[str, Workload] = {
    "distances, on a shared kernel": partial(_distances, 0.01, 1.0),
    "distances, on their own pixels": partial(_distances, 1e-3, 0.2),
    "distances, unbalanced": partial(_distances, 1e-3, 0.2, rho=0.1),
    "distances, exact": partial(_distances, 0.0, 0.2),
    "divergence, 256 in 64-D": partial(_divergence, 256, 64),
    "divergence, 1,000 in 3-D": partial(_divergence, 1000, 3),
}
CALLS: dict[str, Workload] = {
    "Python around a Sinkhorn step": Passes("clouds:size=8,eta=1e-4", "sinkhorn", 500),
    "Python around an IBP step": Passes("gaussians:size=8,eta=1e-4", "ibp", 500),
    "Python around a small solve": partial(_solving, "clouds:size=8,eta=0.02", times=300),
    "solve, on a line": partial(_solving, "clouds:size=1000,eta=0,dimension=1", times=200),
    "solve_many": partial(_solve_many, 0.02, 1000, 30),
    "auto, on small images": partial(_solving, "shapes:size=16", times=5),
    "auto, on images": partial(_solving, "shapes:size=96,eta=5e-4"),
    "auto, on a matrix": partial(
        _solving, "squares:size=32,dense=true,eta=3e-4,metric=sqeuclidean"
    ),
    "auto, on clouds": partial(_solving, "clouds:size=10000,eta=2e-3"),
    "auto, on models": partial(_solving, "clouds:size=3000,eta=3e-3,dimension=20"),
    "auto, on unequal masses": partial(_solving, "unequal-shapes:size=64,eta=5e-4"),
    "auto, on a partial barycenter": partial(_solving, "partial-shapes:size=64,eta=5e-4"),
    "auto, on a surface": partial(_on_a_surface, 2500),
    "auto, on a function": partial(_on_a_function, 1200),
    "auto, on a function in blocks": partial(_on_a_function, 700, max_memory="3MB"),
    "a barycenter's gradient": partial(_barycenter_gradient, 96),
    "small barycenters with gradients": partial(_barycenter_layer, 20),
    "stating small matrices": partial(_stating_matrices, 30, 500),
    "stating a large matrix": partial(_stating_matrices, 1000, 10),
    "stating clouds": partial(_stating_clouds, 1000, 500),
    "stating a barycenter": partial(_stating_images, 64, 100),
    "import bench_ot": _importing,
}
TIMED = KERNELS | BATCHES | CALLS

_large = partial(partial, _solving, tol=1e-4)
MEMORY: dict[str, Workload] = {
    "images": _large("shapes:size=256,eta=2e-4"),
    "volumes": _large("volumes:size=40,eta=2e-3"),
    "clouds in 2-D": _large("clouds:size=100000,eta=2e-3"),
    "clouds in 10-D": _large("clouds:size=5000,eta=1e-2,dimension=10"),
    "clouds in 30-D": _large("clouds:size=8000,eta=1e-2,dimension=30"),
    "a surface": _large("sphere-bumps:size=8000,eta=0.01"),
    "a matrix": _large("random-costs:size=3000,eta=0.02"),
    "a function": partial(_on_a_function, 4000, max_memory="64MB"),
    "samples": _large("samples:size=50000"),
    "exact transport": _large("squares:size=192,eta=0,metric=sqeuclidean", "exact"),
    "solve_many": partial(_solve_many, 0.02, 5000, 30),
}
if FULL:
    MEMORY["large images"] = _large("shapes:size=512,eta=1e-4")
    MEMORY["large volumes"] = _large("volumes:size=64,eta=1e-3")
