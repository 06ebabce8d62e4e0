"""Costs and masses over many orders of magnitude, and what the referee lets through."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._engine.referee import Referee
from bench_ot._geometry.meter import Meter
from bench_ot._problems.problem import formulation_of
from bench_ot._solvers.exact import vertex
from bench_ot._solvers.exact.transport_lp import TransportLp
from bench_ot._support.pairs import Pairs
from tests.exact import checks

pytestmark = pytest.mark.usefixtures("either_way")

N, RNG = 40, np.random.default_rng(5)
(X, Y), EVEN, CHANCE = RNG.random((2, N, 3)), np.full(N, 1 / N), RNG.random((N, N))
COST = cdist(X, Y, "sqeuclidean")


def assigned(cost):
    return cost[linear_sum_assignment(cost)].sum() / N


def assert_finds(expected, cost, solver="auto", a=EVEN, b=EVEN):
    result = bo.solve(bo.Transport(a, b, cost, eta=0), solver)
    assert result.converged and result.gap < 1e-9 * expected
    assert result.transport_cost == pytest.approx(expected, rel=1e-11, abs=0)
    assert result.objective == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("solver", ["auto", "lp"])
@pytest.mark.parametrize("unit", [1e-200, 1e-14, 1e14, 1e200])
def test_any_units(solver, unit):
    assert_finds(unit * assigned(COST), unit * COST, solver)


@pytest.mark.parametrize("penalty", [1e9, 1e15, 1e30, 1e300, np.inf])
@pytest.mark.parametrize("share", [0.3, 0.8])
@pytest.mark.parametrize("solver", ["auto", "lp"])
def test_a_penalty_that_is_not_paid_costs_no_digits(solver, share, penalty):
    banned = (share > CHANCE) & ~np.eye(N, dtype=bool)
    assert_finds(assigned(np.where(banned, np.inf, COST)), np.where(banned, penalty, COST), solver)


def test_a_penalty_that_must_be_paid():
    cost = COST.copy()
    cost[:3, 2:] = 1e15
    assert_finds(1e15 / N, cost)


@pytest.mark.parametrize("dimension", [1, 3])
def test_two_clusters_far_apart(dimension):
    x, y = X[:, :dimension].copy(), Y[:, :dimension].copy()
    x[:7] += 1e7
    y[:7] += 1e7
    cost = cdist(x, y, "sqeuclidean")
    assert_finds(assigned(cost[:7, :7]) + assigned(cost[7:, 7:]), bo.PointCloud(x, y))


def test_masses_that_tie_but_for_rounding_do_not_cross_a_gap():
    cloud = bo.PointCloud([[0, 0], [0, 1], [1e9, 0]], [[0, 2], [1e9, 1]])
    assert_finds(0.1 * 4 + 0.2 + 0.7, cloud, a=[0.1, 0.2, 0.7], b=[0.3, 0.7])


@pytest.mark.parametrize("dimension", [1, 3])
@pytest.mark.parametrize("side", [0, 1])
def test_a_tiny_mass_far_away_is_moved(dimension, side):
    x, y = X[:, :dimension], Y[:, :dimension]
    clouds, masses = [np.r_[x, np.full((1, dimension), 1e15)], y], [np.r_[EVEN, 1e-30], EVEN]
    expected = assigned(cdist(x, y, "sqeuclidean")) + dimension
    order = slice(None, None, 1 - 2 * side)
    assert_finds(expected, bo.PointCloud(*clouds[order]), "auto", *masses[order])


@pytest.mark.parametrize("kind", checks.MASSES)
def test_a_cloud_and_its_copy_with_a_little_noise(kind):
    rng = np.random.default_rng(0)
    moved, [a] = X + 1e-9 * rng.normal(size=X.shape), checks.masses(kind, rng, N)
    assert_finds(a @ np.square(X - moved).sum(axis=1), bo.PointCloud(X, moved), "auto", a, a)


@pytest.mark.parametrize("seed", range(6))
def test_long_tails_beside_penalties(seed):
    rng = np.random.default_rng(seed)
    cost = np.where(rng.random((300, 45)) < 0.6, 1e15, rng.random((300, 45)))
    [a], [b] = checks.masses("tails", rng, 300), checks.masses("random", rng, 45)
    checks.assert_optimal(bo.solve(bo.Transport(a, b, cost, eta=0)), cost)


def scored(cost, plan, g, a=EVEN, b=EVEN):
    referee = Referee(formulation_of(bo.Transport(a, b, cost, eta=0)), 1.0, 1)
    return referee.score(bo.Iterate(potentials=g, plans=sparse.csr_array(plan)))


def test_the_referee_sees_a_wrong_plan_beside_a_huge_cost():
    cost = np.where(CHANCE < 0.2, 1e15, COST)
    best = bo.solve(bo.Transport(EVEN, EVEN, cost, eta=0))
    worse = bo.solve(bo.Transport(EVEN, EVEN, cost + 0.05 * RNG.random((N, N)), eta=0)).plan()
    excess = checks.plan_cost(worse, cost) - best.transport_cost
    assert scored(cost, best.plan(), best.potentials).is_optimal and excess > 1e-5
    score = scored(cost, worse, best.potentials)
    assert not score.is_optimal and score.gap == pytest.approx(excess)
    assert not scored(cost, worse, best.potentials + 1e15).is_optimal
    assert not scored(cost, best.plan(), 0 * EVEN).is_optimal


def test_the_referee_sees_a_tiny_mass_that_was_left_behind():
    cost, a, b = [[1, 1e30], [1e30, 1]], [1, 3e-20], [1, 1e-20]
    score = scored(cost, np.diag([1, 1e-20]), [0, 0], a, b)
    assert not score.is_optimal and score.gap >= 2e10


def test_tiny_masses_at_huge_costs_do_not_loosen_the_certificate():
    cost = np.full((8, 8), 1e20)
    cost[:2, :2] = [[1, 2], [2, 1]]
    masses, swapped = np.r_[0.5, 0.5, np.full(6, 1e-40)], np.eye(8)[[1, 0, *range(2, 8)]]
    g = np.r_[0, 0, np.full(6, 0.99e20)]
    assert scored(cost, np.diag(masses), g, masses, masses).is_optimal
    assert not scored(cost, swapped * masses, g, masses, masses).is_optimal


@pytest.mark.parametrize("metric", checks.METRICS)
def test_measures_that_hardly_differ(metric):
    rng = np.random.default_rng(0)
    a, grid = rng.uniform(1, 2, 400), bo.Grid((20, 20), metric)
    b = a * (1 + 1e-9 * rng.normal(size=400))
    result = bo.solve(bo.Transport(a, b, grid, eta=0))
    checks.assert_optimal(result, checks.cost_matrix(grid))
    assert 0 < result.gap < 1e-3 * result.transport_cost


def test_a_heavy_outlier_that_serves_many_points():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 600, 3))
    x[0] += 1e6
    a, b = np.r_[30.0, np.ones(599)] / 629, np.full(600, 1 / 600)
    cloud = bo.PointCloud(x, y, "euclidean")
    result = bo.solve(bo.Transport(a, b, cloud, eta=0), max_passes=200)
    checks.assert_optimal(result, checks.cost_matrix(cloud))


@pytest.mark.parametrize("error", [1e-11, 0.3])
def test_a_sparse_plan_that_misses_its_marginals_is_rounded(error):
    best = bo.solve(bo.Transport(EVEN, EVEN, COST, eta=0))
    score = scored(COST, best.plan() * (1 + error * (CHANCE - 0.5)), best.potentials)
    checks.assert_feasible(plan := score.feasible.dense(0), EVEN, EVEN)
    assert 0 < checks.plan_cost(plan, COST) - best.objective <= score.gap < error


def test_what_a_flow_has_lost_to_rounding_is_put_back():
    a, b = checks.masses("random", np.random.default_rng(0), N, N)
    problem = bo.Transport(a, b, COST, eta=0)
    plan = bo.solve(problem).plan()
    pose = TransportLp(formulation_of(problem).geometry, a, b, Meter(), 1)
    drifted = Pairs.of_array(plan * (1 + 1e-11 * CHANCE), plan > 0)
    assert np.abs(vertex.cleaned(pose, drifted).values - plan[plan > 0]).sum() < 1e-14


def test_lp_keeps_the_digits_of_its_potentials():
    rng = np.random.default_rng(0)
    a, b = checks.masses("random", rng, 400, 400)
    result = bo.solve(bo.Transport(a, b, bo.PointCloud(*rng.random((2, 400, 2))), eta=0), "lp")
    assert result.gap < 1e-12 * result.transport_cost


def test_a_plan_of_no_cost_is_not_optimal_beside_negative_costs():
    assert not scored([[0, -1], [-1, 0]], np.eye(2) / 2, [0, 0], [1, 1], [1, 1]).is_optimal


@pytest.mark.parametrize(
    ("plan", "complaint"),
    [(np.eye(3), "shape"), (-np.eye(2), "negative mass"), (np.diag([1, np.nan]), "NaN")],
)
def test_a_malformed_sparse_plan_is_refused(plan, complaint):
    with pytest.raises((ValueError, FloatingPointError), match=complaint):
        scored(np.eye(2), plan, [0, 0], [1, 1], [1, 1])


@pytest.mark.parametrize("solver", ["auto", "lp"])
@pytest.mark.parametrize("form", [np.asarray, checks.with_absent_pairs])
def test_infeasibility_is_named(solver, form):
    cost = COST.copy()
    cost[:3, 2:] = np.inf
    pinned = [form(np.where(np.eye(2), 1.0, np.inf))] * 2
    for problem in (
        bo.Transport(EVEN, EVEN, form(cost), eta=0),
        bo.Barycenter([[0.4, 0.6], [0.425, 0.575]], pinned, eta=0),
    ):
        with pytest.warns(bo.ConvergenceWarning, match="infeasible"):
            result = bo.solve(problem, solver)
        assert result.status == "failed" and result.transport_cost is None
        assert solver == "lp" or "0.025 of the mass" in result.message
