"""Costs beyond the plain names, each with its matrix from SciPy or from a textbook formula."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

import bench_ot as bo


def great_circle(x, y):
    """Vincenty's formula, in long double. It is accurate at every distance."""
    (p, s), (q, t) = x.astype(np.longdouble).T[:, :, None], y.astype(np.longdouble).T[:, None]
    east = np.cos(q) * np.sin(t - s)
    north = np.cos(p) * np.sin(q) - np.sin(p) * np.cos(q) * np.cos(t - s)
    along = np.sin(p) * np.sin(q) + np.cos(p) * np.cos(q) * np.cos(t - s)
    return np.arctan2(np.hypot(east, north), along).astype(float)


def on_torus(periods, order=2, power=1):
    """Tries the nearby copies of each point."""

    def matrix(x, y):
        steps = np.abs(x[:, None] - y[None])
        for axis, period in enumerate(np.broadcast_to(np.array(periods, float), x.shape[1])):
            if np.isfinite(period):
                copies = steps[..., axis, None] - period * np.arange(12)
                steps[..., axis] = np.abs(copies).min(axis=-1)
        return np.linalg.norm(steps, order, axis=-1) ** power

    return matrix


def uphill(x, y):
    """Asymmetric, and negative for some pairs."""
    return cdist(x, y, "sqeuclidean") + np.sin(3 * x[:, :1]) * y[:, 1]


def uphill_gradient(x, y, weights):
    in_x = 2 * (weights.sum(axis=1)[:, None] * x - weights @ y)
    in_y = 2 * (weights.sum(axis=0)[:, None] * y - weights.T @ x)
    in_x[:, 0] += 3 * np.cos(3 * x[:, 0]) * (weights @ y[:, 1])
    in_y[:, 1] += np.sin(3 * x[:, 0]) @ weights
    return in_x, in_y


def saturating(x, y):
    return np.log1p(cdist(x, y, "sqeuclidean"))


def saturating_gradient(x, y, weights):
    pulls = (2 * weights * np.exp(-saturating(x, y)))[..., None] * (x[:, None] - y[None])
    return pulls.sum(axis=1), -pulls.sum(axis=0)


uphill.gradient, saturating.gradient = uphill_gradient, saturating_gradient


class Case(NamedTuple):
    metric: str | Callable
    options: dict
    dimension: int
    matrix: Callable

    def points(self, count, seed):
        rng = np.random.default_rng(seed)
        if self.metric == "haversine":
            return rng.uniform(-1, 1, (count, 2)) * [np.pi / 2, np.pi]
        return rng.uniform(-1, 1, (count, self.dimension))

    def cloud(self, x, y=None):
        return bo.PointCloud(x, y, self.metric, **self.options)


def power_of(metric, power, dimension):
    return Case(metric, {"power": power}, dimension, lambda x, y: cdist(x, y, metric) ** power)


COMPILED = {
    "cube": power_of("euclidean", 3, 2),
    "odd power": power_of("euclidean", 1.37, 30),
    "root": power_of("cityblock", 0.5, 5),
    "chebyshev": power_of("chebyshev", 2, 3),
    "of squared": power_of("sqeuclidean", 0.85, 2),
    "of cosine": power_of("cosine", 1.5, 3),
    "convex line": power_of("euclidean", 2.6, 1),
    "concave line": power_of("euclidean", 0.6, 1),
    "haversine": Case("haversine", {}, 2, great_circle),
    "haversine^2": Case("haversine", {"power": 2}, 2, lambda x, y: great_circle(x, y) ** 2),
    "circle": Case("euclidean", {"period": 0.7}, 1, on_torus(0.7)),
    "torus": Case("sqeuclidean", {"period": 1}, 2, on_torus(1, 2, 2)),
    "cylinder": Case(
        "cityblock", {"period": [None, 1.3], "power": 1.2}, 2, on_torus([np.inf, 1.3], 1, 1.2)
    ),
    "wide torus": Case("chebyshev", {"period": 0.9}, 13, on_torus(0.9, np.inf)),
}
SYMMETRIC = COMPILED | {
    "function": Case(saturating, {}, 2, saturating),
    "function^p": Case(saturating, {"power": 1.5}, 2, lambda x, y: saturating(x, y) ** 1.5),
}
ALL = SYMMETRIC | {"asymmetric": Case(uphill, {}, 2, uphill)}
FEW = {name: ALL[name] for name in ("cube", "haversine", "cylinder", "function")}


def masses(count, seed, empty=0):
    weights = np.random.default_rng(seed).random(count) + 0.1
    weights[1 : 1 + empty] = 0
    return weights / weights.sum()
