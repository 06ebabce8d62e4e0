"""Plans as maps: of the sources, of new points, and the other way."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import softmax

import bench_ot as bo
from tests import oracles


def clouds(dimension=2, n=40, k=30):
    rng = np.random.default_rng(dimension)
    x, y, new = (rng.normal(size=(size, dimension)) for size in (n, k, 17))
    a, b = (rng.random(size) * (np.arange(size) != 3) for size in (n, k))
    return a / a.sum(), b / b.sum(), x, y + 0.5, 2 * new


def map_by_numpy(result, points, y, b, metric="sqeuclidean", index=None):
    with np.errstate(divide="ignore"):
        exponents = (result.duals(index)[1] - cdist(points, y, metric)) / result.problem.eta
        return softmax(exponents + np.log(b), axis=1) @ y


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "chebyshev", "cosine"])
@pytest.mark.parametrize("dimension", [2, 20])
def test_transform_extends_the_barycentric_map(metric, dimension):
    a, b, x, y, new = clouds(dimension)
    result = bo.solve(bo.Transport(a, b, bo.PointCloud(x, y, metric), eta=0.5), tol=1e-11)
    plan, has_mass = oracles.pot_plan(a, b, cdist(x, y, metric), 0.5), a > 0
    expected = (plan @ y)[has_mass] / a[has_mass, None]
    np.testing.assert_allclose(result.barycentric_map()[has_mass], expected, atol=1e-8)
    np.testing.assert_array_equal(result.barycentric_map()[3], x[3])
    np.testing.assert_allclose(result.transform(x)[has_mass], expected, atol=1e-8)
    np.testing.assert_allclose(
        result.transform(new), map_by_numpy(result, new, y, b, metric), 0, 1e-9
    )
    np.testing.assert_allclose(result.apply(x, transpose=True), plan.T @ x, atol=1e-10)


@pytest.mark.parametrize(("far", "both"), [(1e6, False), (1e9, True)])
def test_maps_keep_their_digits_far_from_the_origin(far, both):
    a, b, x, y, new = clouds()
    x, y, new = (np.round(points * 2**16) / 2**16 for points in (x, y, new))  # so shifts are exact
    near, moved = (
        bo.solve(bo.Transport(a, b, bo.PointCloud(x + shift * both, y + shift), eta=0.1), tol=1e-10)
        for shift in (0, far)
    )
    ours = moved.transform(new + far * both) - far
    np.testing.assert_allclose(ours, near.transform(new), atol=1e-7 + 1e-15 * far)


def test_transform_on_a_grid_and_for_a_barycenters_inputs():
    rng = np.random.default_rng(0)
    grid, new = bo.Grid((6, 5)), rng.random((2, 4, 2))
    result = bo.solve(bo.Barycenter(rng.random((3, 6, 5)), grid, eta=0.05), tol=1e-11)
    points = np.indices((6, 5)).reshape(2, -1).T * grid.spacing
    expected = map_by_numpy(result, new.reshape(-1, 2), points, result.barycenter.ravel(), index=2)
    np.testing.assert_allclose(result.transform(new, 2), expected.reshape(new.shape), atol=1e-9)
    picture = rng.normal(size=(6, 5))
    back = result.plan(1, rounded=False).T @ picture.ravel()
    np.testing.assert_allclose(result.apply(picture, 1, transpose=True), back.reshape(6, 5))


def test_transform_and_transpose_with_samples_of_unequal_sizes():
    *_, x, y, new = clouds()
    costs = [bo.PointCloud(sample, y) for sample in (x[:15], x[15:])]
    result = bo.solve(bo.Barycenter([np.ones(15), np.ones(25)], costs, eta=0.3), tol=1e-11)
    expected = map_by_numpy(result, new, y, result.barycenter, index=0)
    np.testing.assert_allclose(result.transform(new, 0), expected, atol=1e-9)
    back = result.plan(0, rounded=False).T @ x[:15]
    np.testing.assert_allclose(result.apply(x[:15], 0, transpose=True), back, atol=1e-12)


def test_under_an_exact_plan_a_point_moves_as_its_nearest_source_does():
    a, b, x, y, new = clouds()
    result = bo.solve(bo.Transport(a, b, bo.PointCloud(x, y), eta=0))
    new[0], plan = x[3], oracles.ot.emd(a, b, cdist(x, y, "sqeuclidean"))
    nearest = np.where(a > 0, cdist(new, x), np.inf).argmin(axis=1)
    expected = new + (plan @ y)[nearest] / a[nearest, None] - x[nearest]
    np.testing.assert_allclose(result.transform(new), expected, atol=1e-12)
    np.testing.assert_allclose(result.apply(x, transpose=True), plan.T @ x, atol=1e-14)


def test_points_on_a_line_may_be_flat_and_there_may_be_none():
    result = bo.solve(bo.Transport(None, None, bo.PointCloud([0, 1], [5, 6]), eta=0.01))
    np.testing.assert_allclose(result.transform([-3, 0.5, 9]), [5, 5.5, 6], rtol=0.01)
    assert result.transform(0.0) == pytest.approx(5)
    assert result.transform(np.empty((0, 1))).shape == (0, 1)


@pytest.mark.parametrize(
    ("metric", "points", "complaint"),
    [
        ("sqeuclidean", np.ones((3, 3)), "must have 2 coordinates"),
        ("sqeuclidean", [[0, np.nan]], "points"),
        ("sqeuclidean", [[0, 1e200]], "rescale"),
        ("cosine", [[0, 0]], "zero point"),
        (None, [[0, 0]], "no points to map to"),
    ],
)
def test_what_cannot_be_mapped_is_refused(metric, points, complaint):
    a, b, x, y, _ = clouds()
    cost = bo.PointCloud(x, y, metric) if metric else cdist(x, y)
    with pytest.raises(ValueError, match=complaint):
        bo.solve(bo.Transport(a, b, cost, eta=1)).transform(points)


def test_the_command_line_writes_the_map(cli):
    *_, x, y, _ = clouds()
    np.savetxt("x.csv", x, delimiter=",")
    np.save("y.npy", y)
    flags = "--points", "--metric", "cosine", "--eta", 0.2, "--tol", 1e-10
    assert cli("transport", "x.csv", "y.npy", *flags, "--map", "map.csv")[0] == 0
    plan = oracles.pot_plan(np.ones(40) / 40, np.ones(30) / 30, cdist(x, y, "cosine"), 0.2)
    np.testing.assert_allclose(np.loadtxt("map.csv", delimiter=","), 40 * plan @ y, atol=1e-8)
    for more, complaint in [
        (["--map", "x.csv"], "input"),
        (["--map", "map.png"], ".csv"),
        (["--map", "m.csv", "--out", "m.csv"], "different files"),
    ]:
        code, _, error = cli("transport", "x.csv", "y.npy", *flags, *more)
        assert code == 2 and complaint in error
