"""Large and many-dimensional clouds: alone, on two threads, and against their peers."""

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import bench_ot as bo
from bench_ot._data import mnist
from bench_ot._problems.problem import formulation_of
from bench_ot._support import host
from bench_ot._support.arrays import Floats
from benchmarks.scripts.kernel_speed import sweep_seconds
from benchmarks.scripts.timing import best_seconds, figure, in_own_process, markdown

TOL, POT_SECONDS, MOST_ITERATIONS = 1e-5, 40.0, 3000
KEOPS = Path(sys.prefix) / "keops"  # see the Makefile
Pair = tuple[Floats, Floats]


def gaussians(size: int, dimension: int) -> Pair:
    cost = bo.make_problem("clouds", size=size, dimension=dimension).cost
    return cost.x, cost.y


def cubes(size: int, dimension: int) -> Pair:
    x, y = np.random.default_rng(0).random((2, size, dimension))
    return x, y**2


def islands(size: int, dimension: int) -> Pair:
    rng = np.random.default_rng(0)
    centres = rng.random((6, dimension))
    x, y = rng.normal(centres[rng.integers(6, size=(2, size))], 0.03)
    return x, y


def heavy_tails(size: int, dimension: int) -> Pair:
    x, y = np.random.default_rng(0).standard_t(3, (2, size, dimension))
    return x, y + 1


def colours(size: int, dimension: int) -> Pair:
    from skimage import data

    pixels = (picture.reshape(-1, 3) / 255 for picture in (data.astronaut(), data.coffee()))
    x, y = (np.random.default_rng(0).choice(each, size)[:, :dimension] for each in pixels)
    return x, y


def digits(size: int, dimension: int) -> Pair:
    x, y = (mnist.digits(digit)[:size].reshape(size, dimension) / 255 for digit in (3, 8))
    return x, y


def eta_of(x: Floats, y: Floats, share: float) -> float:
    return share * float(np.ptp(bo.PointCloud(x, y).range))


def solved(x: Floats, y: Floats, eta: float, tol: float = TOL, threads: int = 1) -> Any:
    result = bo.solve(
        bo.Transport(None, None, bo.PointCloud(x, y), eta=eta), tol=tol, threads=threads
    )
    if not result.converged:
        raise RuntimeError(f"auto did not solve {result.problem}")
    return result


def _alone(make: Callable[[int, int], Pair], size: int, dimension: int, share: float) -> Any:
    x, y = make(size, dimension)
    eta, passes = eta_of(x, y, share), []
    seconds = best_seconds(lambda: passes.append(solved(x, y, eta).passes), 3, 8.0)
    return passes[0], seconds


def on_one_thread() -> str:
    makers, rows = [gaussians, cubes, islands, heavy_tails, colours], []
    for size, dimension, share in [
        (20_000, 2, 1e-3),
        (100_000, 2, 1e-3),
        (1_000_000, 2, 1e-3),
        (100_000, 2, 1e-4),
        (200_000, 3, 1e-3),
        (10_000, 50, 1e-3),
    ]:
        own = [make for make in makers if make is not colours or dimension <= 3]
        runs = [in_own_process(_alone, make, size, dimension, share) for make in own]
        cells = [f"{figure(seconds)} ({passes:.0f})" for (passes, seconds), _ in runs]
        cells += [""] * (len(makers) - len(own))
        rows.append(
            [f"{size:,}, {dimension}-D, {share:g}", *cells, round(max(x[1] for x in runs) / 1e6)]
        )
        print(*rows[-1], sep=" | ", flush=True)
    names = [make.__name__.replace("_", " ") for make in makers]
    return markdown(["seconds (passes)", *names, "most memory, MB"], rows)


def _pot_call(x: Floats, y: Floats, eta: float, method: str, levels: bool, steps: int) -> Floats:
    """POT's column potentials. Taking out the rows' and the columns' minima spares it underflow."""
    import ot

    cost, minima = ot.dist(x, y), 0.0
    if levels:
        cost -= cost.min(axis=1, keepdims=True)
        cost -= (minima := cost.min(axis=0))
    a, b = (np.full(len(each), 1 / len(each), x.dtype) for each in (x, y))
    options = {"method": method, "numItermax": steps, "stopThr": -1, "log": True, "warn": False}
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        log = ot.sinkhorn(a, b, cost, x.dtype.type(eta), **options)[1]
        if log["niter"] < steps - 1:  # it broke down, and gave its last finite values
            return np.full(len(y), np.nan)
        return eta * log.get("log_v", np.log(log["v"])).astype(float) + minima


def _pot_seconds(x: Floats, y: Floats, eta: float, tol: float, dtype: type) -> tuple[float, str]:
    """At its fastest setting that works, for as many iterations as our plain solver needs."""
    problem = bo.Transport(None, None, bo.PointCloud(x, y), eta=eta)
    with warnings.catch_warnings(action="ignore"):
        plain = bo.solve(problem, "sinkhorn", tol=tol, threads=1, max_passes=MOST_ITERATIONS)
    needed, found = round(plain.passes), []
    for method, levels in [("sinkhorn", False), ("sinkhorn", True), ("sinkhorn_log", False)]:
        call = partial(_pot_call, x.astype(dtype), y.astype(dtype), eta, method, levels)
        if method == "sinkhorn_log" and found:
            break
        steps, seconds, g = 0, 0.0, np.zeros(1)
        while steps < needed and seconds < POT_SECONDS and np.isfinite(g).all():
            growth = min(1.3 * POT_SECONDS / seconds, 30) if steps else 0
            steps = min(max(int(growth * steps), 10), needed)
            started, g = time.perf_counter(), call(steps)
            seconds = time.perf_counter() - started
        if not np.isfinite(g).all():
            continue
        marginal = problem.cost.sweep(g[None], problem.a[None], eta)[1][0]
        residual = np.abs(np.exp(marginal) - problem.b).sum()
        if steps < needed or not plain.converged:
            found += [(seconds, "≥ ")] * bool(residual < 1)  # or it has broken down
        elif residual < 2 * tol:
            found.append((min(seconds, best_seconds(partial(call, steps), 9, 5.0)), ""))
    return min(found)


def _against_pot(
    make: Callable[[int, int], Pair], size: int, dimension: int, share: float, tol: float
) -> list[str]:
    x, y = make(size, dimension)
    eta, dtype = eta_of(x, y, share), np.float32 if size > 1000 else np.float64
    theirs, bound = _pot_seconds(x, y, eta, tol, dtype)
    ours = best_seconds(partial(solved, x, y, eta, tol), 9, 6.0)
    what = f"{make.__name__}, {size:,}, {dimension}-D, {share:g}, to {tol:g}"
    return [what, figure(ours), f"POT, {dtype.__name__}", bound + figure(theirs / ours)]


def _against_multiscale(make: Callable[[int, int], Pair]) -> list[str]:
    """The Sinkhorn divergence, which is what GeomLoss gives by default: three solves of ours."""
    os.environ |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(KEOPS)}  # its builds run Python
    sys.path.append(str(KEOPS))
    import geomloss
    import torch

    torch.set_num_threads(1)
    x, y = make(100_000, 2)
    eta, values = eta_of(x, y, 1e-3), {}
    loss = geomloss.SamplesLoss("sinkhorn", p=2, blur=(eta / 2) ** 0.5, backend="multiscale")
    tensors = [torch.tensor(each, dtype=torch.float32) for each in (x, y)]
    loss(*(each[:2000] for each in tensors))  # compiles

    def divergence() -> float:
        across, *within = (solved(*pair, eta).objective for pair in [(x, y), (x, x), (y, y)])
        return across - sum(within) / 2

    with host.blas_threads(1):
        theirs = best_seconds(lambda: values.update(theirs=2 * float(loss(*tensors))), 2, 20.0)
        ours = best_seconds(lambda: values.update(ours=divergence()), 3, 20.0)
    error = abs(values["theirs"] / values["ours"] - 1)
    peer = f"GeomLoss multiscale, float32, {error:.1%} off"
    return [
        f"{make.__name__}, 100,000, 2-D, 0.001: the divergence",
        figure(ours),
        peer,
        figure(theirs / ours),
    ]


def _pot_descent(problem: Any, inner: int) -> Iterator[tuple[float, float]]:
    """Its seconds and its objective, every five of its 100 iterations, from our start."""
    import ot

    free, seconds = formulation_of(problem), 0.0
    support, options = free.support, {"numItermax": 5, "numInnerItermax": inner, "stopThr": -1}
    for _ in range(20):
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            support = ot.bregman.free_support_sinkhorn_barycenter(
                free.centred, free.measures, support, problem.eta, **options
            )
        seconds += time.perf_counter() - started
        if not np.isfinite(support).all():
            return
        runs = (solved(x, support + free.mean, problem.eta) for x in problem.clouds)
        yield seconds, np.mean([run.objective for run in runs])
        if seconds > POT_SECONDS:
            return


def _against_pots_free_support(dimension: int) -> list[str]:
    """To the best objective that POT reaches, at its best count of inner iterations."""
    options = {"size": 2000, "inputs": 5, "dimension": dimension, "support": 500}
    points = np.vstack(bo.make_problem("free-support", **options).clouds)
    problem = bo.make_problem("free-support", eta=eta_of(points, points, 1e-3), **options)
    reached = [point for inner in (30, 100, 300, 1000) for point in _pot_descent(problem, inner)]
    theirs, objective = min(reached, key=lambda point: point[1])
    for tol in np.geomspace(1e-2, 1e-6, 13):
        started, result = time.perf_counter(), bo.solve(problem, tol=tol, threads=1)
        ours = time.perf_counter() - started
        runs = (solved(x, result.support, problem.eta) for x in problem.clouds)
        if np.mean([run.objective for run in runs]) <= objective:
            break
    else:
        raise RuntimeError("POT found a better stationary point")
    whole = best_seconds(lambda: bo.solve(problem, tol=TOL, threads=1), 1)
    what = f"free support, five of 2,000 onto 500, {dimension}-D, 0.001"
    return [what, f"{figure(ours)} ({figure(whole)} to {TOL:g})", "POT", figure(theirs / ours)]


def against_peers() -> str:
    jobs = [
        *(partial(in_own_process, _against_multiscale, make) for make in (cubes, gaussians)),
        *(
            partial(_against_pot, make, 10_000, 50, *accuracy)
            for accuracy in [(1e-3, TOL), (1e-2, 1e-3)]
            for make in (cubes, gaussians)
        ),
        *(
            partial(_against_pot, make, 256, 784, share, TOL)
            for make in (digits, cubes)
            for share in (1e-1, 1e-2, 1e-3)
        ),
        *(partial(_against_pots_free_support, dimension) for dimension in (2, 10)),
    ]
    rows = []
    for job in jobs:
        rows.append(job()[0] if job.func is in_own_process else job())
        print(*rows[-1], sep=" | ", flush=True)
    return (
        markdown(["problem", "ours, s", "peer", "times as fast"], rows) + "\n\n" + _map_in_sweeps()
    )


def _map_in_sweeps() -> str:
    ratios = []
    for share in (1e-2, 1e-3):
        x, y = gaussians(5000, 50)
        result = solved(x, y, eta_of(x, y, share))
        ratios.append(best_seconds(result.barycentric_map) / sweep_seconds(result.problem, False))
    return (
        "In 50-D, `barycentric_map` takes as long as {} sweeps with nothing stored at 0.01 of the "
        "range, and {} at 0.001.".format(*map(figure, ratios))
    )
