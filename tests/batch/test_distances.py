import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import silhouette_score

import bench_ot as bo
from bench_ot._batch import matrix as layouts
from bench_ot._batch import pairs, sharing
from bench_ot._kernels.small.packed import Entries
from tests import oracles
from tests.batch import references
from tests.exact.checks import with_absent_pairs

RNG = np.random.default_rng(0)
POINTS = RNG.random((12, 3))
COSTS = {
    "matrix": cdist(POINTS, POINTS),
    "one-way matrix": RNG.random((12, 12)),
    "cloud": bo.PointCloud(POINTS, metric="cosine"),
    "grid": bo.Grid((3, 4)),
}
ROWS = references.histograms(RNG, 5, 12)


def as_matrix(cost):
    return cost if isinstance(cost, np.ndarray) else oracles.matrix(cost)


def expected(measure, rows, others, cost, eta):
    return np.array([[measure(a, b, as_matrix(cost), eta) for b in others] for a in rows])


@pytest.fixture
def no_driver(monkeypatch):
    monkeypatch.delattr(pairs.PairBatch, "_run")


@pytest.mark.parametrize("eta", [0, 0.1])
@pytest.mark.parametrize("name", COSTS)
def test_rows_on_a_support(name, eta, no_driver):
    cost, wanted = COSTS[name], expected(references.transport_cost, ROWS, ROWS, COSTS[name], eta)
    for rows in ROWS, list(ROWS), sparse.coo_matrix(ROWS):
        found = bo.distances(rows, cost, eta=eta, tol=1e-10)
        np.testing.assert_allclose(found, wanted, atol=1e-9)
    assert np.array_equal(found, found.T) == (name != "one-way matrix")
    part = bo.distances(ROWS[:2], cost, eta=eta, others=sparse.csr_array(ROWS[1:]), tol=1e-10)
    np.testing.assert_allclose(part, wanted[:2, 1:], atol=1e-9)


@pytest.mark.parametrize("eta", [0, 0.1])
@pytest.mark.parametrize("name", ["matrix", "cloud", "grid"])
def test_divergences(name, eta, no_driver):
    cost, wanted = COSTS[name], expected(references.divergence, ROWS, ROWS, COSTS[name], eta)
    found = bo.distances(ROWS, cost, eta=eta, divergence=True)
    np.testing.assert_allclose(found, wanted, atol=1e-9)
    part = bo.distances(ROWS[:2], cost, eta=eta, others=3 * ROWS[1:], divergence=True)
    np.testing.assert_allclose(part, wanted[:2, 1:], atol=1e-9)
    assert not found.diagonal().any() and part.min() >= 0
    assert -1 <= silhouette_score(found, [0, 0, 1, 1, 1], metric="precomputed") <= 1


@pytest.mark.parametrize("eta", [0, 2.0])
@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock", "cosine"])
def test_clouds_of_any_sizes_with_or_without_masses(metric, eta):
    rng = np.random.default_rng(1)
    clouds = [(rng.normal(size=(n, 4)), references.histograms(rng, 1, n)[0]) for n in (1, 2, 9, 20)]
    given = [clouds[0][0], *clouds[1:]]
    costs = bo.distances(given, metric, eta=eta, tol=1e-10)
    divergences = bo.distances(given[:2], metric, eta=eta, others=given[1:], divergence=True)
    for (i, (x, a)), (j, (y, b)) in itertools.product(enumerate(clouds), repeat=2):
        wanted = references.transport_cost(a, b, cdist(x, y, metric), eta)
        assert costs[i, j] == pytest.approx(wanted, abs=1e-6)
        if i < 2 and j:
            wanted = references.cloud_divergence(x, y, a, b, eta, metric)
            assert divergences[i, j - 1] == pytest.approx(wanted, abs=1e-8)


@pytest.mark.parametrize(
    "cost",
    [
        bo.Grid((9, 7)),
        bo.Grid((4, 1, 5, 3), "cityblock", [0.2, 1, 0.1, 0.3]),
        RNG.random((270, 40)) - 3,
    ],
    ids=["image", "volume", "matrix"],
)
def test_pairs_that_share_a_kernel(cost, vector_path, monkeypatch, no_driver):
    matrix, rng = as_matrix(cost), np.random.default_rng(2)
    rows, others = (
        references.histograms(rng, m, n, 0.95) for m, n in zip((3, 4), matrix.shape, strict=True)
    )
    # With no cost of their own to fall back on, the shared kernel must solve them.
    nothing = Entries.of_matrix(np.full(matrix.shape, np.inf))
    monkeypatch.setattr("bench_ot._geometry.matrices.dense.DenseGeometry.entries", nothing)
    monkeypatch.setattr("bench_ot._geometry.grids.grid_geometry.GridGeometry.entries", nothing)
    found = bo.distances(rows, cost, eta=0.05, others=others, tol=1e-10, threads=2)
    np.testing.assert_allclose(
        found, expected(references.transport_cost, rows, others, cost, 0.05), atol=1e-9
    )


def test_a_shared_kernel_gives_up_what_leaves_float64(monkeypatch):
    monkeypatch.setattr(sharing, "LONGEST_RANGE", np.inf)
    monkeypatch.setattr(sharing, "TERM", -9)
    grid, rows = bo.Grid((6, 6)), references.histograms(np.random.default_rng(3), 6, 36, 0.1)
    for eta in (2e-3, 1e-4):
        alone = [
            bo.solve(bo.Transport(rows[0], b * rows[0].sum() / b.sum(), grid, eta=eta))
            for b in rows
        ]
        found = bo.distances(rows, grid, eta=eta)[0]
        np.testing.assert_allclose(found, [result.transport_cost for result in alone], atol=1e-5)


@pytest.mark.parametrize("eta", [0, 0.1])
def test_pairs_that_the_kernel_cannot_take_go_to_the_driver(eta):
    rows, cost = ROWS.copy(), COSTS["grid"]
    rows[1, rows[1].argmin()] = 1e-100
    for is_divergence, measure in (False, references.transport_cost), (True, references.divergence):
        found = bo.distances(rows, cost, eta=eta, divergence=is_divergence, tol=1e-10)
        np.testing.assert_allclose(found, expected(measure, ROWS, ROWS, cost, eta), atol=1e-9)


@pytest.mark.parametrize("is_divergence", [False, True])
@pytest.mark.parametrize("others", [None, ROWS[:3]])
def test_blocks_of_any_size_give_one_matrix(is_divergence, others, monkeypatch):
    options = {"eta": 0, "others": others, "divergence": is_divergence}
    whole = bo.distances(ROWS, COSTS["matrix"], **options)
    monkeypatch.setattr(layouts, "BLOCK_ENTRIES", 9000)
    assert np.array_equal(bo.distances(ROWS, COSTS["matrix"], **options), whole)
    assert bo.distances(ROWS[:1], COSTS["matrix"], eta=0, divergence=is_divergence).tolist() == [
        [0]
    ]


@pytest.mark.parametrize("eta", [0, 0.1])
def test_forbidden_pairs_and_an_infeasible_pair(eta):
    steps = np.abs(np.subtract.outer(np.arange(4.0), np.arange(4.0)))
    cost, rows = np.where(steps < 2, steps, np.inf), [[1, 0, 0, 0], [1, 1, 0, 0], [0, 0, 0, 1]]
    for given in cost, with_absent_pairs(cost):
        with pytest.warns(
            bo.ConvergenceWarning, match=r"2 of 6 .*\(0, 2\) \(infeasible\), \(1, 2\)"
        ):
            found = bo.distances(rows, given, eta=eta)
        assert found[0] == pytest.approx([0, 0.5, np.inf]) and found[2, 1] == np.inf
    with pytest.warns(bo.ConvergenceWarning, match=r"\(0, 0\) \(infeasible\)"):
        assert bo.distances([[9, 0, 1, 0]], cost, eta=0, others=[[0, 1, 0, 1]]) == np.inf


def test_a_miss_is_named_and_has_its_best_value():
    rows = [np.eye(12)[0], ROWS[0], ROWS[1]]
    with pytest.warns(
        bo.ConvergenceWarning, match=r"1 of 6 .*: \(1, 2\) \(max_passes\)\."
    ) as notes:
        found = bo.distances(rows, COSTS["matrix"], eta=1e-3, max_passes=12)
    assert notes[0].filename == __file__ and np.isfinite(found).all()
    with pytest.warns(bo.ConvergenceWarning, match="row 0 with itself .* column 0 with itself"):
        bo.distances(ROWS[:1], COSTS["matrix"], eta=0.3, others=ROWS, divergence=True, max_passes=1)


SLOW = list(np.random.default_rng(0).random((150, 250, 2)))


def test_the_time_limit_leaves_nan_with_a_warning(ticks):
    with pytest.warns(bo.ConvergenceWarning, match="max_seconds.*NaN if unsolved"):
        found = bo.distances(SLOW, "sqeuclidean", eta=1e-4, max_seconds=5)
    assert found[0, 1] > 0 and np.isnan(found[-1, -2])


def test_ctrl_c_is_answered(ctrl_c_at):
    ctrl_c_at(5)
    with pytest.raises(KeyboardInterrupt):
        bo.distances(SLOW, "sqeuclidean", eta=1e-4)


def changed(place, value):
    rows = ROWS.copy()
    rows[place] = value
    return rows


@pytest.mark.parametrize(
    ("measures", "cost", "options", "cause"),
    [
        (changed((3, 7), np.nan), "matrix", {}, "row 3 of measures has NaN at index 7"),
        (sparse.csc_array(changed((4, 2), -1)), "matrix", {}, "row 4 .* negative mass at index 2"),
        (ROWS, "matrix", {"others": changed((0, 0), np.inf)}, "row 0 of others has an infinite"),
        (changed(2, 0), "matrix", {}, "row 2 of measures is empty"),
        (sparse.csr_array(changed(4, 0)), "matrix", {}, "row 4 of measures is empty"),
        ([ROWS[0], ROWS[1, :5]], "matrix", {}, "row 1 of measures has 5 points"),
        (ROWS[:, :5], "matrix", {}, "has 5 points but the cost has 12"),
        (ROWS.reshape(5, 4, 3), "grid", {}, r"shape \(4, 3\) but the grid has \(3, 4\)"),
        (ROWS[0], "matrix", {}, "a measure in each row"),
        ([], "matrix", {}, "a measure in each row"),
        (ROWS, np.ones((12, 5)), {}, "without others it must be square"),
        (ROWS, np.ones((2, 12, 12)), {}, "one cost matrix"),
        (ROWS, "one-way matrix", {"divergence": True}, "a symmetric cost"),
        (ROWS, "matrix", {"eta": -1}, "eta must be"),
        (ROWS, "matrix", {"client": 3}, "Dask"),
        ([POINTS], "euclidian", {}, "did you mean 'euclidean'"),
        ([POINTS, POINTS[:, :2]], "euclidean", {}, "cloud 1 of measures has dimension 2"),
        ([POINTS], "euclidean", {"others": [POINTS, np.nan * POINTS]}, "cloud 1 of others has NaN"),
        ([POINTS, (POINTS, -ROWS[0] - 1)], "euclidean", {}, "cloud 1 .* negative mass at index 0"),
        ([(POINTS, [1, 2])], "euclidean", {}, "cloud 0 of measures has 12 points but masses"),
        ([POINTS, POINTS[:0]], "euclidean", {}, "cloud 1 of measures must have one point a row"),
        (sparse.csr_array(ROWS), "euclidean", {}, "a list of clouds"),
    ],
)
def test_bad_input_names_its_row(measures, cost, options, cause):
    cost = COSTS.get(cost, cost) if isinstance(cost, str) else cost
    with pytest.raises(ValueError, match=cause):
        bo.distances(measures, cost, **{"eta": 0.1} | options)
