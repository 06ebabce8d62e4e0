"""The table of distances and barycenters on a line."""

from functools import partial
from typing import NamedTuple

import numpy as np

import bench_ot as bo
from bench_ot._support.arrays import Floats
from benchmarks.clock import Call
from benchmarks.installed import converged
from benchmarks.speed.inputs import each, one
from benchmarks.speed.rows import Row, Run
from benchmarks.workloads import spectra

DRAWS = {
    "uniform": lambda rng, shape: rng.random(shape),
    "Gaussian": lambda rng, shape: rng.normal(rng.random(), 0.1, shape),
    "clustered": lambda rng, shape: rng.normal(rng.choice(rng.random(8), shape), 0.005),
}


class Samples(NamedTuple):
    x: Floats
    y: Floats
    a: Floats | None
    b: Floats | None
    p: float
    period: float | None


def samples(
    kind: str, shape: tuple[int, ...], is_weighted: bool, p: float, period: float | None = None
) -> Samples:
    rng = np.random.default_rng(0)
    x, y = (DRAWS[kind](rng, shape) for _ in range(2))
    a, b = rng.dirichlet(np.ones(shape[-1]), (2, *shape[:-1])) if is_weighted else (None, None)
    return Samples(*((x % period, y % period) if period else (x, y)), a, b, p, period)


def _wasserstein_1d(case: Samples) -> Call:
    distance = partial(bo.wasserstein_1d, *case[:4], p=case.p, period=case.period)
    return lambda: Run(optimum=float(np.sum(distance() ** case.p)))


def _solve(case: Samples) -> Call:
    def call() -> Run:
        cost = bo.PointCloud(case.x, case.y, "euclidean", power=case.p, period=case.period)
        result = bo.solve(bo.Transport(case.a, case.b, cost, eta=0), threads=1)
        return Run(optimum=converged(result).transport_cost)

    return call


def _scipy(case: Samples) -> Call:
    from scipy import stats

    return lambda: Run(optimum=float(stats.wasserstein_distance(*case[:4])))


def _pot(case: Samples) -> Call | dict[str, Call]:
    """It has two functions for one pair, and takes a batch in either order of memory."""
    import ot

    def call(function: Call, *given: Floats | None, **options: object) -> Run:
        return Run(optimum=float(np.sum(function(*given, **options))))

    if case.period:  # at its default precision, so its optimum is not compared
        return lambda: ot.binary_search_circle(*case[:4], p=case.p)
    if case.x.ndim == 1:
        return {
            "`wasserstein_1d`": partial(call, ot.wasserstein_1d, *case[:4], p=case.p),
            "`emd2_1d`": partial(call, ot.emd2_1d, *case[:4], metric="minkowski", p=case.p),
        }
    laid_out = {
        name: [x if x is None else np.asarray(x.T, order=order) for x in case[:4]]
        for name, order in [("C order", "C"), ("Fortran order", "F")]
    }
    return {name: partial(call, ot.wasserstein_1d, *x, p=case.p) for name, x in laid_out.items()}


def _barycenter(measures: Floats) -> Call:
    def call() -> Floats:
        problem = bo.Barycenter(measures, bo.Grid(measures.shape[1]), eta=0)
        return converged(bo.solve(problem, threads=1)).barycenter

    return call


def quantile_mean(measures: Floats) -> Floats:
    """For equal weights on a grid. At each level, one input's quantile rises by one bin."""
    m, below = len(measures), measures.cumsum(axis=1)
    levels = np.sort((below[:, :-1] / below[:, -1:]).ravel())
    return np.diff(levels[(m - 1) // 2 :: m], prepend=0.0, append=1.0)


BOTH = {"`wasserstein_1d`": _wasserstein_1d, "`solve`": _solve}
WEIGHTS = {False: "", True: ", weighted"}
ROWS = [
    *(
        Row(
            f"1,000 samples{label}",
            each(samples, list(DRAWS), (1000,), is_weighted, 1),
            BOTH,
            {"SciPy": _scipy, "POT": _pot},
        )
        for is_weighted, label in WEIGHTS.items()
    ),
    *(
        Row(
            f"2,000 pairs of those{label}, p = 2",
            one(samples, "Gaussian", (2000, 1000), is_weighted, 2),
            {"`wasserstein_1d`": _wasserstein_1d},
            {"POT": _pot},
        )
        for is_weighted, label in WEIGHTS.items()
    ),
    Row(
        "100,000 on a circle, p = 3",
        each(samples, list(DRAWS), (100_000,), False, 3, 1.0),
        BOTH,
        {"POT": _pot},
    ),
    Row(
        "barycenter of ten spectra of 1,000 bins",
        one(spectra, 10, 1000),
        {"`solve`": _barycenter},
        {"NumPy": lambda measures: partial(quantile_mean, measures)},
    ),
]
