"""The sparse Cholesky factorisation and its ordering, against dense matrices."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from bench_ot._kernels.exact.dissection import Dissection
from bench_ot._kernels.exact.multifrontal import Cholesky


def elements(rng, count, reach):
    """Rows of pairs between nearby unknowns, and for each unknown one that ties it to nothing."""
    sizes = rng.integers(2, 6, count // 2)
    ends = [rng.integers(count) + rng.choice(reach, (x, 2), replace=False) for x in sizes]
    ends = np.concatenate([np.empty((0, 2), int), *ends]) % count
    ends[rng.random(len(ends)) < 0.2, 1] = -1
    ties = np.full((2 * count, 2), -1)
    ties[::2, 0] = np.arange(count)
    return np.r_[0, sizes, [2] * count].cumsum(), np.r_[ends, ties].astype(np.intc)


def product(pointers, ends, d, x):
    """Multiplies by the matrix, straight from its definition."""
    rows = np.arange(len(pointers) - 1).repeat(np.diff(pointers))
    padded = np.r_[x, 0.0]
    rises = padded[ends[:, 0]] - padded[ends[:, 1]]
    flows = d * (rises - (np.bincount(rows, d * rises) / np.bincount(rows, d))[rows])
    return np.subtract(*(np.bincount(end + 1, flows, len(padded)) for end in ends.T))[1:]


@pytest.mark.parametrize("places", ["line", "random", "equal"])
@pytest.mark.parametrize(("count", "reach"), [(1, 1), (40, 10), (300, 15), (400, 400)])
@pytest.mark.parametrize("leaf", [1, 32])
def test_solves_whatever_the_coordinates(leaf, count, reach, places):
    rng = np.random.default_rng(count)
    pointers, ends = elements(rng, count, reach)
    places = {
        "line": np.arange(count, dtype=float)[:, None],
        "random": rng.random((count, 12)),
        "equal": np.ones((count, 2)),
    }[places]
    factor = Cholesky(pointers, ends, places, leaf, lambda: None)
    for _ in range(2):
        d, x = np.exp(rng.normal(size=len(ends))), rng.normal(size=count)
        assert factor.factorise(d, 0.0)
        assert factor.solve(product(pointers, ends, d, x)) == pytest.approx(x, abs=1e-11)


def test_a_singular_matrix_needs_a_share_of_its_diagonal():
    ends = np.array([[0, -1], [1, -1]], np.intc)
    factor = Cholesky(np.array([0, 2]), ends, np.zeros((2, 1)), 1, lambda: None)
    assert not factor.factorise(np.full(2, 2.0), 0.0)
    assert factor.factorise(np.full(2, 2.0), 1.0)
    assert factor.solve(np.array([3.0, 0.0])) == pytest.approx([2, 1])


def test_a_factorisation_can_be_stopped_within_one_front():
    def stop():
        raise KeyboardInterrupt

    pointers, ends = elements(np.random.default_rng(0), 1000, 10)
    factor = Cholesky(pointers, ends, np.zeros((1000, 1)), 1000, stop)
    with pytest.raises(KeyboardInterrupt):
        factor.factorise(np.ones(len(ends)), 0.0)


@pytest.mark.parametrize("seed", range(5))
def test_a_separator_is_a_least_vertex_cover(seed):
    edges = np.random.default_rng(seed).integers(50, size=(80, 2))
    members, places = np.intc(edges + np.array([0, 50])).ravel(), np.arange(100)[:, None] // 50
    tree = Dissection(2 * np.arange(81), members, 1.0 * places, 99, lambda: None)
    separator = tree.order[tree.starts[-2] :]
    graph = sparse.csr_matrix((np.ones(80), np.intc(edges.T)), shape=(50, 50))
    assert np.isin(members, separator).reshape(-1, 2).any(axis=1).all()
    assert len(separator) == (maximum_bipartite_matching(graph) >= 0).sum()


def test_a_grid_is_dissected_with_georges_fill():
    points = np.arange(63**2).reshape(63, 63)
    squares = np.stack([points[1:, 1:], points[1:, :-1], points[:-1, 1:], points[:-1, :-1]], -1)
    ends = np.c_[squares.ravel(), np.full(squares.size, -1)].astype(np.intc)
    places = 1.0 * np.c_[np.divmod(points.ravel(), 63)]
    factor = Cholesky(4 * np.arange(62**2 + 1), ends, places, 4, lambda: None)
    assert factor.flops < 2 * 829 / 84 * 63**3
