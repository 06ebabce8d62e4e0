"""Exact barycenters on a line, against HiGHS on the full programme and against quantiles."""

import subprocess
import sys

import numpy as np
import ot
import pytest

import bench_ot as bo
from bench_ot._engine.referee import Referee
from bench_ot._problems.problem import formulation_of
from benchmarks.speed.lines import quantile_mean
from benchmarks.workloads import spectra
from tests.exact import checks, lines
from tests.exact.test_barycenters import optimum

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")
SEEDS = [range(16), pytest.param(range(16, 80), marks=pytest.mark.slow)]


def assert_optimal(problem, costs):
    result, value = bo.solve(problem), 0.0
    assert result.converged and result.solver == "exact"
    for a, (mu, cost) in enumerate(zip(problem.measures, costs, strict=True)):
        checks.assert_feasible(plan := result.plan(a), mu, result.barycenter)
        value += problem.weights[a] * checks.plan_cost(plan, cost)
    expected = optimum(problem.measures, costs, problem.weights)
    found = [value, result.objective, result.transport_cost]
    assert found == pytest.approx([expected] * 3, rel=1e-8, abs=1e-11)


@pytest.mark.parametrize("seeds", SEEDS)
def test_clouds_onto_a_fixed_support(seeds):
    for seed in seeds:
        rng, power = np.random.default_rng(seed), [1, 1.3, 2, 3][seed % 4]
        *sizes, k = rng.integers(1, 14, rng.integers(2, 7))
        *clouds, y = lines.points(rng, *sizes, k)
        costs = [bo.PointCloud(x, y, "euclidean", power=power) for x in clouds]
        weights = None if seed % 3 else np.r_[1, rng.integers(0, 3, len(sizes) - 1)]
        problem = bo.Barycenter(lines.masses(rng, *sizes), costs, eta=0, weights=weights)
        assert_optimal(problem, [lines.lengths(x, y) ** power for x in clouds])


@pytest.mark.parametrize("kind", ["half empty", "integer", "tails"])
@pytest.mark.parametrize("metric", checks.METRICS[:3])
def test_histograms(metric, kind):
    rng, grid = np.random.default_rng(0), bo.Grid(16, metric, 0.5)
    measures = checks.masses(kind, rng, 16, 16, 16)
    problem = bo.Barycenter(measures, grid, eta=0, weights=rng.random(3))
    assert_optimal(problem, [checks.cost_matrix(grid)] * 3)


@pytest.mark.parametrize("copies", [1, 3])
def test_copies_of_a_spectrum_give_it_back_with_its_tails(copies):
    x = np.linspace(0, 1, 300)
    a = np.exp(-(((x - 0.3) / 0.03) ** 2)) + np.exp(-(((x - 0.8) / 0.02) ** 2))
    result = bo.solve(bo.Barycenter([a] * copies, bo.PointCloud(x), eta=0))
    assert result.transport_cost == 0
    assert result.barycenter == pytest.approx(a / a.sum(), rel=1e-13, abs=0)


@pytest.mark.parametrize("far", [1e7, -1e7])
def test_two_clusters_far_apart(far):
    x, z, y = np.random.default_rng(0).integers(0, 2**20, (3, 20)) / 2**20
    halves = [slice(0, 10), slice(10, 20)]
    costs = [[lines.lengths(each[half], y[half]) ** 2 for each in (x, z)] for half in halves]
    expected = np.mean([optimum([np.full(10, 0.1)] * 2, pair, [0.5, 0.5]) for pair in costs])
    x, z, y = (each + far * (np.arange(20) >= 10) for each in (x, z, y))
    clouds = [bo.PointCloud(x, y), bo.PointCloud(z, y)]
    result = bo.solve(bo.Barycenter(np.ones((2, 20)), clouds, eta=0))
    assert result.transport_cost == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_a_distant_support_gets_all_the_mass_at_its_near_end(metric):
    x, y = np.random.default_rng(0).random((2, 50))
    result = bo.solve(bo.Barycenter([x, y], bo.PointCloud(x, y + 1e5, metric), eta=0))
    assert result.barycenter[y.argmin()] == 1 and result.passes < 0.1


@pytest.mark.slow
def test_long_inputs_need_neither_highs_nor_a_pass_over_the_pairs():
    code = """if True:
        import sys
        sys.modules["highspy"] = None
        import numpy as np, bench_ot as bo
        from bench_ot._geometry import protocols
        del protocols.Pricing
        x, y, z = np.random.default_rng(0).random((3, 30_000))
        clouds = [bo.PointCloud(each, z, "euclidean", power=3) for each in (x, y[:999])]
        for problem in (
            bo.Barycenter([x, y, z], bo.Grid(30_000, "euclidean"), eta=0),
            bo.Barycenter([y, x[:999]], clouds, eta=0),
            bo.FreeBarycenter([x, y], size=9999, eta=0),
        ):
            print(bo.solve(problem).status, bo.solve(problem, gap=1e-3).options)
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "converged {'compiled': True}\n" * 3, done.stderr


@pytest.mark.parametrize("seeds", SEEDS)
def test_a_free_support_is_the_mean_of_the_quantiles(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        *sizes, k = rng.integers(1, 9, rng.integers(2, 6))
        clouds, weights = lines.points(rng, *sizes), rng.dirichlet(np.ones(len(sizes)))
        counts = [np.r_[1, rng.integers(0, 3, n - 1)] for n in sizes]
        atoms = [np.sort(x.repeat(k * a)) for x, a in zip(clouds, counts, strict=True)]
        expected = weights @ [x.reshape(k, -1).mean(axis=1) for x in atoms]
        result = bo.solve(bo.FreeBarycenter(clouds, size=k, eta=0, masses=counts, weights=weights))
        assert result.support.ravel() == pytest.approx(expected, abs=1e-13), seed
        value = weights @ [ot.wasserstein_1d(x, expected, p=2) for x in atoms]
        assert [result.objective, result.transport_cost] == pytest.approx([value] * 2, abs=1e-13)
        assert result.gap < 1e-12
        checks.assert_feasible(result.plan(0), counts[0] / counts[0].sum(), np.full(k, 1 / k))


def test_the_referee_sees_a_support_that_is_not_the_best():
    problem = bo.FreeBarycenter([[-1, 1], [-3, 3]], size=2, eta=0)
    referee, plans = Referee(formulation_of(problem), 1.0, 1), [np.full((2, 2), 0.25)] * 2
    # With both points at the mean, every plan is optimal and no point wants to move.
    score = referee.score(bo.Iterate(potentials=np.zeros((2, 2)), plans=plans, support=[[0], [0]]))
    assert not score.is_optimal and (score.objective, score.gap) == pytest.approx((1, 4))


def test_a_free_result_is_saved_read_and_compared(tmp_path):
    problem = bo.FreeBarycenter([[0, 10], [16, 2], [5]], size=2, eta=0, weights=[1, 1, 0])
    bo.solve(problem, init=[7, 7]).save(tmp_path / "r.npz")
    result = bo.load(tmp_path / "r.npz")
    assert result.converged and result.support.ravel().tolist() == [1, 13] and result.gap < 1e-12
    assert result.barycentric_map(1).ravel().tolist() == [13, 1]
    assert result.plan(2).tolist() == [[0.5, 0.5]]
    f, g = result.duals(0)
    assert f.mean() + g.mean() == pytest.approx(5)
    assert bo.list_solvers(problem) == ["auto", "exact"]
    assert [each.status for each in bo.compare(problem).results] == ["converged"]


@pytest.mark.parametrize("count", [3, 5, 7])
def test_spectra_give_numpys_quantile_mean(count):
    """With an odd count, no mean lies halfway between two bins."""
    measures = spectra(count, 500)
    result = bo.solve(bo.Barycenter(measures, bo.Grid(500), eta=0))
    assert result.barycenter == pytest.approx(quantile_mean(measures), abs=1e-13)
