"""The kernels against NumPy, POT and the machine's own limits."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

import bench_ot as bo
from bench_ot._data import synthetic
from bench_ot._geometry.meter import Meter
from bench_ot._kernels import algebra
from bench_ot._kernels.epoch import Epoch
from bench_ot._problems.problem import formulation_of
from bench_ot._solvers import registry
from bench_ot._solvers.core.task import Task
from benchmarks.scripts import numpy_loops
from benchmarks.scripts.timing import best_seconds, figure, markdown

ETA = 1e-2  # large enough that NumPy's plain kernel is valid, and that ours skips little


def images(inputs: int, side: int) -> Any:
    return np.random.default_rng(0).uniform(0.1, 1, (inputs, side, side))


def dense_barycenter(inputs: int, eta: float = ETA) -> Any:
    cost = synthetic.as_matrix(bo.Grid((32, 32)))
    return bo.Barycenter(images(inputs, 32).reshape(inputs, -1), cost, eta=eta)


def new_task(problem: Any, store: bool = True) -> Task:
    return Task(problem, problem.eta, Meter(), 1, store=store)


def step_seconds(problem: Any, solver: str, steps: int) -> float:
    """One step of a run that is under way."""
    run = registry.resolve(solver).start(new_task(problem), np.random.default_rng(0))
    next(run)
    return best_seconds(lambda: next(itertools.islice(run, steps - 1, None)), 9) / steps


def inner_step_seconds(inputs: int) -> float:
    task = new_task(dense_barycenter(inputs))
    point, kernel = task.sweep(task.v0), Epoch(task.rows, task.weights, task.v0, ETA)
    draws = task.draw(np.random.default_rng(0), 20_000)
    arguments = point.v, point.row_lse, task.gradient(point), np.ones(task.k), (0.1, 0.5, 0.1)
    return best_seconds(lambda: kernel.run(*arguments, draws, -1, lambda: None), 15) / len(draws)


def against_numpy_and_pot() -> str:
    dense, rows = dense_barycenter(6), []
    task, cost = new_task(dense), dense.cost.block(0, 1024)

    def compare(what: str, ours: float, theirs: float) -> None:
        rows.append([what, figure(1e3 * ours), figure(1e3 * theirs), figure(theirs / ours)])

    plain = numpy_loops.PlainPdasgd(
        np.broadcast_to(cost, (6, *cost.shape)), task.mu, task.weights, ETA
    )
    draws = task.draw(np.random.default_rng(0), task.components)
    epoch = step_seconds(dense, "pdasgd-bc:steps=practised", 1)
    theirs = best_seconds(lambda: plain.epoch(4, draws), 3)
    compare("PDASGD-BC epoch, m = 6, n = 1024, dense; the plain NumPy loop", epoch, theirs)
    many, few = inner_step_seconds(48), inner_step_seconds(3)
    compare("its inner step at m = 48; the same at m = 3", many, few)

    kernel = np.exp(-cost / ETA)
    theirs = best_seconds(lambda: numpy_loops.ibp(lambda x: x @ kernel, task.mu, task.weights, 50))
    compare("IBP iteration, same problem; NumPy", step_seconds(dense, "ibp", 50), theirs / 50)

    grid = bo.Barycenter(images(6, 64), bo.Grid((64, 64)), eta=ETA)
    mu, axis = np.array(grid.measures), np.exp(-synthetic.as_matrix(bo.Grid(64)) / ETA)
    ours = step_seconds(grid, "ibp", 100)

    def blur(x: Any) -> Any:
        return axis @ (x.reshape(-1, 64) @ axis).reshape(x.shape)

    theirs = best_seconds(lambda: numpy_loops.ibp(blur, mu, grid.weights, 100), 9) / 100
    compare("IBP iteration, six 64 x 64 images; NumPy", ours, theirs)
    import ot

    convolve = ot.bregman.convolutional_barycenter2d
    theirs = best_seconds(lambda: convolve(mu, ETA, numItermax=100, stopThr=0, warn=False)) / 100
    compare("the same; POT", ours, theirs)

    pair = bo.make_problem("squares", size=32, dense=True)
    for name, repeats in [("sinkhorn", 5), ("greenkhorn", 1)]:
        options = {"tol": 1e-4, "threads": 1, "max_seconds": 20}
        ours = [bo.solve(pair, name, **options) for _ in range(5)]
        pot = bo.compare(pair, [f"pot:method={name}"], seeds=repeats, **options).results
        if not all(run.converged for run in [*ours, *pot]):
            raise RuntimeError(f"{name} or POT's did not converge")
        what = f"`{name}` to residual 1e-4, n = 1024, dense; POT's"
        compare(what, *(min(run.seconds for run in runs) for runs in (ours, pot)))
    return markdown(["ours; the yardstick", "ours, ms", "yardstick, ms", "speed-up"], rows)


def machine_limits() -> tuple[float, float, Callable[[int], float]]:
    """Seconds for one multiply-add in BLAS, for one vector exp, and to read one double."""
    square = np.random.default_rng(0).random((768, 768))
    multiply_add = best_seconds(lambda: square @ square, 9) / 768**3
    exponents = -square[:8].reshape(1, -1).copy()
    # The results are not kept: fresh memory would take longer than the exps.
    exp = best_seconds(lambda: all(algebra.exp_rows(exponents, -700) for _ in range(200)), 9)

    def read(entries: int) -> float:
        matrix, vector = np.ones((entries // 1024, 1024)), np.ones(1024)
        return best_seconds(lambda: matrix @ vector, 15) / entries

    return multiply_add, exp / (200 * exponents.size), read


def sweep_seconds(problem: Any, store: bool = True) -> float:
    """At the solution, where most of a run's sweeps take place."""
    task = new_task(problem, store)
    solution = bo.solve(problem, tol=1e-3, threads=1).potentials.reshape(task.m, -1)
    v = np.ascontiguousarray(solution[:, formulation_of(problem).reduced.columns]) / problem.eta
    return best_seconds(lambda: task.operator.sweep(v, task.mu, task.log_mu, task.eta), 15)


def against_limits() -> str:
    multiply_add, exp, read = machine_limits()
    rows = []

    def row(
        what: str, problem: Any, entries: float, limit: float, kind: str, store: bool = True
    ) -> None:
        ours = sweep_seconds(problem, store) / entries
        rows.append([what, figure(1e9 * ours), figure(1e9 * limit), kind, figure(ours / limit)])

    def pair(side: int, eta: float) -> Any:
        return bo.make_problem("squares", size=side, eta=eta, metric="sqeuclidean", dense=True)

    def on_grid(side: int, eta: float, metric: str = "sqeuclidean") -> Any:
        return bo.Barycenter(images(6, side), bo.Grid((side, side), metric), eta=eta)

    row("dense, n = 1024, eta 0.05", pair(32, 0.05), 1024**2, read(1024**2), "one read, in cache")
    row("dense, n = 4096, eta 0.05", pair(64, 0.05), 4096**2, read(4096**2), "one read, in memory")
    row("dense, n = 4096, eta 1e-4 (sparse)", pair(64, 1e-4), 4096**2, read(4096**2), "the same")
    row(
        "dense, n = 1024, six inputs",
        dense_barycenter(6),
        6 * 1024**2,
        2 * multiply_add,
        "2 multiply-adds",
    )
    for dimension, eta in [(4, 0.05), (50, 2e-3), (50, 2e-4)]:
        clouds = bo.make_problem("clouds", size=4000, eta=eta, dimension=dimension)
        what = f"cloud, n = 4000, {dimension}-D, eta {eta:g}, nothing stored"
        products = dimension if dimension > 10 else 2 * dimension + 1  # few take differences
        kind = f"1 exp, {products} multiply-adds"
        row(what, clouds, 4000**2, exp + products * multiply_add, kind, False)
    for side, eta in [(64, 1e-2), (64, 2e-3), (64, 5e-4), (512, 1e-4)]:
        what = f"grid, {side} x {side}, eta {eta:g}"
        row(what, on_grid(side, eta), 6 * 4 * side**3, multiply_add, "1 multiply-add")
    problem = on_grid(512, 1e-2, "cityblock")
    row(
        "cityblock grid, 512 x 512, eta 0.01",
        problem,
        6 * 512**2,
        4 * exp + 16 * read(2**24),
        "4 exps, 16 reads",
    )
    return markdown(["sweep", "ns an entry", "limit, ns", "the limit is", "times the limit"], rows)
