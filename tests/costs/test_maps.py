"""Maps on a circle, a torus and a sphere."""

import numpy as np
import pytest
from scipy import stats

import bench_ot as bo
from tests.costs.cases import ALL, great_circle


def solved(x, y, metric="sqeuclidean", eta=0, a=None, **options):
    return bo.solve(bo.Transport(a, None, bo.PointCloud(x, y, metric, **options), eta=eta))


def test_a_mean_across_the_seam():
    assert solved([0.5], [23, 2], period=24).barycentric_map()[0] == pytest.approx([0.5])
    assert solved([22], [21, 1], period=24).barycentric_map()[0] == pytest.approx([23])
    assert solved([10], [-11, 9], period=24).barycentric_map()[0] == pytest.approx([11])
    places = np.radians([[0, 170], [0, -160]])
    mapped = solved([[0.1, 3]], places, "haversine").barycentric_map()
    assert np.degrees(mapped[0]) == pytest.approx([0, -175])


@pytest.mark.parametrize("target", [0, 0.5, 0.75])
def test_a_single_target_is_reached_from_anywhere(target):
    mapped = solved([0, 0.25, 0.5], [target], period=1).barycentric_map()
    np.testing.assert_allclose(mapped, target, atol=1e-14)


def test_a_point_with_no_mass_or_no_mean_stays():
    mapped = solved([0.1, 7.3], [0, 0.5], a=[1, 0], period=1).barycentric_map()
    np.testing.assert_allclose(mapped[:, 0], [0.1, 7.3])


def test_a_cylinder_has_scipys_circular_mean():
    case = ALL["cylinder"]
    x, y = case.points(8, 0), case.points(9, 1)
    result = bo.solve(bo.Transport(None, None, case.cloud(x, y), eta=0.2), tol=1e-10)
    shares, mapped = 8 * result.plan(), result.barycentric_map()
    turns = np.angle(shares @ np.exp(2j * np.pi * y[:, 1] / 1.3)) / (2 * np.pi)
    np.testing.assert_allclose(mapped, np.c_[shares @ y[:, 0], 1.3 * turns], atol=1e-8)
    lone = solved(x[:1, 1], y[:, 1], period=1.3).barycentric_map()
    assert lone[0, 0] == pytest.approx(stats.circmean(y[:, 1], 0.65, -0.65))


@pytest.mark.parametrize("eta", [0, 0.2])
@pytest.mark.parametrize("name", ["cube", "haversine", "cylinder", "circle", "asymmetric"])
def test_transform_extends_the_map(name, eta):
    case = ALL[name]
    x, y = case.points(8, 0), case.points(8, 1)
    result = bo.solve(bo.Transport(None, None, case.cloud(x, y), eta=eta), tol=1e-10)
    np.testing.assert_allclose(result.transform(x), result.barycentric_map(), atol=1e-7)


def test_new_points_move_as_their_neighbours_do():
    result = solved([0.5, 0.98], [0.6, 0.01], period=1)
    assert result.transform([0.02, 0.45, 0.95]) == pytest.approx([0.05, 0.55, 0.98])
    near = np.array([[1.4, 0.3], [1.5, 2.0]])
    for target in [1.3, 3.0], [-1.45, 1 - np.pi]:  # over the pole, and to the antipode
        moved = solved([[1.45, 1]], [target], "haversine").transform(np.vstack([[1.45, 1], near]))
        before = np.vstack([[1.45, 1], near])
        np.testing.assert_allclose(moved[0], target, atol=1e-12)
        np.testing.assert_allclose(
            great_circle(moved, moved), great_circle(before, before), atol=1e-12
        )
    with pytest.raises(ValueError, match="look like degrees"):
        solved([[0, 0]], [[0, 1]], "haversine").transform([[50, 8]])
