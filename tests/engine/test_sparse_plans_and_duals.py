"""`plan(sparse=True)` and `duals()`, at any eta."""

import numpy as np
import pytest
from scipy import sparse

import bench_ot as bo
from bench_ot._plans.gibbs import GibbsPlans
from tests.exact import checks

RNG = np.random.default_rng(0)
A, B, C = checks.masses("half empty", RNG, 300, 300, 300)
MATRIX = np.where((RNG.random((300, 300)) < 0.6), np.inf, RNG.random((300, 300)))
COSTS = {
    "grid": bo.Grid((15, 20)),
    "euclidean grid": bo.Grid((15, 20), "euclidean"),
    "cloud": bo.PointCloud(*RNG.random((2, 300, 2))),
    "line": bo.PointCloud(*RNG.random((2, 300)), "cityblock"),
    "offset": 1e4 + RNG.random((300, 300)),
    "forbidden": MATRIX,
    "sparse": checks.with_absent_pairs(MATRIX),
}


def matrix(name):
    return MATRIX if name == "sparse" else checks.cost_matrix(COSTS[name])


@pytest.mark.parametrize("name", COSTS)
def test_a_sparse_plan_drops_a_billionth_and_is_never_dense(monkeypatch, name):
    result = bo.solve(bo.Barycenter([A, B], COSTS[name], eta=2e-3), tol=1e-3)
    dense = result.plan(1)
    monkeypatch.delattr(GibbsPlans, "dense")
    plan = result.plan(1, sparse=True)
    assert isinstance(plan, sparse.csr_array) and plan.nnz < 0.7 * np.count_nonzero(dense)
    assert (np.abs(dense - plan.toarray()).sum(axis=1) <= 1e-9 * B).all()


@pytest.mark.parametrize("solver", ["aam:output=averaged", "sinkhorn"])
@pytest.mark.parametrize(("eta", "rounded"), [(0.02, False), (0.02, True), (0, True)])
def test_so_is_any_other_plan(solver, eta, rounded):
    result = bo.solve(bo.make_problem("clouds", size=30, eta=eta), solver, gap=0.02)
    plans = result.plan(rounded=rounded), result.plan(rounded=rounded, sparse=True).toarray()
    assert np.abs(plans[0] - plans[1]).sum() <= 1e-9


@pytest.mark.parametrize("name", COSTS)
def test_duals_give_the_plan_and_are_finite_at_empty_points(name):
    eta, cost = 0.02, matrix(name)
    result = bo.solve(bo.Transport(A, B, COSTS[name], eta=eta), tol=1e-9)
    f, g = result.duals()
    kernel = np.exp((f[:, None] + g - cost) / eta)
    np.testing.assert_allclose(A[:, None] * B * kernel, result.plan(), atol=1e-9)
    np.testing.assert_allclose(np.r_[kernel @ B, A @ kernel], 1, rtol=1e-5)
    assert A @ f == pytest.approx(B @ g)


@pytest.mark.parametrize("name", COSTS)
def test_exact_duals_hold_between_empty_points_too(name):
    checks.assert_optimal(bo.solve(bo.Transport(A, B, COSTS[name], eta=0)), matrix(name))


def test_a_barycenter_has_duals_for_each_input():
    result = bo.solve(
        bo.Barycenter([A, B, C], COSTS["grid"], eta=0.02, weights=[1, 2, 0]), tol=1e-10
    )
    for index, mu in enumerate([A, B, C]):
        f, g = result.duals(index)
        plan = np.outer(mu, result.barycenter) * np.exp((f[:, None] + g - matrix("grid")) / 0.02)
        np.testing.assert_allclose(plan, result.plan(index), atol=1e-8)
    with pytest.raises(ValueError, match="say which"):
        result.duals()


def test_a_point_without_a_partner_has_a_finite_potential():
    cost = [[1, np.inf, np.inf], [np.inf, 2, np.inf], [np.inf, np.inf, np.inf]]
    for eta in (0, 0.1):
        f, g = bo.solve(bo.Transport([1, 0, 0], [1, 0, 0], cost, eta=eta)).duals()
        assert np.isfinite([f, g]).all() and f[0] + g[0] == pytest.approx(1)
