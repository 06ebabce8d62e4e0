"""A SciPy sparse matrix is the cost that has +inf where it has no entry."""

import numpy as np
import pytest
from scipy import sparse

import bench_ot as bo
from bench_ot._geometry.cost import geometry_of
from bench_ot._geometry.matrices.sparse import SparseGeometry
from tests import acceptance, oracles
from tests.exact import checks

RNG = np.random.default_rng(0)
DENSE = np.where(RNG.random((2, 24, 19)) < 0.5, np.inf, RNG.integers(9, size=(2, 24, 19)) / 8)
SPARSE = list(map(checks.with_absent_pairs, DENSE))
A, SECOND, B = checks.masses("random", RNG, 24, 24, 19)
A[3] = 0.0
A /= A.sum()
NEED_ARRAYS = {"pot", "sag"}


FORMATS = ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"]
either_family = pytest.mark.parametrize("family", [sparse.coo_array, sparse.coo_matrix])


def read(cost):
    return bo.UnbalancedTransport(None, None, cost, eta=1, rho=1).cost.block(0, cost.shape[0])


@pytest.mark.parametrize("kind", FORMATS[:-1])
@either_family
def test_any_format_keeps_its_zeros(kind, family):
    given = family(SPARSE[0]).asformat(kind) if kind != "bsr" else family(SPARSE[0]).tobsr((1, 1))
    assert np.array_equal(read(given), DENSE[0])
    listed = bo.Barycenter([A, A], [given, given], eta=1)
    assert np.array_equal(listed.cost.block(0, 24, 1), DENSE[0])


@pytest.mark.parametrize("family", [sparse.dia_array, sparse.dia_matrix])
@pytest.mark.parametrize("shape", [(5, 5), (3, 6), (6, 3)])
def test_diagonals_keep_their_zeros_and_end_at_the_edges(shape, family):
    offsets, data = [2, 0, -1], np.arange(1.0, 8.0) * np.c_[[1, 0, 10]]
    data[0, :2] = 0, np.nan  # these lie above the matrix
    expected = np.full(shape, np.inf)
    for i, j in np.ndindex(shape):
        if j - i in offsets:
            expected[i, j] = data[offsets.index(j - i), j]
    assert np.array_equal(read(family((data, offsets), shape=shape)), expected)


@either_family
def test_zeros_that_may_be_padding_are_refused(family):
    full = np.kron(np.eye(2), [[1.0, 2.0], [3.0, 4.0]])
    assert np.array_equal(read(family(full).tobsr((2, 2))), np.where(full, full, np.inf))
    with pytest.raises(ValueError, match="BSR matrix with zeros in its blocks"):
        read(family(np.triu(full)).tobsr((2, 2)))
    with pytest.raises(ValueError, match="DIA matrix with zeros on a part of a diagonal"):
        read(family(full).todia())


@pytest.mark.parametrize("kind", FORMATS)
@either_family
def test_in_masses_points_and_values_an_absent_entry_is_zero(kind, family):
    rows, grid = np.array([[3.0, 0, 1, 0], [0, 2, 2, 0], [0, 1, 0, 3]]), bo.Grid(4)
    given, first = family(rows).asformat(kind), family(rows[:1]).asformat(kind)
    result = bo.solve(bo.Transport(first, None, oracles.matrix(grid), eta=0.1))
    np.testing.assert_allclose(result.plan().sum(axis=1), rows[0] / 4, atol=1e-6)
    np.testing.assert_allclose(result.apply(given.T), result.plan() @ rows.T)
    np.testing.assert_allclose(result.apply(given.T, transpose=True), result.plan().T @ rows.T)
    assert np.array_equal(bo.PointCloud(given).x, rows)
    assert np.array_equal(bo.UnbalancedBarycenter(given, grid, eta=1, rho=1).measures, rows)
    np.testing.assert_allclose(bo.Barycenter(given, grid, eta=1).measures, rows / 4)
    assert np.array_equal(bo.distances(given, grid, eta=0), bo.distances(rows, grid, eta=0))


def test_sparse_values_that_would_not_fit_are_refused():
    result = bo.solve(bo.Transport([1], [1], [[0]], eta=1))
    with pytest.raises(ValueError, match="making values dense needs"):
        result.apply(sparse.coo_array((1, 10**14)))


def test_a_pair_listed_twice_adds_up_and_the_matrix_is_copied():
    given = sparse.coo_array(([1.0, 2.0, np.inf, 4.0], ([0, 0, 0, 1], [0, 0, 1, 1])))
    problem = bo.Transport([1, 1], [1, 1], given, eta=0)
    given.data[:] = 0
    assert problem.cost.block(0, 2).tolist() == [[3, np.inf], [np.inf, 4]]


@pytest.mark.parametrize("eta", [1.0, 1e-2, 1e-6])
def test_sweeps_are_log_sum_exps(vector_path, eta):
    cost, g = bo.Barycenter([A, SECOND], SPARSE, eta=eta).cost, RNG.normal(size=(2, 19))
    g[1, 4] = -np.inf
    row_lse, log_q = cost.sweep(g, [A, SECOND], eta)
    for a, mu in enumerate([A, SECOND]):
        rows, columns = oracles.sweep(DENSE[a], g[a] / eta, mu, eta)
        np.testing.assert_allclose(row_lse[a][mu > 0], rows[mu > 0], rtol=1e-13)
        np.testing.assert_allclose(log_q[a], columns, rtol=1e-9, atol=1e-9)
    assert np.array_equal(cost.softmin(g, 0), (DENSE - g[:, None]).min(axis=2))


def test_selecting_may_repeat_and_reorder():
    geometry = geometry_of(bo.Barycenter([A, SECOND], SPARSE, eta=1).cost)
    rows, columns = np.array([5, 2, 5, 23]), np.array([7, 0, 18, 7, 3])
    part = geometry.select(np.array([1]), rows, columns)
    assert np.array_equal(part.transposed().matrix(), DENSE[1][np.ix_(rows, columns)].T)


@pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
@pytest.mark.parametrize("solver", acceptance.TABLE)
def test_every_solver_does_what_it_does_with_forbidden_pairs(solver):
    for letter, make in [
        ("T", lambda costs: bo.Transport(A, B, costs[0], eta=0.1)),
        ("B", lambda costs: bo.Barycenter([A, SECOND], list(costs), eta=0.1)),
    ]:
        result = bo.solve(make(SPARSE), solver, max_passes=30)
        if solver in NEED_ARRAYS or letter not in acceptance.TABLE[solver]["forbidden"]:
            assert result.status == "declined"
            continue
        expected = bo.solve(make(DENSE), solver, max_passes=30)
        assert result.objective == pytest.approx(expected.objective, abs=1e-6)


@pytest.mark.parametrize("eta", [1e-2, 1e-4, 0])
@pytest.mark.parametrize("inputs", [1, 3])
def test_it_is_never_made_dense(monkeypatch, tmp_path, eta, inputs):
    monkeypatch.setattr(SparseGeometry, "block", None)
    problem = bo.make_problem("sparse-costs", size=150, inputs=inputs, eta=eta)
    result = bo.solve(problem)
    result.save(tmp_path / "result.npz")
    for each in (result, bo.load(tmp_path / "result.npz")):
        assert each.converged and each.gap < 1e-4 and each.transport_cost > 0
        assert each.plan(0, rounded=True, sparse=True).sum() == pytest.approx(1, abs=1e-13)
        assert np.isfinite(each.duals(0)).all() and each.apply(np.ones(150), 0).sum() > 0.99


def test_offsets_of_rows_cost_no_accuracy():
    rows = 2.0**30 * RNG.integers(1, 9, (24, 1))
    plain, shifted = (
        bo.solve(bo.Transport(A, B, checks.with_absent_pairs(DENSE[0] + x), eta=0.01), tol=1e-11)
        for x in (0, rows)
    )
    assert shifted.converged and np.abs(shifted.plan() - plain.plan()).sum() < 1e-9


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: bo.Transport([1], [1], sparse.coo_array([[np.nan]]), eta=1), "NaN at index 0, 0"),
        (lambda: bo.Transport([1], [1], sparse.coo_array([[-np.inf]]), eta=1), "-inf"),
        (lambda: bo.Transport([1], [1], sparse.coo_array([[1j]]), eta=1), "real numbers"),
        (lambda: bo.Transport([1], [1], sparse.coo_array([[0.0]]), eta=1), "no allowed pair"),
        (lambda: bo.Transport([1], [1], sparse.coo_array((0, 1)), eta=1), "with entries"),
        (lambda: bo.Barycenter([A, A], [SPARSE[0], DENSE[0]], eta=1), "only sparse matrices"),
        (lambda: bo.Barycenter([A, B], [SPARSE[0], SPARSE[0].T], eta=1), "same barycenter points"),
    ],
)
def test_bad_input_names_its_cause(make, complaint):
    with pytest.raises(ValueError, match=complaint):
        make()
