"""The assignment problem, from a matrix to its pairs, against SciPy and lapx."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._support.arrays import Floats, Indices
from benchmarks.clock import Call
from benchmarks.speed.inputs import MATRICES
from benchmarks.speed.rows import Row, Run

Make = Callable[[np.random.Generator, int], Floats]

SIZES = 128, 512, 2000
OLDER_UP_TO = 512  # beyond, lapx's C++ routines take many seconds on geometric costs
KINDS: dict[str, dict[str, Make]] = {
    "random": {"uniform": MATRICES["random"], "normal": lambda rng, n: rng.normal(size=(n, n))},
    "integers": {
        "below 10": lambda rng, n: rng.integers(10, size=(n, n)).astype(float),
        "below 1,000": lambda rng, n: rng.integers(1000, size=(n, n)).astype(float),
    },
    "geometric": {
        "within a square": MATRICES["within a square"],
        "square to Gaussian": MATRICES["square to Gaussian"],
        "distances in 10-D": lambda rng, n: cdist(*rng.normal(size=(2, n, 10))),
    },
}


def _timed(columns_of: Callable[[Floats], Indices], cost: Floats) -> Call:
    rows = np.arange(len(cost))
    return lambda: Run(optimum=cost[rows, columns_of(cost)].sum())


def _ours(cost: Floats) -> Indices:
    return bo.solve(bo.Transport(None, None, cost, eta=0), threads=1).matching()[1]


def _lapx(cost: Floats) -> dict[str, Call]:
    """Each of its routines that works in float64."""
    import lap

    routines = {"lapjvr": lap.lapjvr, "lapjvh": lap.lapjvh}
    if len(cost) <= OLDER_UP_TO:
        routines |= {"lapjvx": lap.lapjvx, "lapjvc": lap.lapjvc}
        routines["lapjvs"] = partial(lap.lapjvs, prefer_float32=False)
    return {
        name: _timed(lambda cost, routine=routine: routine(cost, return_cost=False)[1], cost)
        for name, routine in routines.items()
    }


def _matrix(make: Make, size: int) -> Floats:
    return make(np.random.default_rng(size), size)


ROWS = [
    Row(
        f"{size:,} x {size:,}, {kind}",
        {name: partial(_matrix, make, size) for name, make in cases.items()},
        {"": partial(_timed, _ours)},
        {"SciPy": partial(_timed, lambda cost: linear_sum_assignment(cost)[1]), "lapx": _lapx},
    )
    for kind, cases in KINDS.items()
    for size in SIZES
]
