"""Copies of a cost are made only if `max_memory` has room for them."""

import numpy as np

import bench_ot as bo
from tests.engine.test_memory_budget import MB, SCRATCH, measured


def test_light_columns_are_summed_again_without_transposing_the_matrix():
    rng = np.random.default_rng(0)
    x, y, masses = *rng.random((2, 1301)), np.where(rng.random(1301) < 0.3, 1e-40, 1.0)
    problem = bo.Transport(None, masses / masses.sum(), np.subtract.outer(x, y) ** 2, eta=0.01)
    free = bo.solve(problem, "sinkhorn", tol=1e-9, threads=1)
    bound, peak = measured(
        lambda: bo.solve(problem, "sinkhorn", tol=1e-9, threads=1, max_memory="5MB")
    )
    assert peak < 5 * MB + SCRATCH
    np.testing.assert_allclose(bound.potentials, free.potentials, atol=1e-7)


def test_a_cloud_keeps_its_matrix_only_within_the_limit():
    def peak(limit):
        cost = bo.PointCloud(*np.random.default_rng(0).random((2, 1100, 140)))
        problem = bo.Transport(None, None, cost, eta=2)
        return measured(lambda: bo.solve(problem, "sinkhorn", threads=1, max_memory=limit))[1]

    assert peak("10MB") < 10 * MB + SCRATCH < peak(None)
