"""What a run leaves for later keeps to its `max_memory`, and each input gets room for a kernel."""

import numpy as np

import bench_ot as bo
from tests.engine.test_memory_budget import MB, SCRATCH, kernel_for_each_input, measured


def test_a_reading_is_refined_within_the_limit_of_its_run():
    rng = np.random.default_rng(0)
    masses, cost = 10 ** rng.uniform(-9, 0, (2, 1400)), bo.PointCloud(*rng.random((2, 1400, 8)))
    problem = bo.Transport(*masses / masses.sum(axis=1, keepdims=True), cost, eta=0.03)
    free, bound = (bo.solve(problem, max_memory=size, threads=1) for size in (None, "5MB"))
    expected, free_peak = measured(lambda: free.potentials)
    found, peak = measured(lambda: bound.potentials)
    assert peak < 5 * MB + SCRATCH < free_peak
    np.testing.assert_allclose(found - found.mean(), expected - expected.mean(), atol=1e-3)


def test_inputs_that_share_a_matrix_each_store_a_kernel():
    problem = kernel_for_each_input(np.random.default_rng(0))
    assert measured(lambda: bo.solve(problem, tol=1e-8, threads=1))[1] > 1.5 * 8 * 1100**2
