"""A user's function as the metric: its faults, and the memory and the calls that it takes."""

import functools
import tracemalloc

import numpy as np
import ot
import pytest
from scipy import sparse
from scipy.spatial import distance
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._geometry import computed
from bench_ot._geometry.cost_function import MOST_PAIRS
from bench_ot._support import memory
from tests.costs.cases import masses, saturating, uphill
from tests.costs.test_solving import kinds
from tests.marks import slow

X, Y = np.split(np.random.default_rng(0).random((23, 2)), [11])


@pytest.fixture(params=["no rows", "some rows"])
def little_room(request, monkeypatch):
    """Small costs are read in several blocks, as ones that do not fit in memory are."""
    monkeypatch.setattr(computed.Computed, "has_room_for", lambda *_: False)
    monkeypatch.setattr(
        computed.Family, "room", lambda _, wanted: min(wanted, 500) * (request.param == "some rows")
    )
    monkeypatch.setattr(computed, "BLOCK_ROWS", 5)
    monkeypatch.setattr(computed, "BLOCK_ENTRIES", 1)


def only_nearby(x, y):
    costs = uphill(x, y)
    return np.where(cdist(x, y) < 0.75, costs, np.inf)


@pytest.mark.parametrize("eta", [slow(0), 0.2])
def test_each_kind_works_in_blocks(eta, little_room):
    points = [np.random.default_rng(n).random((n, 2)) for n in (12, 9, 7)]
    problems = kinds(lambda i, j: bo.PointCloud(points[i], points[j], uphill), eta)
    dense = kinds(lambda i, j: uphill(points[i], points[j]), eta)
    for result, expected in zip(bo.solve_many(problems), bo.solve_many(dense), strict=True):
        assert result.converged
        assert result.objective == pytest.approx(expected.objective, rel=1e-5, abs=1e-7)


def assert_as_its_matrix(metric, eta):
    a, b, matrix = masses(11, 0, empty=1), masses(12, 1), metric(X, Y)
    result = bo.solve(bo.Transport(a, b, bo.PointCloud(X, Y, metric), eta=eta), tol=1e-8)
    expected = bo.solve(bo.Transport(a, b, matrix, eta=eta), tol=1e-8)
    assert result.converged and result.transport_cost == pytest.approx(expected.transport_cost)
    np.testing.assert_allclose(result.plan(), expected.plan(), atol=1e-7)
    np.testing.assert_allclose(result.apply(X, transpose=True), expected.plan().T @ X, atol=1e-7)


@pytest.mark.parametrize("eta", [0, 0.1])
def test_forbidden_pairs(eta):
    assert np.isinf(only_nearby(X, Y)).any()
    assert_as_its_matrix(only_nearby, eta)
    with pytest.raises(ValueError, match="no allowed pair"):
        bo.Transport(None, None, bo.PointCloud(X, Y + 5, only_nearby), eta=eta)


@pytest.mark.parametrize("eta", [0, 0.1])
def test_forbidden_pairs_in_blocks(eta, little_room):
    assert_as_its_matrix(only_nearby, eta)


def test_columns_far_lighter_than_a_kernel_holds(little_room):
    cost, g = bo.PointCloud(X, Y, uphill), np.linspace(0, 1, 12)
    exponents = (g - uphill(X, Y)) / 1e-3
    exponents -= np.logaddexp.reduce(exponents, axis=1, keepdims=True)
    expected = np.logaddexp.reduce(exponents, axis=0)
    assert expected.min() < -400
    np.testing.assert_allclose(cost.sweep(g, np.ones(11), 1e-3)[1][0], expected, atol=1e-9)


def test_a_large_offset_costs_no_digits():
    found = bo.solve(
        bo.Transport(None, None, bo.PointCloud(X, Y, lambda x, y: cdist(x, y) + 1e8), eta=0.05)
    )
    np.testing.assert_allclose(found.plan(), ot.sinkhorn([], [], cdist(X, Y), 0.05), atol=1e-6)


def test_it_may_overwrite_its_arguments_and_reuse_its_answer():
    buffer = np.empty(1000, np.float32)

    def careless(x, y):
        out = buffer[: len(x) * len(y)].reshape(len(x), len(y))
        out[:] = cdist(x, y)
        x[:], y[:] = np.nan, np.nan
        return out

    cost = bo.PointCloud(X, Y, careless)
    result = bo.solve(bo.Transport(None, None, cost, eta=0))
    buffer[:] = 0
    assert result.transport_cost == pytest.approx(ot.emd2([], [], cdist(X, Y)))
    assert (cost.x == X).all() and np.allclose(cost.block(0, 11), cdist(X, Y))


def late_nan(x, y):
    return np.where((x[:, :1] == X[9, 0]) & (y[:, 0] == Y[7, 0]), np.nan, 1.0)


class Model:
    def __call__(self, x, y):
        raise KeyError("weights")


@pytest.mark.parametrize(
    ("metric", "complaint"),
    [
        (late_nan, rf"late_nan returned nan from \[{X[9, 0]:.6f}"),
        (
            lambda x, y: np.log(0 * cdist(x, y)),
            r"<lambda> at .*test_functions.py:\d+ returned -inf",
        ),
        (lambda x, y: cdist(y, x), r"<lambda> .* returned shape \(3, 2\) for 2 and 3 points"),
        (lambda x, y: 1.0, "<lambda> .* must take two blocks of points"),
        (lambda x, y: None, "<lambda> .* returned None"),
        (lambda x, y: 1j * cdist(x, y), "<lambda> .* must hold real numbers"),
        (lambda x, y: sparse.csr_array(cdist(x, y)), "<lambda> .* returned a sparse matrix"),
        (distance.euclidean, "function euclidean failed on blocks of shapes"),
        (functools.partial(cdist, metric="nope"), r"partial\(cdist\) failed .* ValueError"),
        (Model(), "Model failed on blocks .* KeyError: 'weights'"),
    ],
)
def test_a_bad_function_is_named(metric, complaint):
    with pytest.raises(ValueError, match=complaint):
        bo.Transport(None, None, bo.PointCloud(X, Y, metric), eta=1)
    with pytest.raises(ValueError, match=complaint):
        bo.distances([X, Y], metric, eta=1)


def test_powers_that_do_not_exist_are_named():
    with pytest.raises(ValueError, match=r"uphill returned -.* a negative cost has no power 0.5"):
        bo.PointCloud([[1.5, 1]], None, uphill, power=0.5)
    with pytest.raises(ValueError, match="cdist returned costs that overflow"):
        bo.PointCloud([0], [1e9], cdist, power=50)


@pytest.mark.parametrize(
    ("gradient", "complaint"),
    [
        (None, "metric has no gradient: give it an attribute"),
        (lambda x, y, weights: x, "function metric must return two arrays"),
        (lambda x, y, weights: (y, x), "function metric must return two arrays"),
        (lambda x, y, weights: (x * np.nan, y), "function metric is not finite"),
        (lambda x, y: x, "metric has a gradient that failed: TypeError"),
    ],
)
def test_a_bad_gradient_is_named(gradient, complaint):
    def metric(x, y):
        return cdist(x, y)

    metric.gradient = gradient
    cost = bo.PointCloud(X, Y, metric)
    for found in (
        bo.solve(bo.Transport(None, None, cost, eta=1)),
        bo.divergence(None, None, cost, eta=1),
    ):
        assert np.isfinite(found.gradient("a")).all()
        with pytest.raises(ValueError, match=complaint):
            found.gradient("x")


def test_a_divergence_needs_symmetry():
    with pytest.raises(ValueError, match="symmetric"):
        bo.DebiasedBarycenter(np.ones((2, 11)), bo.PointCloud(X, X, uphill), eta=1)
    with pytest.raises(ValueError, match="function uphill gives another cost from y to x"):
        bo.divergence(None, None, bo.PointCloud(X, Y, uphill), eta=1)
    with pytest.raises(ValueError, match="function uphill gives another cost from y to x"):
        bo.distances([X, Y], uphill, eta=1, divergence=True)


def test_an_asymmetric_cost_from_a_measure_to_itself(either_way):
    result = bo.solve(bo.Transport(None, None, bo.PointCloud(X, X, uphill), eta=0.1))
    np.testing.assert_allclose(result.plan(), ot.sinkhorn([], [], uphill(X, X), 0.1), atol=1e-6)


def test_an_archive_holds_no_code(tmp_path):
    (path := tmp_path / "result.npz").write_text("earlier")
    cost = bo.PointCloud(X, Y, saturating)
    problem = bo.Transport(None, None, cost, eta=0.1)
    several = bo.Barycenter(np.ones((2, 11)), [cost, cost], eta=0.1)
    for found in bo.solve(problem), bo.solve(several), bo.compare(problem, ["auto"], repeats=1):
        with pytest.raises(ValueError, match=r"never holds code.* saturating\. Instead keep"):
            found.save(path)
    assert path.read_text() == "earlier"
    result = bo.solve(problem)
    assert bo.solve(problem, init=result.potentials).passes < result.passes


def counted(sizes):
    def metric(x, y):
        sizes.append(len(x) * len(y))
        return cdist(x, y)

    return metric


def test_a_matrix_that_fits_is_computed_once():
    sizes, (x, y) = [], np.random.default_rng(0).random((2, 500, 2))
    cost = bo.PointCloud(x, y, counted(sizes))
    for eta in 0, 0.1:
        assert bo.solve(bo.Transport(masses(500, 0, 9), None, cost, eta=eta)).transport_cost
    assert sum(sizes) < 1.01 * 500**2 and max(sizes) <= MOST_PAIRS


@pytest.mark.slow
@pytest.mark.parametrize("limit", [8e6, 30e6, 90e6, 200e6])
def test_it_keeps_to_the_memory_limit(limit):
    sizes, (x, y) = [], np.random.default_rng(0).random((2, 2500, 2))
    expected = bo.solve(bo.Transport(None, None, bo.PointCloud(x, y, "euclidean"), eta=0.1))
    tracemalloc.start()
    try:
        problem = bo.Transport(None, None, bo.PointCloud(x, y, counted(sizes)), eta=0.1)
        result = bo.solve(problem, max_memory=limit, threads=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < limit + 2e6 and max(sizes) <= MOST_PAIRS
    assert limit < 50e6 or sum(sizes) < 3 * 2500**2
    assert result.transport_cost == pytest.approx(expected.transport_cost, rel=1e-5)


@pytest.mark.parametrize("limit", [slow("12MB"), slow("40MB"), "1GB"])
def test_large_clouds_under_an_asymmetric_function(limit):
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 1500, 2))
    expected = bo.solve(bo.Transport(None, None, uphill(x, y), eta=0.03), threads=1)
    with memory.within(limit):
        result = bo.solve(
            bo.Transport(None, None, bo.PointCloud(x, y, uphill), eta=0.03), threads=1
        )
    assert result.converged and result.objective == pytest.approx(expected.objective, rel=1e-5)


def test_the_time_limit_holds_between_calls(time_is_up_when, monkeypatch):
    monkeypatch.setattr(computed.Computed, "most_whole", 0)
    sizes, (x, y) = [], np.random.default_rng(0).random((2, 900, 2))
    problem = bo.Transport(None, None, bo.PointCloud(x, y, counted(sizes)), eta=0.1)
    sizes.clear()
    time_is_up_when(lambda: len(sizes) >= 2)
    with pytest.warns(bo.ConvergenceWarning):
        assert bo.solve(problem, max_seconds=10).status == "max_seconds"
    assert sum(sizes) < 900**2 / 2


@pytest.mark.parametrize(
    "options", [{"eta": 0}, {"eta": 0.1, "divergence": True}, {"eta": 0.1, "rho": 1}]
)
def test_distances_among_more_points_than_one_matrix_holds(options, monkeypatch):
    monkeypatch.setattr(computed.Computed, "most_whole", 0)
    monkeypatch.delattr("bench_ot._batch.pairs.PairBatch._by_driver")
    rng, sizes = np.random.default_rng(0), []
    clouds = [(rng.random((n, 2)), masses(n, n, empty=1)) for n in (5, 9, 3, 7)]
    for others in None, clouds[:1:-1]:
        np.testing.assert_allclose(
            bo.distances(clouds, cdist, others=others, **options),
            bo.distances(clouds, "euclidean", others=others, **options),
            rtol=1e-5,
        )
    words, rows = rng.random((2000, 3)), rng.random((4, 2000)) < 0.005
    np.testing.assert_allclose(
        bo.distances(rows, bo.PointCloud(words, None, counted(sizes)), **options),
        bo.distances(rows, bo.PointCloud(words, None, "euclidean"), **options),
        rtol=1e-5,
    )
    assert sum(sizes) < 10 * rows.sum() ** 2


def test_distances_between_two_supports():
    rows, others = np.eye(11)[[3, 8]], np.eye(12)[[11, 0, 5]]
    found = bo.distances(rows, bo.PointCloud(X, Y, uphill), others=others, eta=0)
    np.testing.assert_allclose(found, uphill(X[[3, 8]], Y[[11, 0, 5]]))


@pytest.mark.slow
def test_a_lambda_reaches_a_cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        found = bo.distances(
            [X, Y], lambda x, y: cdist(x, y), eta=0, client=client, max_memory="1GB"
        )
    assert found[0, 1] == pytest.approx(ot.emd2([], [], cdist(X, Y)))


@pytest.mark.parametrize("name", ["solve_many", "distances", "divergence"])
def test_each_call_passes_its_memory_limit_on(name, monkeypatch):
    monkeypatch.setattr(computed.Computed, "most_whole", 0)
    limits = set()

    def metric(x, y):
        limits.add(memory.in_force().size)
        return cdist(x, y)

    cost = bo.PointCloud(X, Y, metric)
    call = {
        "solve_many": functools.partial(bo.solve_many, [bo.Transport(None, None, cost, eta=1)]),
        "distances": functools.partial(bo.distances, [X, Y], metric, eta=1),
        "divergence": functools.partial(bo.divergence, None, None, cost, eta=1),
    }[name]
    limits.clear()
    call(max_memory="7 MB", threads=2)
    assert limits == {7e6}
    with pytest.raises(ValueError, match="max_memory must be"):
        call(max_memory="lots")
