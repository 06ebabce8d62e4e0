"""A barycenter of one cloud for each input, against the same costs as matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bench_ot as bo
from tests import oracles


def twins(metric="sqeuclidean", away=0.0, weights=(3, 1, 2), eta=0.02):
    rng = np.random.default_rng(0)
    support = rng.random((11, 2))
    samples = [rng.random((n, 2)) + away * shift for n, shift in [(30, 1), (17, -1), (24, -1)]]
    masses = [rng.random(len(x)) * (rng.random(len(x)) < 0.9) for x in samples]
    costs = (
        [bo.PointCloud(x, support, metric) for x in samples],
        [cdist(x, support, metric) for x in samples],
    )
    return samples, support, *(bo.Barycenter(masses, c, eta=eta, weights=weights) for c in costs)


@pytest.mark.parametrize("weights", [(3, 1, 2), (1, 0, 2), (0, 1, 0)])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock"])
def test_it_is_the_problem_of_its_matrices(vector_path, metric, weights):
    samples, support, clouds, matrices = twins(metric, weights=weights)
    ours, theirs = (bo.solve(problem, tol=1e-10) for problem in (clouds, matrices))
    np.testing.assert_allclose(ours.barycenter, theirs.barycenter, atol=1e-9)
    assert ours.transport_cost == pytest.approx(theirs.transport_cost) and ours.gap < 1e-8
    for a, sample in enumerate(samples):
        plan = theirs.plan(a)
        np.testing.assert_allclose(ours.plan(a), plan, atol=1e-7)
        rows = plan.sum(axis=1, keepdims=True)
        expected = np.divide(plan @ support, rows, out=sample.copy(), where=rows > 0)
        np.testing.assert_allclose(ours.barycentric_map(a), expected, atol=1e-5)


def test_against_an_independent_optimum_and_exactly():
    *_, clouds, matrices = twins()
    assert bo.solve(clouds, "ibp").objective == pytest.approx(
        oracles.optimum(matrices)[0], abs=1e-9
    )
    *_, clouds, matrices = twins(eta=0)
    exact, rough = bo.solve(matrices).transport_cost, bo.solve(clouds, "pdasgd-bc", gap=0.02)
    assert bo.solve(clouds).transport_cost == pytest.approx(exact)
    assert exact <= rough.transport_cost <= exact + rough.gap


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock"])
def test_samples_far_from_the_support_lose_no_accuracy(metric):
    far = 2.0**20 if metric == "sqeuclidean" else 2.0**34
    result = bo.solve(twins(metric, away=far)[2], tol=1e-9)
    # Their moves have a weighted mean of 0. Under the other metrics, far enough is as far.
    near = bo.solve(twins(metric, away=0 if metric == "sqeuclidean" else 2.0**20)[2], tol=1e-9)
    assert result.converged and np.abs(result.barycenter - near.barycenter).sum() < 1e-3


def test_it_is_saved_pickled_and_reported(tmp_path):
    comparison = bo.compare(twins()[2], ["auto", "pdasgd-bc", "pot"], tol=1e-4, repeats=1)
    comparison.save(tmp_path / "c.npz")
    comparison.report(tmp_path / "c.html")
    for again in (bo.load(tmp_path / "c.npz"), pickle.loads(pickle.dumps(comparison))):
        assert "3 PointClouds(17 to 30 and 11 points in 2-D" in repr(again.problem)
        pd.testing.assert_frame_equal(again.table, comparison.table, atol=1e-12)
        np.testing.assert_allclose(again.results[1].plan(1), comparison.results[1].plan(1))


def test_the_command_line_takes_samples_and_a_support(cli):
    samples, support, _, _ = twins()
    for name, points in zip("abcs", [*samples, support], strict=True):
        np.savetxt(f"{name}.csv", points, delimiter=",")
    flags = ["--points", "--support", "s.csv", "--eta", 0.02, "--out", "o.npy"]
    code, out, _ = cli("barycenter", "a.csv", "b.csv", "c.csv", *flags)
    costs = [cdist(x, support, "sqeuclidean") for x in samples]
    expected = oracles.optimum(bo.Barycenter([np.ones(len(x)) for x in samples], costs, eta=0.02))
    assert code == 0 and "PointClouds" in out
    np.testing.assert_allclose(np.load("o.npy"), np.c_[support, expected[1]], atol=1e-5)


def test_the_familys_costs_range_over_one():
    problem = bo.make_problem("samples", size=300, dimension=5, support=20, inputs=3)
    assert np.ptp(problem.cost.range) == pytest.approx(1) and len(problem.measures) == 3


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (bo.PointCloud([0, 1], [0, 3]), "cloud 1 ends on other points"),
        (bo.PointCloud([0, 1], [0, 2], "cityblock"), "metric"),
        (bo.PointCloud([0, 1, 2], [0, 2]), "measure 1 has 2 points"),
        (np.ones((2, 2)), "only arrays, .* only PointCloud"),
    ],
)
def test_clouds_that_do_not_fit_together_are_refused(second, cause):
    with pytest.raises(ValueError, match=cause):
        bo.Barycenter([[1, 1], [1, 1]], [bo.PointCloud([0, 1], [0, 2]), second], eta=1)


def test_the_potentials_of_far_samples_hold_their_offsets():
    _, support, near, _ = twins()
    far = twins(away=1024.0)[2]
    change = bo.solve(far, tol=1e-9).potentials - bo.solve(near, tol=1e-9).potentials
    expected = -2048 * np.outer([1, -1, -1], support.sum(axis=1))
    assert np.ptp(change - expected, axis=1).max() < 1e-5
