"""PDASGD on its home ground, large samples on a small support, and where that ends."""

import statistics
import warnings
from functools import partial
from typing import Any

import numpy as np

import bench_ot as bo
from benchmarks.scripts.timing import figure, markdown, thread_gains

TOL, SEEDS, SIZE = 1e-5, (0, 1, 2), 100_000
CAP_SECONDS, THREAD_TURNS = 15, 9


def family(dimension: int, eta: float, size: int = SIZE) -> Any:
    return bo.make_problem("samples", size=size, dimension=dimension, eta=eta)


def gaussians(dimension: int, eta: float) -> Any:
    """Their tails leave many of the support's points with next to no mass."""
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(4, SIZE, dimension)) + rng.normal(size=(4, 1, dimension))
    clouds = [bo.PointCloud(x, y) for y in [rng.normal(size=(200, dimension))] for x in samples]
    problem = bo.Barycenter(np.ones((4, SIZE)), clouds, eta=1.0)
    return bo.Barycenter(problem.measures, problem.cost, eta=eta * np.ptp(problem.cost.range))


def transport(dimension: int, eta: float) -> Any:
    rng = np.random.default_rng(0)
    cost = bo.PointCloud(rng.random((2 * SIZE, dimension)) ** 2, rng.random((200, dimension)))
    masses = np.full(2 * SIZE, 0.5 / SIZE), np.full(200, 1 / 200)
    return bo.Transport(*masses, cost, eta=eta * np.ptp(cost.range))


CASES = {
    "`samples`, 2-D, 3e-4": lambda: family(2, 3e-4),
    "`samples`, 10-D, 1e-3": lambda: family(10, 1e-3),
    "Gaussians, 10-D, 1e-3": lambda: gaussians(10, 1e-3),
    "transport from 200,000, 2-D, 3e-4": lambda: transport(2, 3e-4),
    "`samples` of 10,000, 2-D, 3e-4": lambda: family(2, 3e-4, 10_000),
    "`samples` of 10,000, 10-D, 1e-4": lambda: family(10, 1e-4, 10_000),
}


def cell(runs: list[Any]) -> str:
    bound = "" if all(run.converged for run in runs) else "> "
    passes, seconds = (
        statistics.median(getattr(r, n) for r in runs) for n in ("passes", "seconds")
    )
    return f"{bound}{figure(passes)} ({bound}{figure(seconds)})"


def solved(problem: Any, solver: str, seed: int = 0, threads: int = 1) -> Any:
    return bo.solve(problem, solver, seed=seed, threads=threads, tol=TOL, max_seconds=CAP_SECONDS)


def seconds_of(problem: Any, solver: str, threads: int) -> float:
    return solved(problem, solver, threads=threads).seconds


def on_large_samples() -> str:
    rows = []
    for name, make in CASES.items():
        problem = make()
        is_transport = isinstance(problem, bo.Transport)
        ours, plain = ("pdasgd", "sinkhorn") if is_transport else ("pdasgd-bc", "ibp")
        solvers = [ours, "auto", "auto:sampling=off"]
        turns = [[solved(problem, solver, seed) for solver in solvers] for seed in SEEDS]
        own, *others = (cell(list(runs)) for runs in zip(*turns, strict=True))
        gains = thread_gains(partial(seconds_of, problem, ours), THREAD_TURNS)
        with warnings.catch_warnings(action="ignore", category=bo.ConvergenceWarning):
            rows.append([name, own, cell([solved(problem, plain)]), *others, gains])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["passes (seconds)", "PDASGD", "IBP or Sinkhorn", "`auto`", "`auto:sampling=off`"]
    return markdown([*header, "PDASGD's gain on two threads"], rows)
