"""PDASGD on its home ground, large samples on a small support, and where that ends."""

import statistics
from typing import Any

import numpy as np

import bench_ot as bo
from benchmarks.scripts.timing import figure, markdown

TOL, SEEDS, SIZE = 1e-5, (0, 1, 2), 100_000
CAP_SECONDS = 15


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


def on_large_samples() -> str:
    rows = []
    for name, make in CASES.items():
        problem = make()
        is_transport = isinstance(problem, bo.Transport)
        ours, plain = ("pdasgd", "sinkhorn") if is_transport else ("pdasgd-bc", "ibp")

        def run(solver: str, seed: int = 0, threads: int = 1, problem: Any = problem) -> Any:
            limits = {"tol": TOL, "max_seconds": CAP_SECONDS}
            return bo.solve(problem, solver, seed=seed, threads=threads, **limits)

        entries = [(ours, 1), (ours, 2), ("auto", 1), ("auto:sampling=off", 1)]
        turns = [[run(solver, seed, threads) for solver, threads in entries] for seed in SEEDS]
        one, two, *others = map(list, zip(*turns, strict=True))
        gain = statistics.median(a.seconds / b.seconds for a, b in zip(one, two, strict=True))
        rows.append([name, cell(one), figure(gain), cell([run(plain)]), *map(cell, others)])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["passes (seconds)", "PDASGD", "its gain on two threads", "IBP or Sinkhorn", "`auto`"]
    return markdown([*header, "`auto:sampling=off`"], rows)
