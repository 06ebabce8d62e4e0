"""The passes at eta = 0, and the grids that are swept row by row, against NumPy."""

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.cost import geometry_of
from bench_ot._geometry.given import as_cost
from bench_ot._kernels.exact.envelope import NearPairs
from tests import oracles
from tests.exact import checks

RNG = np.random.default_rng(0)
MATRIX = np.where(RNG.random((45, 75)) < 0.4, np.inf, RNG.random((45, 75)))
COSTS = [
    *(
        bo.PointCloud(RNG.normal(size=(37, d)), RNG.normal(size=(203, d)).round(1), metric)
        for metric in checks.METRICS
        for d in (1, 2, 19)
    ),
    *(bo.Grid((5, 1, 9), metric, (0.3, 1, 0.7)) for metric in checks.METRICS),
    bo.Grid(50),
    MATRIX,
    RNG.integers(2, size=(9, 130)).astype(float),
]


def potentials(count):
    rng = np.random.default_rng(count)
    return np.where(rng.random(count) < 0.2, -np.inf, rng.normal(size=count).round())


@pytest.mark.parametrize("cost", COSTS, ids=lambda cost: str(getattr(cost, "metric", "matrix")))
def test_minima_and_single_costs(vector_path, cost):
    matrix, geometry = checks.cost_matrix(cost), geometry_of(as_cost(cost))
    g, (i, j) = potentials(matrix.shape[1]), RNG.integers(matrix.shape, size=(99, 2)).T.copy()
    np.testing.assert_allclose(
        geometry.c_transform(g[None])[0], (matrix - g).min(axis=1), atol=1e-13
    )
    assert geometry.range == pytest.approx((matrix.min(), matrix[matrix < np.inf].max()))
    for pair_costs in (type(geometry).pair_costs, Geometry.pair_costs):
        np.testing.assert_allclose(pair_costs(geometry, 0, i, j), matrix[i, j], atol=1e-13)


@pytest.mark.parametrize("cost", [*COSTS, checks.with_absent_pairs(MATRIX)], ids=lambda _: "")
def test_the_cheapest_pairs_include_each_rows_and_columns_best(vector_path, cost):
    geometry = geometry_of(as_cost(cost))
    g, matrix = potentials(geometry.shape[1]), geometry.matrix()
    reduced = matrix - g
    slacks = reduced - reduced.min(axis=1, keepdims=True)
    for cheapest in (type(geometry).cheapest, Geometry.cheapest):
        minima, (i, j, costs) = cheapest(geometry, 0, g, 5, 1)
        np.testing.assert_allclose(minima, reduced.min(axis=1), atol=1e-13)
        assert np.allclose(costs, matrix[i, j]) and len(i) <= 10 * len(matrix) + len(g)
        kept = np.full(matrix.shape, np.inf)
        kept[i, j] = slacks[i, j]
        np.testing.assert_allclose(np.sort(kept)[:, :5], np.sort(slacks)[:, :5], atol=1e-13)
        np.testing.assert_allclose(kept.min(axis=0), slacks.min(axis=0), atol=1e-13)


@pytest.mark.parametrize("shape", [(9, 12), (4, 5, 6)])
@pytest.mark.parametrize("slack", [0, 5])
def test_a_grids_near_pairs_are_all_listed(shape, slack):
    g = 9 * potentials(int(np.prod(shape)))
    reduced = oracles.matrix(bo.Grid(shape, spacing=1)) - g
    expected, near = reduced - reduced.min(axis=1)[:, None], NearPairs(-g.reshape(shape), slack)
    pointers, columns, slacks = near.listed(np.arange(len(g)), 10**5)
    rows = np.repeat(np.arange(len(g)), np.diff(pointers))
    assert len(set(zip(rows, columns, strict=True))) == len(rows) == (expected <= slack).sum()
    assert np.array_equal(slacks, expected[rows, columns]) and slacks.max() <= slack
    assert near.listed(np.arange(len(g)), len(rows)) is None


@pytest.mark.parametrize("metric", ["euclidean", "chebyshev"])
def test_the_other_metrics_on_a_grid_keep_its_shape(tmp_path, metric):
    images, grid = RNG.random((3, 5, 6)) ** 4, bo.Grid((5, 6), metric, (0.2, 0.3))
    problem = bo.Barycenter(images, grid, eta=0.05)
    result, (value, barycenter) = bo.solve(problem, tol=1e-9), oracles.optimum(problem)
    assert result.objective == pytest.approx(value, abs=1e-9)
    np.testing.assert_allclose(result.barycenter, barycenter.reshape(5, 6), atol=1e-8)
    np.testing.assert_allclose(result.apply(np.ones((5, 6)), 0), problem.measures[0])
    result.save(tmp_path / "result.npz")
    assert bo.load(tmp_path / "result.npz").problem.cost.metric == metric
