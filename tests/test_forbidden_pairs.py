"""With forbidden pairs, rounding and certificates work whenever the problem is feasible."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import bench_ot as bo
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
N = 24
RNG = np.random.default_rng(0)
COST, (ROW, COLUMN), UNIFORM = RNG.random((N, N)), np.indices((N, N)), np.full(N, 1 / N)
PATTERNS = {
    "random": (RNG.random((N, N)) < 0.7) & (ROW != COLUMN),
    "band": np.abs(ROW - COLUMN) > 1,
    "blocks": ROW // 8 != COLUMN // 8,
    "triangle": ROW > COLUMN,  # only the diagonal is feasible
}


def assert_feasible(plan, cost, rows, columns):
    assert plan.min() >= 0 and not plan[np.isinf(cost)].any()
    np.testing.assert_allclose(np.r_[plan.sum(1), plan.sum(0)], np.r_[rows, columns], atol=1e-13)


@pytest.mark.parametrize("solver", ["sinkhorn", "aam:output=averaged"])
@pytest.mark.parametrize("passes", [1, 10, 200])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_any_iterate_rounds_to_a_plan_within_its_gap(pattern, passes, solver):
    cost = np.where(PATTERNS[pattern], np.inf, COST)
    result = bo.solve(bo.Transport(UNIFORM, UNIFORM, cost, eta=0.02), solver, max_passes=passes)
    plan = result.plan(rounded=True)
    assert_feasible(plan, cost, UNIFORM, UNIFORM)
    assert oracles.objective(plan, cost, 0.02) <= result.objective + result.gap < np.inf


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_gap_is_a_target_at_any_eta(pattern):
    cost = np.where(PATTERNS[pattern], np.inf, COST)
    best = cost[linear_sum_assignment(cost)].mean()
    assert bo.solve(bo.Transport(UNIFORM, UNIFORM, cost, eta=0.02), gap=1e-8).converged
    for gap in (1e-4, None):
        result = bo.solve(bo.Transport(UNIFORM, UNIFORM, cost, eta=0), gap=gap)
        assert result.converged and -1e-12 < result.transport_cost - best <= (gap or 1e-9)
        assert_feasible(result.plan(), cost, UNIFORM, UNIFORM)


def test_a_barycenter_that_one_input_pins_down():
    costs, measures = [np.where(PATTERNS["blocks"], np.inf, COST), COST.T], RNG.random((2, N))
    problem = bo.Barycenter(measures, costs, eta=0.05)
    rough = bo.solve(problem, "ibp", tol=1e-2)
    for index, cost in enumerate(costs):
        plan = rough.plan(index, rounded=True)
        assert_feasible(plan, cost, problem.measures[index], rough.barycenter)
    sharp = bo.solve(problem, gap=1e-9)
    assert sharp.converged and sharp.objective <= rough.objective + rough.gap < np.inf


def test_an_infeasible_problem_has_no_certificate_and_says_so():
    problem = bo.Transport([0.5 + 1e-9, 0.5 - 1e-9], [0.5, 0.5], [[0, np.inf], [1, 0]], eta=0.1)
    with pytest.warns(bo.ConvergenceWarning, match="no feasible plan"):
        result = bo.solve(problem, gap=1.0, max_passes=100)
    assert result.gap == np.inf and result.to_dict()["gap"] is None
    with pytest.raises(ValueError, match="no feasible plan"):
        result.plan(rounded=True)
