"""Our side of the speed tables: each of the calls that a user makes."""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import bench_ot as bo
from bench_ot._geometry.cost import geometry_of
from bench_ot._problems.problem import formulation_of
from benchmarks.clock import Call
from benchmarks.installed import converged
from benchmarks.speed import differentiation
from benchmarks.speed.inputs import Digits, Divergence, Files, ImagePair, Stack
from benchmarks.speed.rows import TOL, Contestant, Run
from benchmarks.workloads import TIMED

GROWTH = 1.3  # of the last measure's total, where the masses are unequal
GRADIENT_ERROR = 1e-3


def stating(problem: Any) -> Callable[[], Any]:
    """States it again from its arrays, so that nothing is left from an earlier solve."""
    if isinstance(problem, ImagePair):
        return problem.problem
    cost, masses = geometry_of(problem.cost).arguments(), formulation_of(problem).arguments()
    return lambda: type(problem)(cost=type(problem.cost)(**cost), eta=problem.eta, **masses)


def solver(name: str = "auto", limit: float | None = None, **options: Any) -> Contestant:
    """Times the way from the arrays to the cost. "plain" is Sinkhorn's method or IBP."""
    options = {"tol": TOL, "threads": 1, "max_seconds": limit} | options

    def call(state: Callable[[], Any]) -> Run:
        problem = state()
        plain = "ibp" if formulation_of(problem).has_barycenter else "sinkhorn"
        with warnings.catch_warnings(action="ignore", category=bo.ConvergenceWarning):
            result = bo.solve(problem, plain if name == "plain" else name, **options)
        if result.status == "max_seconds":
            return Run(passes=result.passes, is_cut_short=True)
        cost = converged(result).transport_cost
        return Run(passes=result.passes, optimum=None if problem.eta else cost)

    return lambda case: partial(call, stating(case))


def unbalanced(problem: Any, share: float) -> Any:
    """With a heavier last measure, and rho at this share of the cost's range."""
    options = {"eta": problem.eta, "rho": share * np.ptp(problem.cost.range)}
    if isinstance(problem, bo.Transport):
        return bo.UnbalancedTransport(problem.a, GROWTH * problem.b, problem.cost, **options)
    *others, last = problem.measures
    return bo.UnbalancedBarycenter([*others, GROWTH * last], problem.cost, **options)


def partly(problem: Any, mass: float = 0.8) -> Any:
    if isinstance(problem, bo.Barycenter):
        return bo.PartialBarycenter(problem.measures, problem.cost, eta=problem.eta, mass=mass)
    return bo.PartialTransport(problem.a, problem.b, problem.cost, eta=problem.eta, mass=mass)


def on(change: Callable[[Any], Any], contestant: Contestant) -> Contestant:
    """On a problem that is made from the case."""
    return lambda case: contestant(change(case))


def two_at_once(contestant: Contestant) -> Contestant:
    """The time for each of two separate calls: what two cores can give at all."""

    def call(both: list[Call]) -> Run:
        with ThreadPoolExecutor(2) as pool:
            started = time.perf_counter()
            list(pool.map(lambda solve: solve(), both))
            return Run((time.perf_counter() - started) / 2)

    return lambda case: partial(call, [contestant(case), contestant(case)])


def _costs(results: Any, eta: float) -> Run:
    total = sum(result.transport_cost for result in results)
    return Run(optimum=None if eta else total)


def solve_many(stack: Stack, threads: int = 1, *, states: bool = False) -> Call:
    stated, options = stack.problems(), {"tol": TOL, "threads": threads, "progress": False}
    return lambda: _costs(
        bo.solve_many(stack.problems() if states else stated, **options), stack.eta
    )


def one_by_one(stack: Stack, name: str = "auto") -> Call:
    solve = partial(bo.solve, solver=name, tol=TOL, threads=1)
    return lambda: _costs(map(solve, stack.problems()), stack.eta)


def transport_loss(stack: Stack, threads: int = 1) -> Call:
    import torch

    from bench_ot.torch import transport_loss

    arrays = map(torch.tensor, (stack.costs, stack.a, stack.b))
    return partial(transport_loss, *arrays, eta=stack.eta, tol=TOL, threads=threads)


def distances(case: Digits, threads: int = 1) -> Call:
    options = {"eta": case.eta, "tol": TOL, "threads": threads, "progress": False}
    return partial(bo.distances, case.images, case.grid, **options)


def divergence(case: Divergence) -> Call:
    options = {"eta": case.eta, "tol": TOL, "threads": 1}
    return lambda: bo.divergence(None, None, bo.PointCloud(case.x, case.y), **options).value


def gradient_in_jax(case: Divergence, tol: float | None = None) -> Call:
    from bench_ot.jax import sinkhorn_divergence

    loss = partial(sinkhorn_divergence, eta=case.eta, tol=tol, threads=1)
    return differentiation.in_jax(loss, case)


def gradient_in_torch(case: Divergence, tol: float | None = None) -> Call:
    from bench_ot.torch import sinkhorn_divergence

    loss = partial(sinkhorn_divergence, eta=case.eta, tol=tol, threads=1)
    return differentiation.in_torch(loss, case)


def loosest_gradient_in_torch(case: Divergence) -> Call:
    calls = (gradient_in_torch(case, tol) for tol in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6))
    return next(call for call in calls if call().error <= GRADIENT_ERROR)


def barycentric_map(problem: Any) -> Call:
    """It solves afresh each time, since a result keeps what it has refined."""

    def call() -> Run:
        result, started = bo.solve(problem, tol=TOL, threads=1), time.perf_counter()
        result.barycentric_map()
        return Run(time.perf_counter() - started)

    return call


def one_pass(problem: Any) -> Call:
    result = bo.solve(problem, tol=TOL, threads=1)
    with warnings.catch_warnings(action="ignore", category=bo.ConvergenceWarning):
        g = result.potentials  # at a kink, any of them will do
    return partial(problem.cost.softmin, g, problem.eta)


def command(files: Files) -> Call:
    out = files.paths[0].with_name("out.png")
    words = [sys.executable, "-m", "bench_ot", "barycenter", *files.paths, "--out", out]
    return partial(subprocess.run, words, check=True, stdout=subprocess.DEVNULL)


def workload(name: str) -> Call:
    return TIMED[name]()
