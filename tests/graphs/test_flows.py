"""Exact problems at power 1, which are solved as flows on the edges."""

import pickle

import numpy as np
import pytest
from scipy import sparse

import bench_ot as bo
from bench_ot._engine.referee import Referee
from bench_ot._geometry.graphs import graph_geometry
from bench_ot._problems.problem import formulation_of
from bench_ot._solvers.exact import barycenter, network_flow
from bench_ot._solvers.exact.interior import crossover
from bench_ot._support.pairs import Pairs, Routed
from tests import oracles
from tests.exact import checks
from tests.graphs import cases

pytestmark = pytest.mark.usefixtures("as_if_large")


@pytest.fixture(params=["from a tree", "in boxes", "from interior points"])
def start(request, monkeypatch):
    if request.param != "from a tree":
        monkeypatch.setattr(network_flow, "PATIENCE", 1e-9)
    if request.param == "from interior points":
        for name in ("FEWEST_NODES", "FEWEST_IF_THIN", "DEPTH_POWER"):
            monkeypatch.setattr(crossover, name, 0)
        monkeypatch.setattr(network_flow, "AFTER_CROSSOVER", 1e15)
    return request.param


@pytest.mark.parametrize("kind", cases.LENGTHS)
@pytest.mark.parametrize("directed", [False, True])
def test_transport_is_optimal_and_finds_no_distances(kind, directed, start, searches):
    rng = np.random.default_rng(1)
    for masses in list(checks.MASSES)[:: 1 if start == "from a tree" else 2]:
        matrix = cases.lengths(rng, n := int(rng.integers(20, 70)), kind, rng.uniform(0, 2))
        (a, b), cost = checks.masses(masses, rng, n, n), cases.costs(matrix, 1, directed)
        result = bo.solve(bo.Transport(a, b, bo.Graph(matrix, directed=directed), eta=0))
        assert checks.assert_optimal(result, cost) == pytest.approx(oracles.ot.emd2(a, b, cost))
        assert masses == "tails" or not sum(searches)
        searches.clear()


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("mass", [0.4, 1.0])
def test_partial_transport_matches_pot(directed, mass, start):
    rng = np.random.default_rng(2)
    matrix, (a, b) = cases.lengths(rng, 50), cases.measures(rng, 50, share=0.4)
    graph, cost, b = bo.Graph(matrix, directed=directed), cases.costs(matrix, 1, directed), 1.5 * b
    result = bo.solve(bo.PartialTransport(a, b, graph, eta=0, mass=(mass := mass * a.sum())))
    plan, best = result.plan(), oracles.ot.partial.partial_wasserstein2(a, b, cost, mass)
    assert result.converged and plan.sum() == pytest.approx(mass)
    assert (plan.sum(1) <= a + 1e-14).all() and (plan.sum(0) <= b + 1e-14).all()
    assert [result.transport_cost, (plan * cost).sum()] == pytest.approx([best] * 2)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("weights", [[1, 1, 1], [3, 1, 2], [2, 1, 2]])
def test_a_barycenter_matches_the_full_programme(directed, weights, monkeypatch, searches):
    monkeypatch.delattr(barycenter, "solve")
    rng = np.random.default_rng(3)
    matrix, measures = cases.lengths(rng, 30), cases.measures(rng, 30, 3, share=0.5)
    graph, cost = bo.Graph(matrix, directed=directed), cases.costs(matrix, 1, directed)
    result = bo.solve(bo.Barycenter(measures, graph, eta=0, weights=weights))
    best = bo.solve(bo.Barycenter(measures, cost, eta=0, weights=weights), "lp").transport_cost
    values = [oracles.ot.emd2(mu, result.barycenter, cost) for mu in measures]
    assert result.converged and not sum(searches)
    assert [result.objective, np.average(values, weights=weights)] == pytest.approx([best] * 2)
    checks.assert_feasible(result.plan(1), measures[1], result.barycenter)


def test_interior_points_leave_the_simplex_little_to_do(monkeypatch):
    monkeypatch.setattr(crossover, "FEWEST_NODES", 0)
    monkeypatch.setattr(network_flow, "PATIENCE", 0.1)
    monkeypatch.delattr(f"{network_flow.__name__}._Problem.in_boxes")
    roads = bo.make_problem("roads", size=1000).cost
    a, b = cases.measures(np.random.default_rng(7), 1000)
    assert bo.solve(bo.Transport(a, b, roads, eta=0)).converged


def two_islands(rng, bridge=None):
    """Nodes 0 to 19, nodes 20 to 39, and a lone node."""
    matrix = sparse.block_diag([cases.lengths(rng, 20), cases.lengths(rng, 20), [[0.0]]]).tolil()
    if bridge:
        matrix[3, 27] = bridge
    halves = np.hstack([cases.measures(rng, 20, 3), cases.measures(rng, 20, 3), np.ones((3, 1))])
    return matrix.tocsr(), halves / 3


@pytest.mark.parametrize("bridge", [None, 1e14])
def test_mass_that_is_balanced_on_each_island_stays_there(bridge, start):
    matrix, measures = two_islands(np.random.default_rng(4), bridge)
    graph, cost = bo.Graph(matrix, directed=False), np.minimum(cases.costs(matrix), 100)
    (a, b, _), result = measures, bo.solve(bo.Transport(*measures[:2], graph, eta=0))
    assert result.converged
    assert result.transport_cost == pytest.approx(oracles.ot.emd2(a, b, cost), rel=1e-12)
    ours, dense = (bo.solve(bo.Barycenter(measures, c, eta=0)) for c in (graph, cost))
    assert ours.converged and ours.objective == pytest.approx(dense.objective)


@pytest.mark.parametrize("eta", [0, 0.1])
def test_mass_that_would_have_to_leave_its_island_is_refused(eta):
    matrix, (a, b, _) = two_islands(np.random.default_rng(5))
    graph, b = bo.Graph(matrix, directed=False), b * np.r_[[1.1] * 20, [0.9] * 20, 1]
    with pytest.raises(ValueError, match=r"separate components.*node (0|20) holds 0.333\d* of a"):
        bo.Transport(a, b, graph, eta=eta)
    with pytest.raises(ValueError, match=r"separate components.*of measure 2"):
        bo.Barycenter([a, a, b], graph, eta=eta)
    assert bo.solve(bo.Barycenter([a, a, b], graph, eta=eta, weights=[1, 1, 0])).converged
    with pytest.warns(bo.ConvergenceWarning, match="infeasible"):
        assert bo.distances([a, b], graph, eta=eta)[0, 1] == np.inf


def test_one_way_edges_can_make_it_infeasible():
    graph = bo.Graph(np.eye(4, k=1), directed=True)
    a, b = np.array([4, 3, 2, 1]), np.array([1, 2, 3, 4])
    assert bo.solve(bo.Transport(a, b, graph, eta=0)).transport_cost == pytest.approx(1)
    with pytest.warns(bo.ConvergenceWarning, match="leave 0.4 of the mass"):
        assert bo.solve(bo.Transport(b, a, graph, eta=0)).status == "failed"


def test_a_long_path_matches_the_line_and_is_saved_with_its_routes(tmp_path, searches):
    rng, n = np.random.default_rng(6), 20_000
    steps, (a, b) = 10 ** rng.uniform(-4, 2, n - 1), cases.measures(rng, n)
    graph = bo.Graph(sparse.diags_array(steps, offsets=1), directed=False)
    result = bo.solve(bo.Transport(a, b, graph, eta=0), max_memory="30MB")
    result.save(tmp_path / "r.npz")
    gradient = np.r_[0, -np.cumsum(steps * np.sign(np.cumsum(a - b)[:-1]))]
    for copy in (result, bo.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(result))):
        assert copy.transport_cost == pytest.approx(steps @ np.abs(np.cumsum(a - b)[:-1]))
        assert copy.converged and copy.gap < 1e-9 * copy.transport_cost
        assert copy.plan(sparse=True).nnz < 2 * n
        assert np.ptp((copy.gradient("a") - gradient)[a > 0]) < 1e-9 * steps.sum()
    assert not sum(searches)


def test_the_referee_prices_a_detour_and_distrusts_a_route_off_the_graph():
    """Each plan moves all the mass along the edge of length 1, and claims another route."""
    graph = bo.Graph([[0, 1, 5, 0], [1, 0, 5, 0], [5, 5, 0, 1], [0, 0, 1, 0]])
    problem = bo.Transport([1, 0, 0, 0], [0, 1, 0, 0], graph, eta=0)

    def priced(parents):
        plan = Routed.along(np.array(parents), Pairs(np.array([0]), np.array([0]), np.ones(1)))
        iterate = bo.Iterate(potentials=np.zeros((1, 1)), plans=[plan])
        return Referee(formulation_of(problem), 1.0, 1).score(iterate).plans.costs()[0]

    assert priced([2, 2, -1, 2]) == 10
    assert priced([3, 3, 3, -1]) == priced([-1] * 4) == 1
    with pytest.raises(ValueError, match="cycle"):
        priced([1, 0, -1, -1])


@pytest.mark.parametrize("status", ["max_seconds", "interrupted"])
def test_a_flow_that_is_cut_short_gives_bounds(status, monkeypatch, request, searches):
    problem = bo.make_problem("roads", size=1500, eta=0)
    optimum = bo.solve(problem).transport_cost
    monkeypatch.setattr(network_flow, "EFFORT", 2000)
    monkeypatch.setattr(network_flow, "FIRST_EFFORT", 2000)
    request.getfixturevalue("ticks" if status == "max_seconds" else "ctrl_c_at")
    if status == "interrupted":
        request.getfixturevalue("ctrl_c_at")(30)
    with pytest.warns(bo.ConvergenceWarning):
        result = bo.solve(problem, max_seconds=30)
    assert result.status == status and result.objective < optimum < result.transport_cost
    checks.assert_feasible(result.plan(), problem.a, problem.b)
    assert not sum(searches)


@pytest.mark.parametrize("one_way", [False, True])
def test_a_large_flow_that_never_began_needs_no_distances(one_way, monkeypatch, searches):
    monkeypatch.setattr(graph_geometry, "LONG_SEARCH", 0)
    graph, a = bo.Graph(np.eye(50, k=1), directed=one_way), np.linspace(2, 1, 50)
    problem = bo.Transport(a, a[::-1], graph, eta=0)
    optimum = np.abs(np.cumsum(problem.a - problem.b)).sum()
    assert bo.solve(problem, gap=100).transport_cost == pytest.approx(optimum)
    with pytest.warns(bo.ConvergenceWarning):
        result = bo.solve(problem, max_passes=1e-9)
    assert result.objective < optimum < result.objective + result.gap
    assert (result.gap == np.inf) == one_way and not sum(searches)
