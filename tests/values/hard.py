"""Pairs of measures on shared points, whose residual is small before their values are right."""

from typing import NamedTuple

import numpy as np

import bench_ot as bo
from tests.optima import LONG, Optimum


class Pair(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    points: np.ndarray
    eta: float
    grid: bo.Grid | None = None

    @property
    def cost(self):
        return self.grid or bo.PointCloud(self.points)

    @property
    def matrix(self):
        return squared(self.points, self.points)

    def problem(self):
        return bo.Transport(self.a, self.b, self.cost, eta=self.eta)

    def optimum(self):
        return Optimum(self.problem(), [self.matrix])


def squared(x, y):
    return np.square(LONG(x)[:, None] - y).sum(axis=2)


def pair(a, b, points, eta):
    a, b = a.ravel() / a.sum(), b.ravel() / b.sum()
    if not isinstance(points, tuple):
        return Pair(a, b, points.reshape(len(a), -1), eta)
    grid = bo.Grid(points)
    return Pair(a, b, np.indices(points).reshape(len(points), -1).T * grid.spacing, eta, grid)


def boxes(floor, side=24):
    a, b = np.full((2, side), floor)
    a[side // 8 : side // 3], b[side // 4 : side // 2] = 1, 1
    return pair(a, b, (side,), 4e-3)


def pairs():
    rng, x = np.random.default_rng(24), np.geomspace(1, 3e4, 30)
    even, cloud = rng.random(20) + 0.5, rng.normal(size=(20, 2))
    return {
        "power laws": pair(x**-2.0, x**-2.3, x, 2e4),
        "boxes on 1e-8": boxes(1e-8),
        "boxes on 1e-40": boxes(1e-40),
        "softmax images": pair(*np.exp(7 * rng.normal(size=(2, 30))), (5, 6), 0.02),
        "a light point far out": pair(
            np.r_[even, 1e-11], np.r_[even[::-1], 3e-11], np.r_[cloud, [[1e5, 0]]], 0.5
        ),
        "nearly equal": pair(even, even * (1 + 1e-3 * rng.normal(size=20)), cloud, 0.5),
        "a huge eta": pair(even, even[::-1], cloud, 1e6),
    }


PAIRS = pairs()
