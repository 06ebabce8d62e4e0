"""A debiased barycenter is the right picture, down to detail that its residual cannot see."""

import numpy as np
import pytest

import bench_ot as bo

pytestmark = pytest.mark.parametrize("solver", ["auto", "ibp"])
RNG = np.random.default_rng(0)


def error(solver, measures, cost, eta, truth, **options):
    result = bo.solve(bo.DebiasedBarycenter(measures, cost, eta=eta, **options), solver, tol=1e-4)
    assert result.converged
    return np.abs(result.barycenter - truth / truth.sum()).sum()


POINTS = RNG.random((120, 2))


@pytest.mark.parametrize(
    ("cost", "shape", "eta"),
    [
        (bo.Grid((18, 25)), (18, 25), 1e-2),
        (bo.Grid((12, 12), "cityblock"), (12, 12), 0.3),
        (bo.Grid((6, 7, 8), spacing=[1, 2, 3]), (6, 7, 8), 30.0),
        (bo.Grid(200), (200,), 1e-3),
        (bo.PointCloud(POINTS), (120,), 0.03),
        (bo.PointCloud(POINTS).block(0, 120), (120,), 0.03),
    ],
)
def test_copies_of_a_rough_measure_give_it_back(solver, cost, shape, eta):
    rough = np.random.default_rng(1).random(shape) ** 3
    rough[rough < 0.01] = 0
    assert error(solver, [rough] * 3, cost, eta, rough, weights=[1, 2, 3]) < 1e-3


@pytest.mark.parametrize("side", [1, 9])
def test_two_shifts_of_a_patch_give_the_shift_between(solver, side):
    images, patch = np.zeros((3, 24, 24)), np.random.default_rng(2).random((side, side))
    for image, (down, across) in zip(images, [(1, 14), (13, 5), (5, 11)], strict=True):
        image[down : down + side, across : across + side] = patch
    assert error(solver, images[:2], bo.Grid((24, 24)), 0.05, images[2], weights=[2, 1]) < 1e-3


@pytest.mark.parametrize("eta", [1e-5, 1e-7])
def test_far_below_one_cell_it_is_the_exact_barycenter(solver, eta):
    measures = np.array([[0.5, 0.5, 0, 0, 0], [0, 0, 0.5004, 0.4996, 0]])
    cost = bo.Grid(5, spacing=1)
    exact = bo.solve(bo.Barycenter(measures, cost, eta=0, weights=[2, 1])).barycenter
    assert error(solver, measures, cost, eta, exact, weights=[2, 1]) < 1e-4
