"""The search of a tree for each row's best pairs, against all of the pairs."""

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._geometry.cost import geometry_of
from tests.exact import checks

METRICS = [
    *((metric, 1) for metric in checks.METRICS),
    ("euclidean", 3),
    ("euclidean", 1.3),
    ("cityblock", 2),
    ("chebyshev", 1.5),
    ("cosine", 1),
]
POINTS = {
    "spread": lambda rng, *shape: rng.normal(size=shape),
    "ties": lambda rng, *shape: rng.integers(1, 7, shape).astype(float),
    "outliers": lambda rng, *shape: 1e3 + rng.standard_cauchy(shape) ** 3,
}


@pytest.fixture(autouse=True)
def always_a_tree(monkeypatch):
    monkeypatch.setattr("bench_ot._geometry.clouds.cloud.SEARCHED_FROM", 0)


@pytest.mark.parametrize(("metric", "power"), METRICS)
def test_it_finds_the_least_reduced_costs(vector_path, metric, power):
    for seed, points in enumerate([*POINTS.values()] * 2):
        rng, dimension, count = np.random.default_rng(seed), 2 + seed % 2, 1 + 2 * seed
        x, y = points(rng, 70, dimension), points(rng, 601, dimension)
        geometry = geometry_of(bo.PointCloud(x, y, metric, power=power))
        matrix = geometry.matrix()
        # Potentials that make many pairs nearly tight are the hardest to bound.
        g = (matrix - matrix[:, :9].min(axis=1, keepdims=True)).min(axis=0)
        g[rng.random(601) < 0.1 * (seed > 2)] = -np.inf
        reduced, lists = matrix - g, geometry.shortlists(g, count, 2)
        errors = 1e-14 * (np.abs(lists.reduced) + np.abs(g[lists.columns]).max(1)[:, None] + 1)
        assert geometry.suits_trees and (np.diff(np.sort(lists.columns)) > 0).all()
        assert (np.abs(lists.reduced - np.sort(reduced)[:, :count]) <= errors).all()
        listed = np.take_along_axis(reduced, lists.columns, 1)
        assert (np.abs(lists.reduced - listed) <= errors).all()


@pytest.mark.parametrize("dimension", [2, 5])
def test_few_columns_give_short_lists(dimension):
    rng = np.random.default_rng(0)
    geometry = geometry_of(bo.PointCloud(rng.random((30, dimension)), rng.random((3, dimension))))
    lists = geometry.shortlists(g := rng.random(3), 8, 1)
    assert np.array_equal(lists.columns, np.argsort(geometry.matrix() - g))


def test_pairs_with_no_finite_reduced_cost_are_not_offered():
    rng = np.random.default_rng(1)
    geometry = geometry_of(bo.PointCloud(rng.random((40, 2)), rng.random((90, 2))))
    g = np.where(np.arange(90) % 40 == 7, 0.0, -np.inf)
    minima, (i, j, costs) = geometry.cheapest(0, g, 5, 1)
    matrix = geometry.matrix()
    np.testing.assert_allclose(minima, (matrix - g).min(axis=1))
    assert np.allclose(costs, matrix[i, j])
    assert {(*pair,) for pair in np.argwhere(matrix - g < np.inf)} <= set(zip(i, j, strict=True))
