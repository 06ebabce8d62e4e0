"""Full solves on clouds that are too large for a matrix, and the work that they take."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import softmax

import bench_ot as bo
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.operators.by_rows import RowOperator
from bench_ot._geometry.protocols import HasRows
from bench_ot._support.front import behind
from tests import oracles
from tests.geometry.hard_clouds import SHAPES, some_of


@pytest.fixture
def no_pairs(monkeypatch):
    """Fails whatever would visit all the pairs of two large sets."""

    def guard(owner, name, geometry_of):
        original = getattr(owner, name)

        def guarded(self, *arguments, **options):
            assert np.prod(geometry_of(self).shape) < 1e8, f"{name} is quadratic"
            return original(self, *arguments, **options)

        monkeypatch.setattr(owner, name, guarded)

    for name in ("_apply", "row_means", "large_entries"):
        guard(RowOperator, name, lambda operator: operator.geometry)
    guard(Geometry, "chunks", lambda geometry: geometry)
    guard(HasRows, "mean_costs", lambda geometry: geometry)


def check_marginals(result, x, y, tolerance):
    """Some rows and columns of the plan, made from its duals alone."""
    (f, g), eta, rng = result.duals(), result.problem.eta, np.random.default_rng(0)
    rows, columns = some_of(rng, x), some_of(rng, y)
    forth, back = cdist(x[rows], y, "sqeuclidean"), cdist(y[columns], x, "sqeuclidean")
    for potentials, other, costs in [(f[rows], g, forth), (g[columns], f, back)]:
        sums = np.exp((potentials[:, None] + other - costs) / eta).mean(axis=1)
        np.testing.assert_allclose(sums, 1, atol=tolerance)
    mapped = softmax((result.potentials - forth) / eta, axis=1) @ y
    # The potentials may have been refined further than the map needs.
    np.testing.assert_allclose(result.barycentric_map()[rows], mapped, atol=1e-6)


@pytest.mark.parametrize(
    ("dimension", "eta", "most_passes"), [(1, 1e-4, 20), (2, 1e-3, 25), (3, 0.05, 25)]
)
@pytest.mark.slow
def test_nothing_is_quadratic(no_pairs, dimension, eta, most_passes):
    rng = np.random.default_rng(dimension)
    x, y = rng.random((30_000, dimension)), rng.random((25_000, dimension)) ** 2 + 0.2
    cost = bo.PointCloud(x, y)
    result = bo.solve(bo.Transport(None, None, cost, eta=eta), tol=1e-6)
    assert result.converged and result.passes < most_passes and 0 < result.gap < 1e-5
    assert cost.range[0] < result.transport_cost < cost.range[1]
    check_marginals(result, x, y, 1e-3)
    moment = (result.apply(y) * x).sum()
    assert (result.apply(x, transpose=True) * y).sum() == pytest.approx(moment, rel=1e-9)
    squares = (x * x).sum(axis=1).mean() + (y * y).sum(axis=1).mean()
    assert result.transport_cost == pytest.approx(squares - 2 * moment, abs=1e-5)
    np.testing.assert_allclose(result.transform(x), result.barycentric_map(), atol=1e-8)


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock"])
def test_a_long_line_of_cells_is_linear_too(no_pairs, metric):
    cells = np.linspace(0, 1, 40_001)
    a, b = (np.exp(-np.square((cells - middle) / 0.04)) for middle in (0.3, 0.7))
    result = bo.solve(bo.Transport(a, b, bo.Grid(40_001, metric), eta=2e-3), tol=1e-7)
    assert result.converged and 0 <= result.gap < 1e-6
    # For Gaussians of deviation s, the plan's covariance is sqrt(s^4 + (eta / 4)^2) - eta / 4.
    squared = 0.16 + 2 * (0.04**2 / 2 - np.hypot(0.04**2 / 2, 5e-4) + 5e-4)
    assert result.transport_cost == pytest.approx(0.4 if metric == "cityblock" else squared, 1e-5)


@pytest.mark.parametrize(
    ("shape", "dimension", "eta"),
    [("outliers", 2, 0.02), ("clusters", 1, 1e-3), ("offset", 2, 5e-3), ("plain", 30, 0.01)],
)
def test_awkward_clouds_are_solved(shape, dimension, eta):
    rng, size = np.random.default_rng(0), 3000 if dimension < 4 else 1500
    x = SHAPES[shape](rng, size, dimension)
    y = x[::-1] + 0.1 * rng.random(x.shape)
    result = bo.solve(bo.Transport(None, None, bo.PointCloud(x, y), eta=eta), max_passes=1500)
    assert result.converged
    check_marginals(result, x, y, 1e-2)


@pytest.mark.parametrize("inputs", [1, 2])
def test_the_mass_that_must_cross_a_gap_is_moved(inputs):
    rng = np.random.default_rng(0)
    centres = 3 * rng.random((6, 1))
    *samples, y = rng.normal(centres[rng.integers(6, size=(inputs + 1, 4000))], 0.05)
    costs = [bo.PointCloud(x, y) for x in samples]
    problem = bo.Transport(None, None, costs[0], eta=2e-3)
    if inputs > 1:
        problem = bo.Barycenter(np.ones((2, 4000)), costs, eta=2e-3)
    assert bo.solve(problem, tol=1e-5, threads=1, max_passes=150).converged  # or else about 300


def test_it_is_moved_in_many_dimensions_too():
    rng = np.random.default_rng(0)
    x, y = rng.normal(rng.random((3, 30))[rng.integers(3, size=(2, 1500))], 0.02)
    result = bo.solve(bo.Transport(None, None, bo.PointCloud(x, y), eta=6e-3), tol=1e-4, threads=1)
    assert result.converged and result.passes < 150
    assert max(each.estimate for each in result.trace if each.estimate < np.inf) <= 2


def test_a_tight_tolerance_gets_sweeps_with_more_digits():
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 3000, 1))
    result = bo.solve(bo.Transport(None, None, bo.PointCloud(x, y), eta=0.05), tol=1e-12)
    plan = softmax((result.potentials - cdist(x, y, "sqeuclidean")) / 0.05, axis=1)
    assert result.converged and np.abs(plan.mean(axis=0) - 1 / 3000).sum() < 1e-12
    usual = behind(bo.solve(result.problem)).score
    assert 8e-11 <= usual.floor < 1e-10  # twice the Gauss transform's error


@pytest.mark.parametrize("kind", [bo.Barycenter, bo.DebiasedBarycenter])
def test_barycenters_on_a_large_cloud_are_those_on_its_matrix(kind):
    rng = np.random.default_rng(0)
    x = rng.random((1500, 2))
    masses = [np.exp(-np.square(x - centre).sum(axis=1) / 0.05) for centre in (0.3, 0.6)]
    ours, on_matrix = (
        bo.solve(kind(masses, cost, eta=0.03, weights=[1, 2]), tol=1e-3)
        for cost in (bo.PointCloud(x), cdist(x, x, "sqeuclidean"))
    )
    assert ours.converged and np.abs(ours.barycenter - on_matrix.barycenter).sum() < 2e-2
    assert ours.objective == pytest.approx(on_matrix.objective, abs=1e-4)


def test_large_samples_onto_a_large_support_start_from_bins(no_pairs):
    rng = np.random.default_rng(0)
    y = rng.random((12_000, 2))
    samples = [rng.normal(centre, 0.08, (20_000, 2)) for centre in (-0.1, 0.8)]
    costs = [bo.PointCloud(x, y) for x in samples]
    result = bo.solve(bo.Barycenter(np.ones((2, 20_000)), costs, eta=2e-3), tol=1e-5)
    assert result.converged and result.passes < 8
    mean = result.barycenter @ y
    np.testing.assert_allclose(mean, np.mean(samples, axis=(0, 1)), atol=1e-3)
    variance = result.barycenter @ np.square(y - mean)
    np.testing.assert_allclose(variance, 0.08**2 + 2e-3 / 2, rtol=0.05)


@pytest.mark.parametrize("eta", [0.05, 0])
@pytest.mark.parametrize("dimension", [2, 30])
def test_cosine_and_equal_masses(dimension, eta, tmp_path):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30, dimension)), rng.normal(size=(20, dimension))
    matrix, a, b = cdist(x, y, "cosine"), np.ones(30) / 30, np.ones(20) / 20
    cost = bo.PointCloud(x * 10.0 ** rng.integers(-200, 100, (30, 1)), y, "cosine")
    np.testing.assert_allclose(cost.block(0, 30), matrix, atol=1e-14)
    plan = oracles.pot_plan(a, b, matrix, eta) if eta else oracles.ot.emd(a, b, matrix)
    for masses in [(None, None), (None, 7 * b)]:
        bo.solve(bo.Transport(*masses, cost, eta=eta), tol=1e-10 if eta else None).save(
            tmp_path / "r.npz"
        )
        result = bo.load(tmp_path / "r.npz")
        np.testing.assert_allclose(result.plan(), plan, atol=1e-9)
    assert result.problem.cost.metric == "cosine"
    np.testing.assert_array_equal(result.problem.cost.y, y)
    with pytest.raises(ValueError, match="y has a zero point"):
        bo.PointCloud(x, 0 * y, "cosine")
