"""Each kind of problem and call on the new costs, against POT or the same cost as a matrix."""

import pickle

import numpy as np
import ot
import pytest

import bench_ot as bo
from tests.batch import references
from tests.costs.cases import ALL, COMPILED, FEW, SYMMETRIC, masses
from tests.marks import slow


def transport(case, eta, n=11, k=14):
    x, y, a, b = case.points(n, 0), case.points(k, 1), masses(n, 2, empty=1), masses(k, 3, empty=2)
    return bo.Transport(a, b, case.cloud(x, y), eta=eta), a, b, case.matrix(x, y)


@pytest.mark.parametrize("name", ALL)
def test_transport_is_pots(name, either_way):
    problem, a, b, matrix = transport(ALL[name], 0)
    result = bo.solve(problem)
    assert result.transport_cost == pytest.approx(ot.emd2(a, b, matrix), rel=1e-9)
    assert (result.plan() * matrix).sum() == pytest.approx(result.transport_cost, rel=1e-9)
    eta = np.ptp(matrix) / 10
    result = bo.solve(transport(ALL[name], eta)[0], tol=1e-9)
    used = np.ix_(a > 0, b > 0)
    expected = ot.sinkhorn(a[a > 0], b[b > 0], matrix[used], eta)
    np.testing.assert_allclose(result.plan()[used], expected, atol=1e-7)


@pytest.mark.parametrize("name", ["convex line", "concave line", "circle"])
def test_long_lines_and_circles_are_exact(name):
    problem, a, b, matrix = transport(ALL[name], 0, 150, 170)
    result = bo.solve(problem)
    assert result.converged
    assert result.transport_cost == pytest.approx(ot.emd2(a, b, matrix), rel=1e-10)


@pytest.mark.parametrize("power", [1, 2, 3])
def test_a_circle_is_pots(power):
    x, y = np.random.default_rng(0).beta([[0.5], [4]], 2, (2, 60))
    cost = bo.PointCloud(x, y - 3, "euclidean", power=power, period=1)
    expected = np.ravel(ot.binary_search_circle(x, y, p=power, eps=1e-12))[0]
    found = bo.solve(bo.Transport(None, None, cost, eta=0)).transport_cost
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_convex_power_on_a_line_sorts():
    x, y = np.random.default_rng(0).normal(size=(2, 20_000))
    result = bo.solve(bo.Transport(None, None, bo.PointCloud(x, y, power=1.6), eta=0))
    assert result.converged and result.passes < 0.01
    assert result.transport_cost == pytest.approx(ot.wasserstein_1d(x, y, p=3.2), rel=1e-7)


def kinds(cloud, eta):
    """`cloud(i, j)` is the cost from the points numbered i to those numbered j."""
    a, b, same = masses(12, 0, empty=1), masses(9, 1), [masses(12, seed) for seed in (2, 3, 4)]
    apart = [a, masses(7, 5)], [cloud(0, 1), cloud(2, 1)]
    yield bo.PartialTransport(a, b, cloud(0, 1), eta=eta, mass=0.6)
    yield bo.Barycenter(same, cloud(0, 0), eta=eta)
    yield bo.Barycenter(*apart, eta=eta, weights=[1, 2])
    if eta:
        yield bo.UnbalancedTransport(a, 2 * b, cloud(0, 1), eta=eta, rho=0.7)
        yield bo.UnbalancedBarycenter(*apart, eta=eta, rho=0.7)


@pytest.mark.parametrize("eta", [0, 0.2])
@pytest.mark.parametrize("name", [x if x in ("haversine", "function") else slow(x) for x in ALL])
def test_each_kind_agrees_with_its_matrix(name, eta, tmp_path):
    case = ALL[name]
    points = [case.points(count, seed) for seed, count in enumerate([12, 9, 7])]
    problems = list(kinds(lambda i, j: case.cloud(points[i], points[j]), eta))
    dense = kinds(lambda i, j: case.matrix(points[i], points[j]), eta)
    for result, expected in zip(bo.solve_many(problems), bo.solve_many(dense), strict=True):
        assert result.converged
        assert result.objective == pytest.approx(expected.objective, rel=1e-5, abs=1e-7)
        again = pickle.loads(pickle.dumps(result))
        if name in COMPILED:
            result.save(tmp_path / "result.npz")
            again = bo.load(tmp_path / "result.npz")
        assert repr(again.problem) == repr(result.problem)
        np.testing.assert_allclose(again.plan(0), result.plan(0), atol=1e-9)
        np.testing.assert_allclose(again.barycentric_map(0), result.barycentric_map(0), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", FEW)
def test_a_debiased_barycenter(name):
    case, same = FEW[name], [masses(12, seed) for seed in (2, 3)]
    x = case.points(12, 0)
    found, expected = (
        bo.solve(bo.DebiasedBarycenter(same, cost, eta=0.1)).barycenter
        for cost in (case.cloud(x), case.matrix(x, x))
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
def test_large_clouds_agree_with_their_matrix(name):
    case = ALL[name]
    x, y = case.points(1500, 0), case.points(1400, 1)
    matrix = case.matrix(x, y)
    for eta in 0, np.ptp(matrix) / 100:
        found, expected = (
            bo.solve(bo.Transport(None, None, cost, eta=eta), threads=1)
            for cost in (case.cloud(x, y), matrix)
        )
        assert found.converged
        assert found.transport_cost == pytest.approx(expected.transport_cost, rel=2e-5)


def assert_slopes(gradient, value_of, x, y):
    rng = np.random.default_rng(1)
    for name, moved in ("x", lambda z: value_of(z, y)), ("y", lambda z: value_of(x, z)):
        at = x if name == "x" else y
        direction = rng.normal(size=at.shape)
        slope = references.slope(moved, at, direction, 1e-6)
        assert (gradient(name) * direction).sum() == pytest.approx(slope, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("eta", [0, 0.3])
@pytest.mark.parametrize("name", ALL)
def test_gradients_are_finite_differences(name, eta):
    case, a, b = ALL[name], masses(7, 0, empty=1), masses(9, 1)
    x, y = case.points(7, 2) * 0.99, case.points(9, 3) * 0.99

    def optimum(x, y, a=a, b=b):
        return bo.solve(bo.Transport(a, b, case.matrix(x, y), eta=eta), tol=1e-11).objective

    def divergence(x, y):
        return optimum(x, y) - optimum(x, x, a, a) / 2 - optimum(y, y, b, b) / 2

    result = bo.solve(bo.Transport(a, b, case.cloud(x, y), eta=eta), tol=1e-10)
    assert_slopes(result.gradient, optimum, x, y)
    if name in SYMMETRIC:
        found = bo.divergence(a, b, case.cloud(x, y), eta=eta, tol=1e-10)
        assert found.value == pytest.approx(divergence(x, y), abs=1e-8)
        assert_slopes(found.gradient, divergence, x, y)


@pytest.mark.parametrize("name", ALL)
def test_distances_between_clouds(name):
    case = ALL[name]
    clouds = [case.points(5 + seed, seed) for seed in range(3)]
    expected = [[ot.emd2([], [], case.matrix(x, y)) for y in clouds] for x in clouds]
    found = bo.distances(clouds, case.metric, eta=0, **case.options)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    rows, matrix = [masses(7, seed, seed) for seed in range(3)], case.matrix(clouds[2], clouds[2])
    options = {"eta": 0.2, "divergence": name in SYMMETRIC}
    found = bo.distances(rows, case.cloud(clouds[2]), **options)
    np.testing.assert_allclose(found, bo.distances(rows, matrix, **options), rtol=1e-4)


def test_distances_refuse_a_power_beside_a_cost():
    with pytest.raises(ValueError, match="give them to PointCloud"):
        bo.distances(np.eye(2), bo.Grid(2), eta=1, power=3)


@pytest.mark.slow
@pytest.mark.parametrize("name", FEW)
def test_a_comparison(name):
    problem, _, _, matrix = transport(FEW[name], 0.3)
    results = bo.compare(problem, ["auto", "sinkhorn", "apdagd", "pot"], repeats=1).results
    for result in results:
        assert result.converged, result
        assert (result.plan() * matrix).sum() == pytest.approx(results[0].transport_cost, 1e-3)
