"""How runs end where there is no right value to give, or no budget to find it."""

import cProfile
import math
import pstats
import warnings

import numpy as np
import pytest

import bench_ot as bo
from tests.values.hard import PAIRS

INF = math.inf
APART = np.array([[0, 1, INF], [1, 0, INF], [INF, INF, 0]])


def quietly(call, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=bo.ConvergenceWarning):
        return call(*arguments, **options)


@pytest.mark.parametrize("eta", [0, 1e-6, 0.1, 1e4])
@pytest.mark.parametrize("excess", [0.2, 1e-8])
def test_an_infeasible_problem_is_named_at_any_eta(eta, excess, either_way):
    a, b = np.array([0.25, 0.25, 0.5]), np.array([0.25, 0.25 - excess, 0.5 + excess])
    for problem in bo.Transport(a, b, APART, eta=eta), bo.Barycenter([a, b], APART, eta=eta):
        with pytest.warns(bo.ConvergenceWarning, match="infeasible"):
            result = bo.solve(problem)
        assert result.status == "failed" and (result.passes or 0) < 2000
    found = quietly(bo.distances, [a, b], APART, eta=eta, progress=False)
    assert found[0, 1] == INF and found[0, 0] < INF


def test_what_is_feasible_but_for_rounding_is_solved(either_way):
    result = bo.solve(bo.Transport([0.1, 0.2, 0.7], [0.15, 0.15, 0.7], APART, eta=0.01))
    assert result.converged and result.transport_cost == pytest.approx(0.05, rel=1e-4)


def test_a_plan_that_underflows_says_so(either_way):
    problem = bo.UnbalancedTransport([1], [2], [[1e4]], eta=0.01, rho=1)
    with pytest.warns(UserWarning, match="underflows"):
        result = bo.solve(problem)
    assert "underflows" in result.message and result.objective == pytest.approx(3.02)
    with pytest.warns(UserWarning, match="problem 1: .*underflows"):
        bo.solve_many([PAIRS["nearly equal"].problem(), problem], progress=False)


def test_so_does_a_cost_that_rounding_leaves_two_digits():
    cost, b = np.minimum(APART, 1e9), [0.25, 0.25 - 1e-7, 0.5 + 1e-7]
    with pytest.warns(UserWarning, match="float64 cannot vouch"):
        result = bo.solve(bo.UnbalancedTransport([0.25, 0.25, 0.5], b, cost, eta=1e3, rho=1e25))
    assert result.transport_cost == pytest.approx(100.25, rel=0.02)


def test_a_divergence_below_the_floor_says_so_but_equal_measures_are_at_0(either_way):
    x = np.random.default_rng(0).random((12, 2))
    with pytest.warns(bo.ConvergenceWarning, match="float64"):
        found = bo.divergence(None, None, bo.PointCloud(x, x + 1e-9), eta=0.1)
    assert not found.converged and abs(found.value) < 1e-14
    shuffled = bo.divergence(None, None, bo.PointCloud(x, x[::-1]), eta=0.1)
    assert shuffled.converged and shuffled.value == 0


@pytest.mark.parametrize("size", [2, 300])
def test_potentials_that_rounding_decides_come_with_a_warning(size, either_way):
    """Each group's masses balance, and no mass crosses between the two."""
    x, y = np.random.default_rng(0).random((2, 2 * size)) + np.repeat([0, 100], size)
    result = bo.solve(bo.Transport(None, None, bo.PointCloud(x, y), eta=0.05))
    assert result.converged and not result.message
    with pytest.warns(bo.ConvergenceWarning, match="kink"):
        f, _ = result.duals()
    alone, _ = bo.solve(
        bo.Transport(None, None, bo.PointCloud(x[:size], y[:size]), eta=0.05)
    ).duals()
    assert np.ptp(f[:size] - alone) < 1e-3 * np.ptp(alone)


@pytest.mark.parametrize("passes", [3, 10, 40])
def test_max_passes_holds_for_all_the_stages_together(passes, either_way):
    problem = PAIRS["power laws"].problem()
    alone = quietly(bo.solve, problem, max_passes=passes)
    [batched] = quietly(bo.solve_many, [problem], max_passes=passes, progress=False)
    for result in alone, batched:
        assert result.status == "max_passes" and result.passes <= passes + 1


@pytest.mark.parametrize("divergence", [False, True])
def test_a_large_matrix_keeps_its_budget(divergence, ticks):
    measures = np.random.default_rng(0).random((3000, 12, 12))
    options = {"eta": 1e-3, "divergence": divergence, "progress": False}
    with pytest.warns(bo.ConvergenceWarning, match="max_seconds"), cProfile.Profile() as profile:
        found = bo.distances(measures, bo.Grid((12, 12)), max_seconds=3, **options)
    assert np.isnan(found).mean() > 0.9
    assert pstats.Stats(profile).total_calls < 20 * len(measures)  # so none for each pair


@pytest.mark.parametrize("far", [1e3, 1e6])
def test_a_far_point_does_not_end_a_free_support_early(far):
    rng = np.random.default_rng(1)
    clouds = [np.r_[rng.normal(size=(30, 2)) + shift, [[far, 0]]] for shift in (0, 3)]
    problem = bo.FreeBarycenter(clouds, size=31, eta=0.5)
    result = bo.solve(problem)
    sums = np.mean([result.apply(x, i, transpose=True) for i, x in enumerate(clouds)], axis=0)
    assert result.converged
    assert np.abs(sums / result.barycenter[:, None] - result.support).max() < 1e-3


def test_a_free_support_that_starts_at_one_place_spreads_out():
    clouds = [np.array([[0.0], [10.0], [20.0]]) + shift for shift in (0, 2)]
    result = bo.solve(bo.FreeBarycenter(clouds, size=3, eta=0.5), init=np.full((3, 1), 11.0))
    assert np.sort(result.support.ravel()) == pytest.approx([1, 11, 21], abs=1e-3)


def test_an_exact_barycenter_cut_short_keeps_its_best_point():
    t = np.linspace(0, 1, 150)
    measures = np.exp(-np.square(t - np.linspace(0.3, 0.7, 6)[:, None]) / 0.004) + 1e-3
    measures /= measures.sum(axis=1, keepdims=True)
    problem, values = bo.Barycenter(measures, bo.Grid(150), eta=0), []
    for passes in 5, 15, 50, 100_000:
        result = quietly(bo.solve, problem, max_passes=passes)
        plans = [result.plan(index) for index in range(6)]
        missed = np.mean([np.abs(plan.sum(axis=0) - result.barycenter).sum() for plan in plans])
        assert result.residual == pytest.approx(missed, abs=1e-9)
        costs = bo.distances([result.barycenter], bo.Grid(150), others=measures, eta=0)
        values.append(costs.mean())
    uniform = bo.distances([np.ones(150)], bo.Grid(150), others=measures, eta=0).mean()
    assert (np.diff([uniform, *values]) <= 1e-12).all() and values[2] < uniform / 2
