"""Transport and divergences by POT, on each pair's own points."""

import numpy as np
import ot
from scipy.spatial.distance import cdist

from tests import oracles


def plan(a, b, cost, eta):
    a, b = np.ravel(a) / np.sum(a), np.ravel(b) / np.sum(b)
    if not eta:
        return ot.emd(a, b, np.ascontiguousarray(cost))
    kept, whole = np.ix_(a > 0, b > 0), np.zeros(cost.shape)
    own = cost[kept] - cost[kept].min()
    whole[kept] = ot.sinkhorn(a[a > 0], b[b > 0], own, eta, stopThr=1e-11, numItermax=100_000)
    return whole


def transport_cost(a, b, cost, eta):
    return oracles.objective(plan(a, b, cost, eta), cost, 0.0)


def objective(a, b, cost, eta):
    return oracles.objective(plan(a, b, cost, eta), cost, eta)


def _to_itself(a, cost, eta):
    """POT's iteration crawls here, and averaging its two scalings does not."""
    if not eta:
        return objective(a, a, cost, eta)
    a = np.ravel(a) / np.sum(a)
    cost, a = cost[np.ix_(a > 0, a > 0)], a[a > 0]
    kernel, scaling = np.exp(-cost / eta), np.sqrt(a)
    for _ in range(100):
        scaling = np.sqrt(scaling * a / (kernel @ scaling))
    assert np.abs(scaling * (kernel @ scaling) - a).sum() < 1e-12
    return oracles.objective(scaling[:, None] * kernel * scaling, cost, eta)


def divergence(a, b, cost, eta):
    selves = _to_itself(a, cost, eta) + _to_itself(b, cost, eta)
    return objective(a, b, cost, eta) - selves / 2


def cloud_divergence(x, y, a, b, eta, metric="sqeuclidean"):
    points = np.vstack([x, y])
    masses = np.r_[a, 0 * b], np.r_[0 * a, b]
    return divergence(*masses, cdist(points, points, metric), eta)


def histograms(rng, count, size, share=0.6):
    """With empty bins, and totals that differ."""
    rows = rng.random((count, size)) * (rng.random((count, size)) < share)
    rows[np.arange(count), rng.integers(size, size=count)] += 0.5
    return rows


def slope(function, at, direction, step=1e-5):
    return (function(at + step * direction) - function(at - step * direction)) / (2 * step)
