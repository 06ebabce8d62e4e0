"""Exact barycenters against the full linear programme, written out here for HiGHS."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import bench_ot as bo
from bench_ot._solvers.exact import barycenter, programme
from tests import oracles
from tests.exact import checks

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")


def optimum(measures, costs, weights):
    k, blocks = costs[0].shape[1], []
    for cost in costs:
        by_rows = sparse.kron(sparse.eye(len(cost)), np.ones((1, k)))
        blocks.append((by_rows, sparse.kron(np.ones((1, len(cost))), sparse.eye(k))))
    rows, columns = (sparse.block_diag(part) for part in zip(*blocks, strict=True))
    common = sparse.vstack([-sparse.eye(k)] * len(costs))
    prices = np.concatenate(
        [*(w * x.ravel() for w, x in zip(weights, costs, strict=True)), [0] * k]
    )
    is_allowed = prices < np.inf
    scale = np.abs(prices[is_allowed]).max() or 1.0
    solution = linprog(
        prices[is_allowed] / scale,
        A_eq=sparse.block_array([[rows, None], [columns, common]], format="csc")[:, is_allowed],
        b_eq=1e4 * np.r_[np.concatenate([x.ravel() for x in measures]), np.zeros(len(costs) * k)],
        options={"presolve": False, "dual_feasibility_tolerance": 1e-10},
    )
    return solution.fun * scale / 1e4


def assert_solves(problem, costs=None):
    result, costs = bo.solve(problem), costs or oracles.matrices(problem)
    assert result.converged and result.solver == "exact"
    value = dual = 0.0
    for a, (mu, cost) in enumerate(zip(problem.measures, costs, strict=True)):
        plan, (f, g) = result.plan(a), result.duals(a)
        checks.assert_feasible(plan, mu, result.barycenter)
        value += problem.weights[a] * checks.plan_cost(plan, cost)
        dual += problem.weights[a] * (mu.ravel() @ f + result.barycenter.ravel() @ g)
    expected = optimum(problem.measures, costs, problem.weights)
    assert [value, dual, result.transport_cost] == pytest.approx([expected] * 3, rel=1e-8, abs=0)
    return result


@pytest.mark.parametrize("kind", [kind for kind in checks.MASSES if kind != "equal"])
@pytest.mark.parametrize("metric", checks.METRICS)
def test_images(metric, kind):
    rng = np.random.default_rng(0)
    grid = bo.Grid((6, 7), metric, rng.choice([1e-6, 1e5]))
    assert_solves(
        bo.Barycenter(checks.masses(kind, rng, 42, 42, 42), grid, eta=0, weights=[1, 2, 4])
    )


@pytest.mark.parametrize("seed", range(12))
def test_each_input_with_a_cost_of_its_own(seed):
    rng = np.random.default_rng(seed)
    sizes, support = rng.integers(1, 25, rng.integers(1, 5)), rng.random((rng.integers(1, 25), 2))
    measures = checks.masses(rng.choice(list(checks.MASSES)), rng, *sizes)
    clouds = [bo.PointCloud(rng.random((n, 2)), support) for n in sizes]
    assert_solves(bo.Barycenter(measures, clouds, eta=0))
    costs = [rng.integers(1, 9, (n, len(support))) * 1e-9 for n in sizes]
    assert_solves(bo.Barycenter(measures, costs, eta=0), costs)
    for cost in costs:
        cost[:, 1:][rng.random(cost[:, 1:].shape) < 0.5] = np.inf
    for given in (costs, list(map(checks.with_absent_pairs, costs))):
        assert_solves(bo.Barycenter(measures, given, eta=0), costs)
    assert_solves(bo.Barycenter(measures, [np.minimum(x, 1e6) for x in costs], eta=0), costs)


@pytest.mark.parametrize("few_constraints", [0, 10**9])
def test_pairs_that_the_start_lacks_are_added(monkeypatch, few_constraints):
    monkeypatch.setattr(barycenter, "DEPTH", 0.01)
    monkeypatch.setattr(programme, "FEW_CONSTRAINTS", few_constraints)
    assert_solves(bo.make_problem("shapes", size=9, eta=0))


@pytest.mark.parametrize("weight", [1e-13, 0])
def test_an_input_of_next_to_no_weight_gets_its_own_optimal_plan(weight):
    rng = np.random.default_rng(0)
    measures, cost = checks.masses("random", rng, 20, 20, 20), rng.random((20, 20))
    result = bo.solve(bo.Barycenter(measures, cost, eta=0, weights=[1, 1, weight]))
    best = oracles.ot.emd2(measures[2], result.barycenter, cost)
    assert checks.plan_cost(result.plan(2), cost) == pytest.approx(best, rel=1e-10)
