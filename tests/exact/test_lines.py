"""Every interface sorts on a line and on a circle, and its answers are certified."""

import numpy as np
import ot
import pytest

import bench_ot as bo
from bench_ot._engine import driver
from bench_ot._solvers.exact import all_pairs, any_cost
from tests.exact import checks, lines

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")


@pytest.fixture
def only_the_kernel(monkeypatch):
    monkeypatch.delattr(driver, "run")


@pytest.mark.parametrize("solver", ["auto", "exact"])
@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 200), marks=pytest.mark.slow)])
def test_solve_gives_pots_optimum_and_its_proof(seeds, solver):
    for seed in seeds:
        (x, y, a, b), power = lines.pair(seed), [1, 1.3, 1.5, 2, 3][seed % 5]
        period = [None, 1.0, None, 7.0][seed % 4]
        cost = bo.PointCloud(x, y, "euclidean", power=power, period=period)
        result = bo.solve(bo.Transport(a, b, cost, eta=0), solver)
        value = checks.assert_optimal(result, matrix := cost.block(0, len(x)))
        assert matrix == pytest.approx(lines.lengths(x, y, period) ** power, abs=1e-12)
        assert value == pytest.approx(ot.emd2(a, b, matrix), rel=1e-9, abs=1e-13), seed
        assert result.gap <= 1e-8 * value + 1e-15, seed


@pytest.mark.parametrize("period", [None, 3.0])
@pytest.mark.parametrize("power", [1, 2, 3.3])
def test_lists_and_matrices_of_clouds(power, period, only_the_kernel):
    rng = np.random.default_rng(0)
    clouds = [(rng.normal(size=(n, 1)), rng.integers(1, 4, n)) for n in (1, 30, 700, 700)]
    expected = np.array(
        [
            [bo.wasserstein_1d(x.T[0], y.T[0], a, b, p=power, period=period) for y, b in clouds]
            for x, a in clouds
        ]
    )
    space = {"power": power, "period": period}
    found = bo.distances(clouds, "euclidean", eta=0, **space)
    assert found == pytest.approx(expected**power, rel=1e-12, abs=0)
    x, a = clouds[2]
    costs = [bo.PointCloud(x, y, "cityblock", **space) for y, _ in clouds]
    results = bo.solve_many(
        bo.Transport(a / a.sum(), b / b.sum(), cost, eta=0)
        for (_, b), cost in zip(clouds, costs, strict=True)
    )
    assert [each.transport_cost for each in results] == pytest.approx(found[2], rel=1e-12, abs=0)


@pytest.mark.parametrize("metric", checks.METRICS)
def test_histograms_on_one_support(metric, only_the_kernel):
    rng = np.random.default_rng(0)
    rows, order = np.array(checks.masses("half empty", rng, *[500] * 4)), rng.permutation(500)
    x, p = 0.3 * np.arange(500), 1 + (metric == "sqeuclidean")
    expected = np.array([[ot.wasserstein_1d(x, x, a, b, p=p) for b in rows] for a in rows])
    on_grid = bo.distances(rows, bo.Grid(500, metric, 0.3), eta=0)
    shuffled = bo.distances(rows[:, order], bo.PointCloud(x[order], metric=metric), eta=0)
    assert on_grid == pytest.approx(expected) and shuffled == pytest.approx(expected)


def test_a_heavy_point_that_serves_many(only_the_kernel):
    x, y = np.random.default_rng(0).normal(size=(2, 50_000))
    a = np.r_[50_001, np.ones(49_999)] / 100_000
    result = bo.solve(bo.Transport(a, None, bo.PointCloud(x, y), eta=0))
    assert result.transport_cost == pytest.approx(ot.emd2_1d(x, y, a), rel=1e-9)


@pytest.mark.parametrize("period", [None, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_what_the_kernel_cannot_prove_is_left_to_the_driver(seed, period):
    """Tiny masses far away decide the cost, and their potentials have no digits to spare."""
    rng = np.random.default_rng(seed)
    near, noise = rng.random((2, 8))
    x, y = (np.r_[each, 1e6 * rng.random(2)] for each in (near, near + 1e-3 * noise))
    a, b = (np.r_[np.ones(8), 1e-20 * rng.random(2)] for _ in range(2))
    result = bo.solve(bo.Transport(a, b, bo.PointCloud(x, y, power=2, period=period), eta=0))
    assert result.gap < 1e-10 * result.transport_cost
    assert result.objective == pytest.approx(result.transport_cost, rel=1e-10)


@pytest.mark.parametrize("kind", ["uniform", "one arc", "two arcs"])
def test_a_long_circle_needs_no_simplex(kind, monkeypatch):
    monkeypatch.delattr(any_cost, "solve")
    monkeypatch.delattr(all_pairs, "optimum")
    x, y = np.random.default_rng(0).random((2, 4000))
    if kind != "uniform":
        x, y = (z / 100 + (kind == "two arcs") * 0.4 * (np.arange(4000) % 2) for z in (x, y))
    result = bo.solve(bo.Transport(None, None, bo.PointCloud(x, y, power=1.5, period=1), eta=0))
    shifts = [np.abs(np.roll(np.sort(x), s) - np.sort(y)) for s in range(-100, 100)]
    expected = min((np.minimum(d, 1 - d) ** 3).mean() for d in shifts)
    assert result.transport_cost == pytest.approx(expected, rel=1e-10, abs=0)
    assert result.gap < 1e-9 * expected


def test_distant_samples_stay_on_their_line(monkeypatch):
    monkeypatch.delattr(any_cost, "solve")
    x, y = np.random.default_rng(0).random((2, 1000))
    result = bo.solve(
        bo.Transport(None, None, bo.PointCloud(x + 1e4, y, "euclidean"), eta=0), "exact"
    )
    assert result.transport_cost == pytest.approx(1e4 + x.mean() - y.mean(), rel=1e-13)


def test_the_budget_holds():
    problem = bo.Transport(
        None, None, bo.PointCloud(*np.random.default_rng(0).random((2, 50))), eta=0
    )
    with pytest.warns(bo.ConvergenceWarning):
        assert bo.solve(problem, max_passes=0.01).status == "max_passes"


@pytest.mark.parametrize("period", [None, 2.0])
def test_a_divergence_and_its_gradient(period, only_the_kernel):
    x, y = np.random.default_rng(0).random((2, 400))
    found = bo.divergence(None, None, bo.PointCloud(x, y, period=period), eta=0)
    moves = x - np.sort(y)[x.argsort().argsort()]
    assert found.value == pytest.approx(np.mean(moves**2))
    assert found.gradient("x").ravel() == pytest.approx(2 * moves / 400)
