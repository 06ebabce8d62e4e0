"""How a matrix is read as a graph, and the costs that follow."""

import pickle

import numpy as np
import pytest
from scipy import sparse

import bench_ot as bo
from bench_ot._geometry.cost import geometry_of
from bench_ot._geometry.graphs import hierarchy
from tests.graphs import cases

INF = np.inf


@pytest.mark.parametrize("kind", cases.LENGTHS)
@pytest.mark.parametrize("directed", [False, True])
def test_costs_and_c_transforms_match_scipy(kind, directed, as_if_large):
    rng = np.random.default_rng(0)
    matrix, g = cases.lengths(rng, 150, kind), rng.normal(size=150)
    for power in (1, 0.5, 2):
        graph, cost = (
            bo.Graph(matrix, power, directed=directed),
            cases.costs(matrix, power, directed),
        )
        for copy in (graph, pickle.loads(pickle.dumps(graph))):
            np.testing.assert_allclose(copy.block(0, 150), cost, rtol=1e-13)
        np.testing.assert_allclose(graph.softmin(g, 0)[0], (cost - g).min(1), atol=1e-13)
        np.testing.assert_allclose(graph.softmin(g, 0, axis=0)[0], (cost.T - g).min(1), atol=1e-13)
        assert graph.range == pytest.approx((0, cost.max()))
        assert (graph.power, graph.directed) == (power, directed)


@pytest.mark.parametrize("kind", cases.LENGTHS)
@pytest.mark.parametrize("directed", [False, True])
def test_a_hierarchy_gives_scipys_distances(kind, directed, monkeypatch):
    monkeypatch.setattr(hierarchy, "CORE", 0.05)
    rng = np.random.default_rng(1)
    matrix = sparse.block_diag([cases.lengths(rng, n, kind, 0.6) for n in (200, 90, 1)], "csr")
    sources, targets = rng.permutation(291)[:77], rng.permutation(291)
    arcs = geometry_of(bo.Graph(matrix, directed=directed)).network.arcs
    expected = cases.costs(matrix, 1, directed)[sources][:, targets]
    np.testing.assert_allclose(
        hierarchy.Hierarchy.of(arcs).table(sources, targets), expected, 1e-13
    )


@pytest.mark.parametrize(("chords", "is_contracted"), [(0.2, True), (4, False)])
def test_all_the_paths_of_a_larger_graph(chords, is_contracted):
    matrix = cases.lengths(np.random.default_rng(2), 700, chords=chords)
    graph = bo.Graph(matrix, directed=False)
    np.testing.assert_allclose(graph.block(0, 700), cases.costs(matrix), 1e-13)
    assert bool(vars(geometry_of(graph).network)["_hierarchy"]) == is_contracted


@pytest.mark.parametrize(
    "lengths",
    [
        [[0, 1, 0], [1, 0, 2], [0, 2, 0]],
        [[0, 1, INF], [1, 0, 2], [INF, 2, 0]],
        [[INF, 1, 0], [1, 7, 2], [0, 2, 0]],
        np.float32([[0, 1, 0], [1, 0, 2.000001], [0, 2, 0]]),
        sparse.coo_array(([1, 1, 1, 5, 2, 2], ([0, 0, 1, 1, 1, 2], [1, 1, 0, 2, 2, 1]))),
        sparse.csc_matrix([[3, 1, INF], [1, 0, 2], [0, 2, 0]]),
        sparse.diags_array([[1.0, 2.0]] * 2, offsets=[-1, 1]),
    ],
)
def test_the_ways_to_write_one_path(lengths):
    graph = bo.Graph(lengths)
    np.testing.assert_array_equal(graph.block(0, 3), [[0, 1, 3], [1, 0, 2], [3, 2, 0]])
    np.testing.assert_array_equal(graph.lengths.toarray(), [[0, 1, 0], [1, 0, 2], [0, 2, 0]])
    assert repr(graph) == "Graph(3 nodes, 2 edges)"


def test_a_stored_zero_is_an_edge_and_a_stored_false_is_not():
    ends = [0, 1], [1, 2]
    for values, row in [([0.0, 2.0], [0, 0, 2]), ([True, False], [0, 1, INF])]:
        graph = bo.Graph(sparse.coo_array((values, ends), shape=(3, 3)), directed=False)
        np.testing.assert_array_equal(graph.block(0, 1)[0], row)


@pytest.mark.parametrize(
    ("lengths", "options", "message"),
    [
        ([[0, -1], [-1, 0]], {}, "a negative length at index 0, 1"),
        ([[0, 1], [-INF, 0]], {}, "a negative length at index 1, 0"),
        (sparse.csr_array([[0, 1], [np.nan, 0]]), {}, "NaN at index 1, 0"),
        ([[0, 1], [0, 0]], {}, "mirror image at index 0, 1; give directed=True"),
        ([[0, 1], [2, 0]], {}, "mirror image"),
        ([[0, 0, INF], [0, 0, 1], [INF, 1, 0]], {}, "both inf and 0"),
        ([[0, 1, 2.5], [1, 2, 1.5]], {}, "square matrix.*list of edges"),
        (np.empty((0, 0)), {}, "square matrix"),
        ([[0, 1], [1, 0]], {"power": 0}, "power must be"),
        ([[0, 1], [1, 0]], {"directed": "no"}, "directed must be"),
        ([[0, 1e200], [1e200, 0]], {"power": 2}, "rescale the lengths"),
        ([["a", "b"], ["c", "d"]], {}, "lengths must"),
    ],
)
def test_what_is_unclear_or_wrong_is_refused_by_name(lengths, options, message):
    with pytest.raises(ValueError, match=message):
        bo.Graph(lengths, **options)


def test_it_keeps_no_reference_to_its_input():
    matrix = sparse.csr_array([[0.0, 1.0], [1.0, 0.0]])
    graph = bo.Graph(matrix)
    matrix.data[:] = graph.lengths.data[:] = 9
    assert graph.block(0, 1)[0, 1] == 1
