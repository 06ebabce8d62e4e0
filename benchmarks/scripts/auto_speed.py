"""What `auto`'s parts buy, what it costs on easy problems, and how it does on large ones."""

import time
from typing import Any

import numpy as np

import bench_ot as bo
from bench_ot._data import synthetic
from bench_ot._solvers import registry
from benchmarks.scripts.kernel_speed import new_task
from benchmarks.scripts.peer_speed import TOL, clouds
from benchmarks.scripts.timing import (
    best_seconds,
    figure,
    geometric_mean,
    in_own_process,
    markdown,
    thread_gains,
)

EASY_FAMILIES = [
    *(f"gaussians:size={size}" for size in (5, 100, 1000)),
    *("random-gaussians", "shapes:size=8", "shapes", "shapes:size=16,dense=true", "volumes:size=8"),
    *("squares:size=4", "squares", "squares:dense=true", "squares:metric=sqeuclidean"),
    *("clouds:size=10", "clouds:size=100", "clouds", "clouds:dimension=10"),
    *(f"random-costs:size={size}" for size in (3, 30, 300, 1000)),
    *("random-costs:size=30,inputs=4", "random-costs:size=300,inputs=4"),
]


def plain_solver(problem: Any) -> str:
    return "sinkhorn" if isinstance(problem, bo.Transport) else "ibp"


def parts() -> str:
    families = ["dotmark:size=64,eta=5e-4", "dotmark-pair:eta=1e-4,metric=sqeuclidean,dense=true"]
    names, rows = ["eta-scaling", "anderson", "coarse", "newton", "auto"], []
    for family in families:
        problem = bo.make_problem(family)
        solvers = [plain_solver(problem), *names]
        runs = bo.compare(problem, solvers, tol=TOL, max_passes=50_000, threads=1).results
        cells = [
            f"{figure(r.passes)} ({figure(1e3 * r.seconds)})" if r.converged else r.status
            for r in runs
        ]
        rows.append([f"`{family}`", *cells])
    return markdown(["passes (ms)", "plain", *(f"`{name}`" for name in names)], rows)


def epochs_to_target(problem: Any, steps: str, seed: int) -> int:
    solver = registry.resolve(f"pdasgd-bc:steps={steps}")
    run = solver.start(new_task(problem), np.random.default_rng(seed))
    return next(epoch for epoch, iterate in enumerate(run) if iterate.estimate <= TOL)


def pdasgd_steps() -> str:
    problem, rows = bo.make_problem("dotmark", size=32, eta=2e-3), []
    for steps in ("tuned", "tuned,batch=1", "practised"):
        figures = []
        for seed in range(3):
            run = bo.solve(problem, f"pdasgd-bc:steps={steps}", tol=TOL, seed=seed, threads=1)
            figures.append([epochs_to_target(problem, steps, seed), run.passes, run.seconds])
        rows.append([f"`{steps}`", *map(figure, np.median(figures, axis=0))])
    return markdown(["steps", "epochs", "passes", "seconds"], rows)


def overhead() -> str:
    ratios = {}
    for family in EASY_FAMILIES:
        for eta in (1, 0.1, 0.03, 0.01, 3e-3, 1e-3):
            problem = bo.make_problem(family, eta=eta)
            auto, plain = (
                best_seconds(lambda p=problem, s=s: bo.solve(p, s, tol=TOL, threads=1), 9, 0.2)
                for s in ("auto", plain_solver(problem))
            )
            ratios[f"`{family}` at eta {eta:g}"] = auto / plain, auto
    worst = sorted(ratios.items(), key=lambda item: -item[1][0])[:3]
    above = sum(ratio > 1.5 for ratio, _ in ratios.values())
    mean = geometric_mean(ratio for ratio, _ in ratios.values())
    return (
        f"Over {len(ratios)} problems, `auto` takes {figure(mean)} of the plain solver's time "
        f"(geometric mean), and more than 1.5 times it on {above}. The worst:\n\n"
    ) + markdown(
        ["problem", "`auto` over plain", "`auto`, ms"],
        [[name, figure(ratio), figure(1e3 * seconds)] for name, (ratio, seconds) in worst],
    )


def photographs() -> Any:
    from skimage import data

    pictures = [data.camera(), data.brick(), data.grass(), data.gravel()]
    return bo.Barycenter(pictures, bo.Grid((512, 512)), eta=1e-4)


LARGE = {
    "four photographs, 512 x 512, eta 1e-4": photographs,
    "four shapes, 512 x 512, eta 1e-4": lambda: synthetic.shapes(512, 1e-4),
    "three volumes, 64 x 64 x 64, eta 1e-3": lambda: synthetic.volumes(64, 1e-3),
    "clouds of 1,000,000, 2-D, 1e-3 of the range": lambda: clouds(1_000_000, 2),
    "clouds of 100,000, 2-D, 1e-4": lambda: clouds(100_000, 2, 1e-4),
    "clouds of 200,000, 3-D, 1e-3": lambda: clouds(200_000, 3),
    "clouds of 10,000, 50-D, 1e-3": lambda: clouds(10_000, 50),
}


def timed_solve(problem: Any, threads: int) -> tuple[float, float]:
    started, result = time.perf_counter(), bo.solve(problem, tol=TOL, threads=threads)
    if not result.converged:
        raise RuntimeError(f"auto did not solve {problem}")
    return time.perf_counter() - started, result.passes


def measure_large(name: str) -> tuple[float, float]:
    return min(timed_solve(LARGE[name](), 2) for _ in range(3))


def gain_on(name: str) -> str:
    problem = LARGE[name]()
    turns = 3 if timed_solve(problem, 2)[0] > 5 else 7
    return thread_gains(lambda threads: timed_solve(problem, threads)[0], turns)


def large() -> str:
    rows = []
    for name in LARGE:
        (seconds, passes), peak = in_own_process(measure_large, name)
        gain = in_own_process(gain_on, name)[0]
        rows.append([name, figure(passes), figure(seconds), gain, round(peak / 1e6)])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["problem", "passes", "seconds, two threads", "gain over one", "peak memory, MB"]
    return markdown(header, rows)
