"""The sweeps that only large clouds get equal a plain log-sum-exp too."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from scipy.special import softmax

import bench_ot as bo
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.clouds import cloud, points
from bench_ot._geometry.cost import geometry_of
from bench_ot._geometry.gauss_transform import blocks
from bench_ot._geometry.gauss_transform.block_sums import GaussTransform
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._kernels.core import simd
from bench_ot._support.arrays import safe_log
from tests.geometry.hard_clouds import SHAPES, assert_sums, check_sweeps, some_of, tiny_masses
from tests.oracles import logsumexp


@pytest.fixture
def transforms_used(monkeypatch):
    """Lists each use of a Gauss transform."""
    used, lse = [], GaussTransform.lse
    monkeypatch.setattr(GaussTransform, "lse", lambda *a, **k: used.append(a[0]) or lse(*a, **k))
    return used


@pytest.fixture
def eager_to_transform(monkeypatch):
    """Small clouds then get the Gauss transform and the trees, as far larger ones would."""
    for name in ("ENTRY_WORK", "STORED_ENTRY_WORK", "CELL_WORK"):
        monkeypatch.setattr(blocks, name, 400.0)
    monkeypatch.setattr(blocks, "LEAST_VISITED", 1.0)
    monkeypatch.setattr(cloud, "LARGE", 1000)
    monkeypatch.setattr(points, "PRUNED_FROM", 100)


@pytest.fixture
def a_path(request):
    """Tests take the vector paths in turns."""
    before, paths = simd.current_path(), simd.available_paths()
    simd.use_path(paths[sum(request.node.name.encode()) % len(paths)])
    yield
    simd.use_path(before)


def operator_of(cost, threads=1, store=False):
    return CpuOperators(threads)(geometry_of(cost), store=store)


def pair(shape, seed, n, k, dimension):
    rng = np.random.default_rng([seed, dimension, *shape.encode()])
    return rng, SHAPES[shape](rng, n, dimension), SHAPES[shape](rng, k, dimension)


@pytest.mark.parametrize(
    ("dimension", "eta"), [(1, 1e-2), (1, 1e-5), (2, 2e-2), (2, 1e-3), (3, 0.5)]
)
@pytest.mark.parametrize("shape", SHAPES)
def test_gauss_transforms_are_exact(
    a_path, eager_to_transform, transforms_used, shape, dimension, eta
):
    rng, x, y = pair(shape, 0, 2501, 1803, dimension)
    check_sweeps(operator_of(bo.PointCloud(x, y), rng.integers(1, 4)), x, y, eta, rng)
    assert transforms_used


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_gauss_transform_has_the_digits_that_it_is_asked_for(
    vector_path, eager_to_transform, dimension
):
    rng, x, y = pair("plain", 0, 900, 800, dimension)
    v, errors = 30 * rng.normal(size=800), []
    plain = logsumexp(v - cdist(x, y, "sqeuclidean") / 0.2, axis=1)
    for allowed in (1e-3, 1e-7, 1e-12):
        operator = operator_of(bo.PointCloud(x, y)).allowing(allowed)
        errors.append(np.abs(operator.row_lse(v[None], 0.2)[0] - plain).max())
        assert errors[-1] < allowed == operator.error
    assert errors[0] > 1e-7  # or it spent time on digits that nobody wanted


@pytest.mark.parametrize("store", [False, True])
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_trees_skip_nothing_that_counts(a_path, shape, dimension, store, monkeypatch):
    monkeypatch.setattr(points, "PRUNED_FROM", 100)
    rng, x, y = pair(shape, store, 1500, 1403, dimension)
    operator = CpuOperators(1 + store).direct(geometry_of(bo.PointCloud(x, y)), Meter(), store)
    check_sweeps(operator, x, y, rng.choice([1e-3, 1e-5]), rng)


@pytest.mark.parametrize("dimension", [5, 13, 70])
@pytest.mark.parametrize("shape", SHAPES)
def test_tiles_are_exact(a_path, shape, dimension):
    rng, x, y = pair(shape, 0, 701, 611, dimension)
    y[:50] = x[:50] + 1e-9 * rng.normal(size=(50, dimension))  # a product would lose these
    metric = rng.choice(["sqeuclidean", "sqeuclidean", "euclidean", "cityblock"])
    operator = operator_of(bo.PointCloud(x, y, metric), rng.integers(1, 4))
    check_sweeps(operator, x, y, rng.choice([0.1, 1e-5]), rng, metric)


@pytest.mark.parametrize("shape", ["plain", "outliers", "clusters", "offset"])
def test_stored_kernels_in_many_dimensions_are_exact_as_the_potentials_drift(a_path, shape):
    rng, x, y = pair(shape, 0, 1500, 1400, 30)
    costs, mu = cdist(x, y, "sqeuclidean"), tiny_masses(rng, 1500)
    operator, g = operator_of(bo.PointCloud(x, y), 2, store=True), costs.min(axis=0)
    rows, columns = some_of(rng, x), some_of(rng, y)
    rows, unit = rows[mu[rows] > 0], np.median(np.diff(np.sort(costs[:9])[:, :40:39])) / 100
    # At the large eta nothing is dropped, and after it the old kernel must not pass for new.
    for eta, move in [
        (1, 0),
        (1, 3),
        (0.3, 30),
        (0.3, 300),
        (0.05, 1),
        (3e3, 0.3),
        (1, 0),
        (1, 3e3),
    ]:
        eta *= unit
        g = g + eta * move * rng.normal(size=1400) * (rng.random(1400) < 0.1)
        (row_lse,), (log_q,) = operator.sweep(
            g[None] / eta, PowerRule.of_masses(mu[None], safe_log(mu)[None]), eta
        )
        assert_sums(row_lse[rows], costs[rows] / eta, g / eta)
        u = safe_log(mu) - np.where(mu > 0, row_lse, 0.0)
        assert_sums((log_q - g / eta)[columns], costs.T[columns] / eta, u, g[columns] / eta)


@pytest.mark.parametrize(
    ("sides", "eta"),
    [((30_000,), 1e-3), ((30_000,), 1e-7), ((3, 9000), 1e-3), ((9000, 1, 2), 1e-2)],
)
def test_long_and_thin_grids_get_the_gauss_transform(transforms_used, sides, eta):
    rng, grid = np.random.default_rng(0), bo.Grid(sides)
    cells = np.indices(sides).reshape(len(sides), -1).T * grid.spacing
    check_sweeps(operator_of(grid, 2), cells, cells, eta, rng)
    assert transforms_used or eta < 1e-6


@pytest.mark.parametrize("onto_one", [True, False])
def test_each_input_has_its_own_gauss_transform(eager_to_transform, transforms_used, onto_one):
    rng, eta = np.random.default_rng(0), 5e-3
    samples, y = [rng.random((900, 2)) * (1 + a) for a in range(3)], rng.random((700, 2))
    geometry = geometry_of(
        bo.Barycenter(np.ones((3, 900)), [bo.PointCloud(x, y) for x in samples], eta=1).cost
    )
    geometry = geometry if onto_one else geometry.transposed()
    v = 5 * rng.normal(size=(3, geometry.shape[1]))
    ours = CpuOperators()(geometry).row_lse(v, eta)
    for x, potential, sums in zip(samples, v, ours, strict=True):
        assert_sums(sums, cdist(*((x, y) if onto_one else (y, x)), "sqeuclidean") / eta, potential)
    assert len(set(transforms_used)) == 3


@pytest.mark.parametrize("dimension", [1, 2, 3, 6, 30])
@pytest.mark.parametrize("shape", ["plain", "outliers", "clusters", "offset"])
def test_means_ranges_and_minima_match_the_matrix(eager_to_transform, shape, dimension):
    rng, x, y = pair(shape, 0, 301, 2100, dimension)
    cost, matrix, eta = bo.PointCloud(x, y), cdist(x, y, "sqeuclidean"), 0.05
    low, high = geometry_of(cost).loose_range
    np.testing.assert_allclose(cost.range, [matrix.min(), matrix.max()], rtol=1e-13)
    assert low <= matrix.min() and matrix.max() <= high * (1 + 1e-12) < 5 * matrix.max()
    g, values = 0.1 * rng.normal(size=2100), rng.normal(size=(2100, 11))
    np.testing.assert_allclose(cost.softmin(g[None], 0)[0], (matrix - g).min(axis=1), 1e-13, 1e-13)
    shares, operator = softmax((g - matrix) / eta, axis=1), operator_of(cost, 2)
    np.testing.assert_allclose(
        operator.row_means(g / eta, values, eta)[1], shares @ values, atol=2e-8
    )
    means = operator.row_means(g / eta, None, eta)[1][:, 0]
    np.testing.assert_allclose(means, (shares * matrix).sum(axis=1), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "chebyshev", "cosine"])
@pytest.mark.parametrize("dimension", [2, 5, 40])
def test_a_large_clouds_range_in_every_metric(metric, dimension):
    _, x, y = pair("heavy_tails", 0, 1500, 1400, dimension)
    cost, matrix = bo.PointCloud(x, y, metric), cdist(x, y, metric)
    assert matrix.max() <= geometry_of(cost).loose_range[1] * (1 + 1e-12)
    np.testing.assert_allclose(cost.range, [matrix.min(), matrix.max()], atol=1e-12)


@pytest.mark.parametrize(
    ("dimension", "strays"), [(2, (1e4, -1e6)), (1, (0, 1e4)), (1, (0, 400)), (2, (-300, 0))]
)
def test_a_stray_point_costs_neither_the_lattice_nor_digits(transforms_used, dimension, strays):
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 20_000, dimension))
    x[0], y[0] = strays
    check_sweeps(operator_of(bo.PointCloud(x, y)), x, y, 1e-2, rng)
    assert transforms_used


def test_large_entries_come_back_in_the_given_order(eager_to_transform):
    rng, x, y = pair("plain", 0, 300, 400, 2)
    v, mu = rng.normal(size=(1, 400)), np.full((1, 300), 1 / 300)
    [(pointers, columns, values)] = operator_of(bo.PointCloud(x, y)).large_entries(
        v, mu, 1e-3, 1e-4, 10**6
    )
    shares = softmax(v - cdist(x, y, "sqeuclidean") / 1e-3, axis=1)
    ours = csr_array((values, columns, pointers), shape=shares.shape).toarray()
    np.testing.assert_allclose(ours, shares * (shares > 1e-4), atol=1e-12)


def test_threads_do_not_change_a_gauss_transforms_bits():
    rng, x, y = pair("plain", 0, 60_000, 50_000, 2)
    v = rng.normal(size=(1, 50_000))
    one, three = (operator_of(bo.PointCloud(x, y), t).row_lse(v, 1e-3) for t in (1, 3))
    np.testing.assert_array_equal(one, three)
