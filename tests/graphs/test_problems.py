"""Every kind of problem and every call gives on a graph what it gives on SciPy's matrix."""

import pickle
import tracemalloc

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._engine.run import Run
from bench_ot._geometry.cost import cost_of, geometry_of
from tests import oracles
from tests.graphs import cases

pytestmark = pytest.mark.usefixtures("as_if_large")

KINDS = {
    "transport": lambda mu, cost: bo.Transport(mu[0], mu[1], cost, eta=0.05),
    "exact": lambda mu, cost: bo.Transport(mu[0], mu[1], cost, eta=0),
    "unbalanced": lambda mu, cost: bo.UnbalancedTransport(mu[0], 2 * mu[1], cost, eta=0.05, rho=1),
    "partial": lambda mu, cost: bo.PartialTransport(mu[0], mu[1], cost, eta=0.05, mass=0.8),
    "barycenter": lambda mu, cost: bo.Barycenter(mu, cost, eta=0.05),
    "exact barycenter": lambda mu, cost: bo.Barycenter(mu, cost, eta=0),
    "unbalanced barycenter": lambda mu, cost: bo.UnbalancedBarycenter(mu, cost, eta=0.05, rho=1),
    "partial barycenter": lambda mu, cost: bo.PartialBarycenter(mu, cost, eta=0.05, mass=0.8),
    "debiased": lambda mu, cost: bo.DebiasedBarycenter(mu, cost, eta=0.05),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("power", "directed"), [(2, False), (1, True)])
def test_each_kind_matches_the_matrix(kind, power, directed, tmp_path):
    rng = np.random.default_rng(0)
    matrix, mu = cases.lengths(rng, 24), cases.measures(rng, 24, 3, share=0.5)
    graph = bo.Graph(matrix, power, directed=directed)
    if directed and kind == "debiased":
        with pytest.raises(ValueError, match="symmetric"):
            KINDS[kind](mu, graph)
        return
    dense = bo.solve(KINDS[kind](mu, cases.costs(matrix, power, directed)))
    bo.solve(KINDS[kind](mu, graph)).save(tmp_path / "r.npz")
    result = bo.load(tmp_path / "r.npz")
    assert result.converged and repr(result.problem.cost) == repr(graph)
    assert result.objective == pytest.approx(dense.objective, rel=1e-5)
    if dense.problem.eta:
        np.testing.assert_allclose(result.plan(0), dense.plan(0), atol=1e-5)


def test_paths_are_found_only_from_the_side_with_fewer_nodes(searches):
    rng = np.random.default_rng(1)
    matrix, (a, b) = cases.lengths(rng, 300), cases.measures(rng, 300)
    b = np.r_[np.full(5, 0.2), np.zeros(295)]
    result = bo.solve(bo.Transport(a, b, bo.Graph(matrix, 2, directed=True), eta=0))
    assert result.transport_cost == pytest.approx(
        oracles.ot.emd2(a, b, cases.costs(matrix, 2, True))
    )
    assert max(searches) == 5 and sum(searches) < 20


@pytest.mark.parametrize(
    "options", [{"eta": 0}, {"eta": 0.1}, {"eta": 0.1, "divergence": True}, {"eta": 0.1, "rho": 1}]
)
@pytest.mark.parametrize("power", [1, 2])
def test_distances_find_each_path_once(options, power, searches):
    rng = np.random.default_rng(2)
    matrix, mu = cases.lengths(rng, 60), cases.measures(rng, 60, 5, share=0.15)
    graph, cost = bo.Graph(matrix, power, directed=False), cases.costs(matrix, power)
    for others in (None, mu[3:]):
        ours, dense = (bo.distances(mu[:3], c, others=others, **options) for c in (graph, cost))
        np.testing.assert_allclose(ours, dense, rtol=1e-5, atol=1e-12)
        assert sum(searches) <= mu.any(axis=0).sum()
        searches.clear()


def test_distances_between_large_measures_are_flows(searches):
    rng = np.random.default_rng(5)
    steps, mu = rng.random(499), cases.measures(rng, 500, 3, share=1)
    found = bo.distances(mu, bo.Graph(np.diag(steps, 1), directed=False), eta=0)
    expected = np.abs(np.cumsum(mu[:, None] - mu, axis=2))[..., :-1] @ steps
    np.testing.assert_allclose(found, expected, atol=1e-13)
    assert not searches


def test_later_calls_reuse_all_the_paths(searches):
    rng = np.random.default_rng(3)
    matrix, mu = cases.lengths(rng, 40), cases.measures(rng, 40, 4, share=1)
    graph, cost = bo.Graph(matrix, directed=False), cases.costs(matrix)
    ours, dense = (bo.divergence(mu[0], mu[1], c, eta=0.1).value for c in (graph, cost))
    assert ours == pytest.approx(dense, rel=1e-5)
    assert searches.count(40) == 1
    searches.clear()
    few = np.r_[0.5, 0.5, np.zeros(38)]
    ours, dense = (
        [x.transport_cost for x in bo.solve_many([bo.Transport(few, b, c, eta=0.1) for b in mu])]
        for c in (graph, cost)
    )
    assert ours == pytest.approx(dense, rel=1e-5) and not searches


def test_a_huge_offset_costs_no_digits():
    rng = np.random.default_rng(4)
    matrix = cases.lengths(rng, 40, chords=0).tolil()
    matrix[19, 20] = matrix[39, 0] = 1e9
    a, b = np.kron(np.eye(2), np.full(20, 0.05))
    result = bo.solve(bo.Transport(a, b, bo.Graph(matrix, directed=False), eta=0.1))
    dense = bo.solve(bo.Transport(a, b, cases.costs(matrix.tocsr()) - 1e9, eta=0.1))
    assert result.converged
    np.testing.assert_allclose(result.plan(), dense.plan(), atol=1e-5)


@pytest.mark.parametrize(
    ("eta", "solvers"), [(0.05, ["auto", "pot", "greenkhorn", "newton"]), (0, ["exact", "lp"])]
)
def test_solvers_are_compared(eta, solvers):
    problem = bo.make_problem("roads", size=40, eta=eta)
    results = bo.compare(problem, solvers, repeats=1, **{"tol": 1e-4} if eta else {}).results
    assert all(result.converged for result in results)
    assert np.ptp([result.transport_cost for result in results]) < 1e-3


def test_no_contestant_pays_for_the_paths_that_all_share(monkeypatch):
    found, execute = [], Run.execute

    def noting(run, seconds):
        found.append(run.formulation.reduced.geometry.is_known)
        return execute(run, seconds)

    monkeypatch.setattr(Run, "execute", noting)
    for eta, solver in [(0.05, "sinkhorn"), (0, "exact")]:
        bo.compare(bo.make_problem("roads", size=40, eta=eta), [solver], repeats=1)
        assert found[0] == bool(eta)
        found.clear()


def test_a_part_of_a_graph_reaches_other_machines_whole():
    rng = np.random.default_rng(6)
    matrix, rows, columns = cases.lengths(rng, 30), np.array([2, 7, 9]), np.array([0, 7])
    part = geometry_of(bo.Graph(matrix, 2, directed=True)).select(np.array([0]), rows, columns)
    for cost, expected in [(part, lambda x: x), (part.transposed(), np.transpose)]:
        copy = geometry_of(pickle.loads(pickle.dumps(cost_of(cost))))
        whole = cases.costs(matrix, 2, directed=True)
        np.testing.assert_allclose(copy.matrix(), expected(whole[rows][:, columns]))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "eta", "limit"), [(1100, 0.05, 8e6), (2200, 0.003, 6.2e7)])
def test_paths_keep_to_the_memory_limit(size, eta, limit):
    """The first matrix does not fit, and the second leaves no room for a copy."""
    problem = bo.make_problem("roads", size=size, eta=eta, power=2)
    tracemalloc.start()
    result = bo.solve(problem, max_memory=limit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    dense = bo.Transport(problem.a, problem.b, cases.costs(problem.cost.lengths, 2), eta=eta)
    assert result.converged and peak < limit
    assert result.transport_cost == pytest.approx(bo.solve(dense).transport_cost, rel=1e-4)


@pytest.mark.parametrize("call", ["solve", "distances"])
def test_the_search_for_paths_keeps_the_time_limit(call, time_is_up_when, searches):
    problem = bo.make_problem("roads", size=2000, eta=0.01)
    time_is_up_when(lambda: sum(searches) > 100)
    with pytest.warns(bo.ConvergenceWarning, match="max_seconds"):
        if call == "solve":
            bo.solve(problem, max_seconds=1)
        else:
            bo.distances([problem.a, problem.b], problem.cost, eta=0.01, max_seconds=1)
    assert sum(searches) < 1000
