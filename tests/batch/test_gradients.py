"""`divergence` and `Result.gradient`, against POT and finite differences."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bench_ot as bo
from tests import oracles
from tests.batch import references
from tests.exact.checks import METRICS, with_absent_pairs


def clouds(seed=0, n=7, k=9, dimension=3):
    rng = np.random.default_rng(seed)
    a, b = rng.random(n) + 0.1, rng.random(k) + 0.1
    points = {"x": rng.random((n, dimension)), "y": rng.random((k, dimension))}
    return points | {"a": a / a.sum(), "b": b / b.sum()}


def diverge(x, y, a, b, eta, metric="sqeuclidean", **options):
    return bo.divergence(a, b, bo.PointCloud(x, y, metric), eta=eta, **options)


def assert_slopes(gradient, value_of, given, step=1e-6):
    """Along a random direction in each argument."""
    for name, at in given.items():
        direction = np.random.default_rng(1).normal(size=at.shape)
        slope = references.slope(
            lambda z, name=name: value_of(**given | {name: z}), at, direction, step
        )
        assert (gradient(name) * direction).sum() == pytest.approx(slope, rel=1e-4, abs=1e-6), name


@pytest.fixture(params=["kernel", "driver"])
def either_route(request, monkeypatch):
    if request.param == "driver":
        request.getfixturevalue("stepwise")
        monkeypatch.setattr("bench_ot._batch.pairs.PairBatch._in_kernel", lambda _: None)


@pytest.mark.parametrize("eta", [0, 0.1])
@pytest.mark.parametrize("metric", [*METRICS, "cosine"])
def test_a_divergence_of_clouds_and_its_gradients(metric, eta, either_route):
    given = clouds()
    given["a"] *= 3

    def by_pot(**arguments):
        return references.cloud_divergence(**arguments, eta=eta, metric=metric)

    found = diverge(**given, eta=eta, metric=metric, tol=1e-10)
    assert found.converged and found.value == pytest.approx(by_pot(**given), abs=1e-9)
    assert_slopes(
        found.gradient, lambda **z: diverge(**z, eta=eta, metric=metric, tol=1e-10).value, given
    )


@pytest.mark.parametrize("eta", [0, 0.1])
@pytest.mark.parametrize("metric", [*METRICS, "cosine"])
def test_a_results_gradients_in_points_and_masses(metric, eta, either_way):
    def by_pot(x, y, a, b):
        return references.objective(a, b, cdist(x, y, metric), eta)

    x, y, a, b = (given := clouds()).values()
    result = bo.solve(bo.Transport(a, b, bo.PointCloud(x, y, metric), eta=eta), tol=1e-10)
    assert_slopes(result.gradient, by_pot, given, 1e-4 if eta and metric == "sqeuclidean" else 1e-6)


@pytest.mark.parametrize("eta", [0, 0.1])
def test_a_results_gradient_in_the_cost(eta):
    x, y, a, b = clouds().values()
    cost = cdist(x, y)
    result = bo.solve(bo.Transport(a, b, cost, eta=eta), tol=1e-10)
    assert_slopes(
        result.gradient, lambda cost: references.objective(a, b, cost, eta), {"cost": cost}
    )
    listed = bo.solve(bo.Transport(a, b, with_absent_pairs(cost), eta=eta), tol=1e-10)
    np.testing.assert_allclose(
        listed.gradient("cost").toarray(), result.gradient("cost"), atol=1e-8
    )


@pytest.mark.parametrize("eta", [0, 0.05])
@pytest.mark.parametrize("form", ["grid", "matrix", "cloud"])
def test_an_empty_bin_has_the_slope_of_filling_it(form, eta, either_route):
    grid = bo.Grid((3, 4))
    points, matrix = np.argwhere(np.ones((3, 4))) / 3, oracles.matrix(grid)
    cost = {"grid": grid, "matrix": matrix, "cloud": bo.PointCloud(points)}[form]
    given = dict(
        zip(
            "ab",
            references.histograms(np.random.default_rng(4), 2, 12).reshape(2, 3, 4),
            strict=True,
        )
    )
    found = bo.divergence(*given.values(), cost, eta=eta, tol=1e-11)
    assert found.value == pytest.approx(
        references.divergence(*given.values(), matrix, eta), abs=1e-9
    )
    for name, masses in given.items():
        more = 1e-7 * (masses == 0) * np.arange(12).reshape(3, 4) / 12
        filled = bo.divergence(*(given | {name: masses + more}).values(), cost, eta=eta, tol=1e-11)
        change = (found.gradient(name) * more).sum()
        assert more.any() and change == pytest.approx(filled.value - found.value, rel=1e-3)


def test_a_results_gradients_are_finite_at_empty_bins():
    x, y, a, b = clouds().values()
    a[2] = 0
    result = bo.solve(bo.Transport(a / a.sum(), b, bo.PointCloud(x, y), eta=0.1))
    assert -np.inf < result.gradient("a")[2] < -60 and not result.gradient("x")[2].any()


@pytest.mark.parametrize("mass", [1e-40, 1e-12])
def test_a_light_far_point_keeps_its_share_of_the_plan(mass):
    x, y, a, b = clouds().values()
    y[0], b[0] = 5, mass
    result = bo.solve(bo.Transport(a, b / b.sum(), bo.PointCloud(x, y), eta=0.01))
    assert 1e-31 < result.plan()[:, 0].sum() / mass < 1e31


@pytest.mark.parametrize("eta", [0, 1e-4, 0.1])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "chebyshev"])
def test_equal_measures_and_coincident_points(metric, eta, either_route):
    x, _, a, _ = clouds().values()
    x[1] = x[0]
    same = diverge(x, x, a, a, eta, metric)
    assert same.value == 0 and not any(same.gradient(name).any() for name in "abxy")
    shuffled = diverge(x, x[::-1], a, a[::-1], eta, metric, tol=1e-10)
    assert 0 <= shuffled.value < 1e-10
    assert np.abs(shuffled.gradient("x")).max() < 1e-8 and np.isfinite(shuffled.gradient("a")).all()


def test_a_translation_has_a_closed_form_at_any_size_and_offset():
    for n, offset in (30, 1e6), (1500, 0), (1500, 1e4):
        x, shift = np.random.default_rng(0).random((n, 2)) + offset, np.array([0.25, -0.5])
        found = diverge(x, x + shift, None, None, 0.02)
        assert found.value == pytest.approx(shift @ shift, rel=1e-7)
        for name, sign in ("x", -1), ("y", 1):
            np.testing.assert_allclose(found.gradient(name), [sign * 2 * shift / n] * n, rtol=1e-3)


def test_a_miss_warns_and_says_so():
    with pytest.warns(bo.ConvergenceWarning, match=r"did not converge \(max_passes\)") as notes:
        found = diverge(**clouds(), eta=1e-3, max_passes=4)
    assert notes[0].filename == __file__ and not found.converged and "not converged" in repr(found)
    with pytest.warns(bo.ConvergenceWarning, match="max_seconds"):
        found = diverge(**clouds(), eta=1e-3, max_seconds=1e-9)
    with pytest.raises(ValueError, match="no gradient"):
        found.gradient("x")


def test_what_has_no_gradient_says_why():
    x, y, a, b = clouds(n=7, k=7).values()
    on_matrix = bo.solve(bo.Transport(a, b, cdist(x, y), eta=0.1))
    for call, cause in [
        (lambda: on_matrix.gradient("x"), "a matrix has no points"),
        (lambda: on_matrix.gradient("costs"), "did you mean 'cost'"),
        (lambda: bo.solve(bo.make_problem("gaussians", size=9)).gradient("a"), "measures"),
        (lambda: bo.divergence(a, b, cdist(x, y), eta=0.1), "a symmetric cost"),
        (lambda: bo.divergence(a, b, cdist(x, x), eta=0.1).gradient("x"), "give a PointCloud"),
        (lambda: diverge(x, y, a, b, 0.1).gradient("cost"), "unknown gradient"),
        (lambda: diverge(x, y, a[:3], b, 0.1), "a has 3 points"),
        (lambda: diverge(x, y, a, -b, 0.1), "b has a negative mass at index 0"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
