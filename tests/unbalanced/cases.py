"""One small cost of each form, with masses that have empty bins and different totals."""

import numpy as np
from scipy import sparse

import bench_ot as bo
from tests import oracles

N = 12
_RNG = np.random.default_rng(2)
X, Y = _RNG.random((2, N, 2))
_FORBIDDEN = np.where(_RNG.random((N, N)) + np.eye(N) > 0.5, _RNG.random((N, N)), np.inf)
_ALLOWED = np.nonzero(np.isfinite(_FORBIDDEN))
COSTS = {
    "grid": bo.Grid((3, 4)),
    "cityblock": bo.Grid((3, 4), "cityblock"),
    "cloud": bo.PointCloud(X, Y),
    "euclidean": bo.PointCloud(X, Y, "euclidean"),
    "matrix": _RNG.random((N, N)) - 0.2,
    "forbidden": _FORBIDDEN,
    "sparse": sparse.csr_array((_FORBIDDEN[_ALLOWED], _ALLOWED), shape=(N, N)),
}
A, B, C = _RNG.uniform(0.2, 1, (3, N)) * [[0.3], [0.5], [0.1]]
A[3] = B[7] = C[0] = 0.0


def matrix(form):
    cost = COSTS["forbidden" if form == "sparse" else form]
    return cost if isinstance(cost, np.ndarray) else oracles.matrix(cost)


def slope(function, at, index, step=1e-6):
    """By central differences, or from one side at an empty bin."""
    up, down = np.array(at), np.array(at)
    up[index] += step
    down[index] -= step * (at[index] != 0)
    return (function(up) - function(down)) / (up[index] - down[index])
