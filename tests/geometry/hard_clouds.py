"""Seeded pairs of clouds, and potentials on them, that a fast sweep could get wrong."""

import numpy as np
from scipy.spatial.distance import cdist

from bench_ot._geometry.row_rules import PowerRule
from bench_ot._support.arrays import safe_log
from tests.oracles import logsumexp


def _plain(rng, size, dimension):
    return rng.random((size, dimension)) ** rng.choice([1, 3])


def _outliers(rng, size, dimension):
    points = rng.normal(0.5, 0.15, (size, dimension))
    strays = rng.choice(size, 6, replace=False)
    points[strays] += rng.normal(size=(6, dimension)) * [[1], [3], [10], [30], [100], [1000]]
    return points


def _clusters(rng, size, dimension):
    centres = np.arange(4)[:, None] * rng.choice([3, 40]) * np.cos(np.arange(dimension))
    return rng.normal(0, 0.08, (size, dimension)) + centres[rng.integers(4, size=size)]


def _duplicates(rng, size, dimension):
    return rng.choice(rng.random((rng.choice([1, 2, 40]), dimension)), size)


def _line(rng, size, dimension):
    return rng.random((size, 1)) * rng.choice([np.ones(dimension), np.eye(dimension)[0]]) + 0.3


def _offset(rng, size, dimension):
    return _plain(rng, size, dimension) + 1e7


def _apart(rng, size, dimension):
    return _plain(rng, size, dimension) * rng.choice([0.05, 1]) + rng.normal(0, 5, dimension)


def _heavy_tails(rng, size, dimension):
    return 0.1 * rng.standard_t(2, (size, dimension))


SHAPES = {
    make.__name__[1:]: make
    for make in (_plain, _outliers, _clusters, _duplicates, _line, _offset, _apart, _heavy_tails)
}


def potentials(rng, points, eta):
    """Divided by eta: flat, rough, steep, both, and with points that are switched off."""
    centred, rough = points - np.median(points, axis=0), rng.normal(size=len(points))
    slope = centred @ rng.normal(size=points.shape[1]) / eta
    yield np.zeros(len(points))
    yield rough * rng.choice([3, 300])
    yield slope + rough
    yield (np.square(centred).sum(axis=1) * rng.normal() + 0.1 * rough) / eta
    yield np.where(np.r_[False, rng.random(len(points) - 1) < 0.9], -np.inf, 0.2 * slope)


def tiny_masses(rng, size):
    masses = rng.random(size) ** rng.choice([1, 100]) * (rng.random(size) < 0.8)
    masses[0] += 0.1
    return masses / masses.sum()


def some_of(rng, points):
    """A few points, with the furthest among them: a plain sum for each of all is slow."""
    furthest = np.argsort(-np.abs(points - np.median(points, axis=0)).sum(axis=1))[:4]
    return np.r_[furthest, rng.choice(len(points), 24), len(points) - 1]


def assert_sums(ours, costs, v, beside=0.0):
    """`ours` is the log-sum-exp of v - costs to 1e-10, but for the terms' own rounding."""
    expected = logsumexp(v - costs, axis=1)
    sizes = np.where(v > -np.inf, costs + np.abs(v), 0.0)
    size = (np.exp(np.maximum(v - costs - expected[:, None], -700)) * sizes).sum(axis=1) + np.abs(
        beside
    )
    np.testing.assert_array_less(np.abs(ours - expected), 1e-10 + 1e-14 * size)


def check_sweeps(operator, x, y, eta, rng, metric="sqeuclidean"):
    rows, columns = some_of(rng, x), some_of(rng, y)
    forth, back = cdist(x[rows], y, metric) / eta, cdist(y[columns], x, metric) / eta
    for v, u in zip(potentials(rng, y, eta), potentials(rng, x, eta), strict=True):
        if np.isinf(v).any():
            assert_sums(operator.row_lse(v[None], eta)[0, rows], forth, v)
            _, (log_q,) = operator.sweep(
                np.zeros((1, len(y))), PowerRule.of_potentials(u[None]), eta
            )
            assert_sums(log_q[columns], back, u)
            continue
        mu = tiny_masses(rng, len(x))
        (row_lse,), (log_q,) = operator.sweep(
            v[None], PowerRule.of_masses(mu[None], safe_log(mu)[None]), eta
        )
        has_mass = mu[rows] > 0
        assert_sums(row_lse[rows][has_mass], forth[has_mass], v)
        u = safe_log(mu) - np.where(mu > 0, row_lse, 0.0)
        assert_sums((log_q - v)[columns], back, u, beside=v[columns])
        if rng.random() < 0.5:
            rule = PowerRule(safe_log(mu)[None], 0.01)
            # As a plain function it cannot be fused with the rows' sums.
            _, (log_q,) = operator.sweep(v[None], rule if len(x) % 2 else rule.__call__, eta)
            u += 0.01 * np.where(mu > 0, row_lse, 0.0)
            assert_sums((log_q - v)[columns], back, u, beside=v[columns])
