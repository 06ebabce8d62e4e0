"""The costs themselves, the bounds on them, and the arguments that are refused."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._geometry.clouds import cloud
from bench_ot._geometry.cost import cost_of, geometry_of
from bench_ot._geometry.metrics import SQEUCLIDEAN
from tests.costs import cases
from tests.costs.cases import ALL, COMPILED

ONLY = np.array([0])


@pytest.mark.parametrize("name", COMPILED)
def test_every_way_to_read_a_cost_agrees(name, vector_path):
    case = COMPILED[name]
    x, y = case.points(150, 0), case.points(301, 1)
    expected, geometry = case.matrix(x, y), geometry_of(case.cloud(x, y))
    found = geometry.matrix()
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=3e-15)
    i, j = np.random.default_rng(0).integers((150, 301), size=(99, 2)).T.copy()
    assert (geometry.pair_costs(0, i, j) == found[i, j]).all()
    np.testing.assert_allclose(geometry.transposed().matrix().T, found, rtol=1e-13)
    part = pickle.loads(pickle.dumps(cost_of(geometry.select(ONLY, i, j))))
    np.testing.assert_allclose(part.block(0, 99), expected[np.ix_(i, j)], rtol=1e-12, atol=1e-14)
    g = np.random.default_rng(1).random(301)
    cost = cost_of(geometry)
    np.testing.assert_allclose(cost.softmin(g, 0)[0], (expected - g).min(axis=1), atol=1e-13)
    soft = -np.log(np.exp(g - expected).sum(axis=1))
    np.testing.assert_allclose(cost.softmin(g, 1)[0], soft, atol=1e-12)


@pytest.mark.parametrize("power", [0.01, 0.25, 0.5, 0.7, 1.25, 3, 7.75, 8.25, 19.3])
def test_a_power_keeps_its_digits_at_any_scale(power, vector_path):
    y = np.r_[0.0, 1.0, 10.0 ** np.random.default_rng(0).uniform(-15, 15, 500)]
    found = bo.PointCloud([[0, 0]], np.c_[y, 0 * y], "cityblock", power=power).block(0, 1)[0]
    expected = (y.astype(np.longdouble) ** np.longdouble(power)).astype(float)
    np.testing.assert_allclose(found, expected, rtol=(4 + power) * 2.3e-16, atol=0)


def test_a_power_that_underflows_gives_zero(vector_path):
    found = bo.PointCloud([0], [1e-20, 1e-3, 2], "cityblock", power=100.1).block(0, 1)[0]
    assert found.tolist() == pytest.approx([0, 1e-3**100.1, 2**100.1], rel=1e-13, abs=0)


def test_haversine_keeps_its_digits_beside_a_point_and_its_antipode(vector_path):
    x = COMPILED["haversine"].points(20, 0) * 0.9
    nudges = np.random.default_rng(1).normal(size=x.shape) * np.geomspace(1e-13, 1e-3, 20)[:, None]
    y = np.vstack([x, x + nudges, x * [-1, 1] + [0, np.pi] + nudges, [[np.pi / 2, 1]]])
    found = bo.PointCloud(x, y, "haversine").block(0, 20)
    np.testing.assert_allclose(found, cases.great_circle(x, y), rtol=0, atol=2e-15)
    assert not found.diagonal().any()


def test_haversine_is_scikit_learns():
    pairwise = pytest.importorskip("sklearn.metrics.pairwise")
    x, y = (COMPILED["haversine"].points(30, seed) for seed in (0, 1))
    expected = pairwise.haversine_distances(x, y)
    np.testing.assert_allclose(bo.PointCloud(x, y, "haversine").block(0, 30), expected, rtol=1e-12)


@pytest.mark.parametrize("name", ALL)
def test_the_bounds_hold(name, monkeypatch):
    monkeypatch.setattr(cloud, "LARGE", 1)
    case = ALL[name]
    for seed, scale in enumerate([1, 0.3, 1e-3]):
        x, y = case.points(40, seed) * scale, case.points(50, 9 + seed) * scale
        if "period" in case.options:
            x, y = x + 0.45, y - 0.5  # across a seam
        geometry, expected = geometry_of(case.cloud(x, y)), case.matrix(x, y)
        low, high = geometry.loose_range
        assert low <= expected.min() + 1e-15 and expected.max() <= high * (1 + 1e-12)
        assert np.ptp(expected) <= geometry.span * (1 + 1e-12) <= 30 * np.abs(expected).max()
        assert geometry.range == pytest.approx((expected.min(), expected.max()), 1e-9, 1e-15)
        if name in COMPILED:
            for weights in cases.masses(50, seed), np.eye(50)[[3, 8]].mean(axis=0):
                half = min(weights @ case.matrix(y, y) @ weights, geometry.span) / 2
                assert half <= geometry.half_mean_cost_bound(weights) * (1 + 1e-12)


def test_a_cost_takes_its_simplest_form():
    def form(metric, **options):
        cost = bo.PointCloud([[1, 2]], None, metric, **options)
        return cost.metric, cost.power, cost.period

    assert geometry_of(bo.PointCloud([0], [1], "euclidean", power=2)).metric is SQEUCLIDEAN
    assert form("sqeuclidean", power=0.5, period=[None, np.inf]) == ("euclidean", 1, None)
    assert form("sqeuclidean", power=1.5) == ("euclidean", 3, None)
    assert form("euclidean", power=2, period=np.array(3)) == ("sqeuclidean", 1, (3, 3))
    assert form("cityblock", period=np.array([np.inf, 2])) == ("cityblock", 1, (np.inf, 2))
    assert form(cdist, power=2) == (cdist, 2, None)
    cost = bo.PointCloud([[1, 2]], None, "haversine", power=2)
    assert repr(cost) == "PointCloud(1 and 1 points in 2-D, haversine, power=2.0)"


@pytest.mark.parametrize(
    ("points", "metric", "options", "complaint"),
    [
        *(([0], "euclidean", {"power": p}, "power must be") for p in (0, -1, np.nan, "2", 1e4)),
        *(([0], "euclidean", {"period": p}, "period must be") for p in (0, -1, np.nan, "2", [[1]])),
        ([[0, 1]], "euclidean", {"period": [1]}, "length 1 but the points have dimension 2"),
        ([[0, 1]], "cosine", {"period": 1}, "not with cosine"),
        ([[0, 1]], "haversine", {"period": 1}, "not with haversine"),
        ([[0, 1]], cdist, {"period": 1}, "not with the function cdist"),
        ([0, 1e40], "euclidean", {"power": 8}, "could overflow at the power 8"),
        ([[0, 1, 0]], "haversine", {}, "x has dimension 3"),
        ([[48.9, 2.4]], "haversine", {}, "look like degrees, so"),
        ([[1.3, 103.8]], "haversine", {}, "look like degrees, so"),
        ([[139.7, 35.7]], "haversine", {}, "degrees with the longitude first"),
        ([[2.4, 0.6]], "haversine", {}, "swap its columns"),
        ([[5e5, 4e6]], "haversine", {}, "not angles"),
        ([0], "haversin", {}, "did you mean 'haversine'"),
    ],
)
def test_bad_arguments_are_named(points, metric, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        bo.PointCloud(points, None, metric, **options)


def test_a_list_of_clouds_has_one_metric():
    clouds = [bo.PointCloud([0], [1], "euclidean", period=period) for period in (2, 3)]
    with pytest.raises(ValueError, match=r"cloud 1 has the metric euclidean, period=3"):
        bo.Barycenter([[1], [1]], clouds, eta=1)
