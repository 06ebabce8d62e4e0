"""`exact` against GridOT, POT and `lp`. Each pair of runs must agree on the optimum."""

import functools
import math
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._data import dotmark
from bench_ot._support import host
from bench_ot._support.arrays import Floats
from benchmarks.scripts.timing import figure, geometric_mean, in_own_process, markdown

TURNS, TURN_SECONDS = 9, 2.0
SEEDS = 5
MANY_PIVOTS = 2**40

Contestant = Callable[[], tuple[float, float]]
"""Gives its seconds and the optimum."""


class Race(NamedTuple):
    ours: float
    theirs: float


def timed(call: Callable[[], float]) -> Contestant:
    def contestant() -> tuple[float, float]:
        started = time.perf_counter()
        value = call()
        return time.perf_counter() - started, value

    return contestant


def solving(make: Callable[[], Any], solver: str = "auto") -> Contestant:
    def cost() -> float:
        result = bo.solve(make(), solver, threads=1)
        if not result.converged:
            raise RuntimeError(f"{solver} did not converge: {result}")
        return result.transport_cost

    return timed(cost)


def race(ours: Contestant, theirs: Contestant) -> Race:
    """In turns, and the best of each."""
    turns: list[Race] = []
    while len(turns) < TURNS and np.sum(turns) < TURN_SECONDS:
        (own, value), (other, expected) = ours(), theirs()
        if not math.isclose(value, expected, rel_tol=1e-9):
            raise RuntimeError(f"the optima differ: {value} and {expected}")
        turns.append(Race(own, other))
    return Race(*np.min(turns, axis=0))


def build_gridot(folder: Path) -> Path:
    headers = Path(os.environ.get("BENCH_OT_GRIDOT", "")) / "include"
    if not (headers / "ulmon").is_dir():
        raise SystemExit("name GridOT's folder, which holds include/ulmon, with BENCH_OT_GRIDOT")
    source, program = Path(__file__).with_name("gridot_runner.cpp"), folder / "gridot"
    flags = ["-O3", "-DNDEBUG", "-march=native", "-std=c++17", "-w", f"-I{headers}"]
    subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", program], check=True)
    return program


def gridot(program: Path, a: Floats, b: Floats) -> tuple[float, float]:
    pixels = np.rint([a, -b]).astype(np.int64).tobytes()
    run = subprocess.run([program, str(len(a))], input=pixels, capture_output=True, check=True)
    seconds, total = map(float, run.stdout.split())
    return seconds, total / a.sum()


def image_pairs(side: int) -> Iterator[tuple[str, Floats, Floats]]:
    """The classes that have this side. GridOT needs mass everywhere, so each pixel gains 1."""
    for group in dotmark.classes():
        if len(paths := sorted((dotmark.locate() / group).glob(f"data{side}_*.csv"))) >= 2:
            yield group, *(np.loadtxt(path, delimiter=",") + 1 for path in paths[:2])


def on_images(a: Floats, b: Floats, metric: str = "sqeuclidean") -> Contestant:
    return solving(lambda: bo.Transport(a, b, bo.Grid(a.shape, metric, 1), eta=0))


def emd2(a: Floats, b: Floats, cost: Callable[[], Floats]) -> Contestant:
    import ot

    a, b = a.ravel() / a.sum(), b.ravel() / b.sum()
    return timed(lambda: ot.emd2(a, b, cost(), numItermax=MANY_PIVOTS))


def weighted_clouds(dimension: int) -> tuple[Floats, ...]:
    rng = np.random.default_rng(dimension)
    return *rng.dirichlet(np.ones(10_000), 2), *rng.random((2, 10_000, dimension))


def on_clouds(a: Floats, b: Floats, x: Floats, y: Floats) -> Contestant:
    return solving(lambda: bo.Transport(a, b, bo.PointCloud(x, y), eta=0))


def on_six_images(group: str, side: int, solver: str = "auto") -> Contestant:
    images = dotmark.images(group, side, 6, 0)
    return solving(lambda: bo.Barycenter(images, bo.Grid((side, side)), eta=0), solver)


def alone(make: Callable[..., Contestant], *arguments: Any) -> float:
    with host.blas_threads(1):
        return make(*arguments)()[0]


def row(problem: str, peer: str, races: dict[str, Race], peak: float = 0.0) -> list[str]:
    ratios = {name: each.theirs / each.ours for name, each in races.items()}
    worst = min(ratios, key=ratios.__getitem__)
    beside = f" ({figure(ratios[worst])}, {worst})" * (len(races) > 1)
    ours = geometric_mean(each.ours for each in races.values())
    cells = [problem, figure(1e3 * ours), peer, figure(geometric_mean(ratios.values())) + beside]
    print(*cells, sep=" | ", flush=True)
    return [*cells, f"{peak / 1e6:.0f}" if peak else ""]


def _image_rows(program: Path) -> Iterator[list[str]]:
    for side in (64, 128, 256):
        races = {
            group: race(on_images(a, b), functools.partial(gridot, program, a, b))
            for group, a, b in image_pairs(side)
        }
        yield row(f"images, side {side}, {len(races)} classes", "GridOT", races)
    runs = {group: in_own_process(alone, on_images, a, b) for group, a, b in image_pairs(512)}
    races = {group: Race(seconds, races[group].theirs) for group, (seconds, _) in runs.items()}
    peak = max(peak for _, peak in runs.values())
    yield row(f"images, side 512, {len(races)} classes", "GridOT at side 256", races, peak)
    pixels = np.indices((64, 64)).reshape(2, -1).T
    steps = cdist(pixels, pixels, "cityblock")
    races = {
        group: race(on_images(a, b, "cityblock"), emd2(a, b, lambda: steps))
        for group, a, b in image_pairs(64)
    }
    yield row("images, side 64, cityblock", "POT", races)


def _cloud_rows() -> Iterator[list[str]]:
    import ot

    for dimension in (2, 50):
        a, b, x, y = clouds = weighted_clouds(dimension)
        races = {"": race(on_clouds(*clouds), emd2(a, b, functools.partial(ot.dist, x, y)))}
        _, peak = in_own_process(alone, on_clouds, *clouds)
        yield row(f"weighted clouds of 10,000, {dimension}-D", "POT", races, peak)
    even, (x, y) = np.ones(10**6), np.random.default_rng(0).normal(size=(2, 10**6))
    races = {"": race(on_clouds(even, even, x, y), timed(lambda: ot.emd2_1d(x, y)))}
    yield row("a million samples on a line", "POT's `emd2_1d`", races)


def _on_matrix(size: int, seed: int, is_weighted: bool, make: Callable[..., Floats]) -> Race:
    rng = np.random.default_rng(seed)
    a, b = rng.dirichlet(np.ones(size), 2) if is_weighted else np.full((2, size), 1 / size)
    cost = make(rng, size)
    return race(solving(lambda: bo.Transport(a, b, cost, eta=0)), emd2(a, b, lambda: cost))


MATRICES: dict[str, Callable[..., Floats]] = {
    "random": lambda rng, n: rng.random((n, n)),
    "within a square": lambda rng, n: cdist(*rng.random((2, n, 2)), "sqeuclidean"),
    "square to Gaussian": lambda rng, n: cdist(
        rng.random((n, 2)), rng.normal(size=(n, 2)), "sqeuclidean"
    ),
}


def _matrix_rows() -> Iterator[list[str]]:
    for size in (256, 1000):
        for name, make in MATRICES.items():
            races = {}
            for masses, is_weighted in [("equal masses", False), ("weighted", True)]:
                runs = [_on_matrix(size, seed, is_weighted, make) for seed in range(SEEDS)]
                races[masses] = Race(*map(geometric_mean, zip(*runs, strict=True)))
            yield row(f"dense {size:,} x {size:,}, {name}", "POT", races)


def _barycenter_rows() -> Iterator[list[str]]:
    races = {
        group: race(on_six_images(group, 16), on_six_images(group, 16, "lp"))
        for group in dotmark.classes()
    }
    yield row("barycenter of six images, side 16", "`lp`", races)
    seconds, peak = in_own_process(alone, on_six_images, "ClassicImages", 64)
    yield ["the same, side 64, ClassicImages", figure(1e3 * seconds), "", "", f"{peak / 1e6:.0f}"]


def against_specialists() -> str:
    with tempfile.TemporaryDirectory() as folder:
        rows = list(_image_rows(build_gridot(Path(folder))))
    rows += [*_cloud_rows(), *_matrix_rows(), *_barycenter_rows()]
    return markdown(["problem", "ours, ms", "peer", "times as fast", "our peak memory, MB"], rows)
