"""Each of `exact`'s methods against POT, SciPy's assignment solver and the published optima."""

import csv

import numpy as np
import ot
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.protocols import HasRows
from bench_ot._solvers.exact import any_cost
from tests.exact import checks
from tests.marks import slow

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")


def solved(a, b, cost, **options):
    result = bo.solve(bo.Transport(a, b, cost, eta=0), **options)
    return result, checks.assert_optimal(result, checks.cost_matrix(cost))


def by_pot(a, b, cost):
    matrix = checks.cost_matrix(cost)
    scale = np.ptp(matrix) or 1.0
    return matrix.min() + scale * ot.emd2(a, b, (matrix - matrix.min()) / scale, numItermax=10**8)


def small_cost(rng):
    n, k = np.exp(rng.uniform(0, 4, 2)).astype(int)
    unit, metric = rng.choice([1, 1e-9, 1e12]), rng.choice(checks.METRICS)
    x, y = (rng.normal(size=(size, d)) for d in [rng.choice([1, 2, 7])] for size in (n, k))
    return [
        lambda: unit * rng.random((n, k)),
        lambda: unit * rng.integers(1, 4, (n, k)),
        lambda: -unit * rng.random((n, k)),
        lambda: bo.PointCloud(unit * x, unit * (y + 1), metric),
        lambda: bo.PointCloud(unit * x.round(), unit * (y.round() + 0.5), metric),
        lambda: bo.Grid(rng.integers(1, 5, 3), metric, unit * rng.uniform(0.5, 2, 3)),
    ][rng.integers(6)]()


@pytest.mark.parametrize("kind", checks.MASSES)
@pytest.mark.parametrize("first_seed", [0, slow(30)])
def test_small_problems_of_every_form_in_any_units(kind, first_seed, either_way):
    for seed in range(first_seed, first_seed + 30):
        rng = np.random.default_rng(seed)
        cost = small_cost(rng)
        a, b = checks.masses(kind, rng, *checks.cost_matrix(cost).shape)
        result, value = solved(a, b, cost)
        assert value == pytest.approx(by_pot(a, b, cost), rel=1e-9, abs=1e-24)
        if kind == "equal":  # ties leave no entries of rounding error
            assert result.plan(sparse=True).data.min() > 0.99 / (len(a) * len(b))


@pytest.mark.parametrize("kind", checks.MASSES)
@pytest.mark.parametrize(
    ("shape", "metric", "spacing"),
    [
        ((17, 23), "sqeuclidean", 0.37),
        ((7, 1, 6, 8), "sqeuclidean", (2, 5, 2, 2)),
        ((17, 23), "sqeuclidean", (1, 1.3)),
        ((27, 14), "cityblock", 1e-7),
        ((7, 13, 4), "cityblock", 1),
        ((27, 14), "chebyshev", 3),
        ((5, 13, 6), "chebyshev", 1),
        ((17, 19), "euclidean", None),
        ((1, 300), "sqeuclidean", (9, 0.1)),
        ((300,), "cityblock", None),
    ],
)
def test_grids(shape, metric, spacing, kind, either_way):
    grid, size = bo.Grid(shape, metric, spacing), int(np.prod(shape))
    a, b = checks.masses(kind, np.random.default_rng(size), size, size)
    assert solved(a, b, grid)[1] == pytest.approx(by_pot(a, b, grid), rel=1e-9)


@pytest.mark.parametrize("metric", checks.METRICS)
def test_a_little_mass_crosses_an_empty_stretch(metric):
    a, b = np.zeros((2, 10, 200))
    a[:, :25], a[:, -25:], b[:, :25], b[:, -25:] = 1 + 1e-6, 1 - 1e-6, 1, 1
    a, b, grid = (a / a.sum()).ravel(), (b / b.sum()).ravel(), bo.Grid((10, 200), metric, 1)
    result, value = solved(a, b, grid, max_passes=300)
    assert value == pytest.approx(by_pot(a, b, grid), rel=1e-7)
    if metric == "sqeuclidean":  # the entropic start cannot see so little mass, and `init` can
        assert bo.solve(result.problem, init=result).passes < result.passes / 2


def test_a_faint_background_takes_few_rounds():
    y, x = np.indices((48, 48)) / 48
    a = 1e-6 + (np.hypot(y - 0.3, x - 0.3) < 0.15)
    b = 1e-6 + (abs(y - 0.7) < 0.1) * (abs(x - 0.5) < 0.3)
    solved(a / a.sum(), b / b.sum(), bo.Grid((48, 48)), max_passes=150)


@pytest.mark.parametrize("cost", ["matrix", *checks.METRICS])
def test_equal_measures_cost_exactly_nothing(cost, either_way):
    rng = np.random.default_rng(0)
    [a], x = checks.masses("tails", rng, 144), rng.random((144, 2))
    for each in (
        [cdist(x, x)]
        if cost == "matrix"
        else [bo.Grid((12, 12), cost), bo.PointCloud(x, metric=cost)]
    ):
        result, value = solved(a, a, each)
        assert value == 0 == result.transport_cost and result.plan(sparse=True).nnz == 144


@pytest.mark.parametrize(
    ("n", "k", "dimension"), [(400, 330, 2), (300, 300, 30), (9, 900, 3), (2000, 5, 2)]
)
def test_clouds_that_start_from_a_sample_or_are_far_from_square(
    vector_path, either_way, n, k, dimension
):
    rng = np.random.default_rng(n)
    x, y = rng.random((n, dimension)), 0.2 * rng.normal(size=(k, dimension))
    a, b = checks.masses("random", rng, n, k)
    cloud = bo.PointCloud(x, y)
    assert solved(a, b, cloud, threads=2)[1] == pytest.approx(by_pot(a, b, cloud), rel=1e-11)


@pytest.mark.parametrize("cost", ["ties", "constant", "duplicates", "large"])
def test_assignments(cost, either_way):
    rng, n = np.random.default_rng(1), 1200 if cost == "large" else 150
    matrix = {
        "ties": lambda: rng.integers(1, 3, (n, n)).astype(float),
        "constant": lambda: np.full((n, n), 7.0),
        "duplicates": lambda: cdist(*rng.integers(4, size=(2, n, 2)), "cityblock"),
        "large": lambda: cdist(*rng.random((2, n, 2))),  # its tree is numbered anew on the way
    }[cost]()
    result, value = solved(np.ones(n), np.ones(n), matrix)
    assert value == pytest.approx(matrix[linear_sum_assignment(matrix)].mean(), rel=1e-12)
    assert result.plan(sparse=True).nnz == n


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("k", [70_000, 30_000, 3])
def test_long_lines(metric, k, tmp_path):
    rng = np.random.default_rng(k)
    x, y = 1e3 + rng.normal(size=70_000), 1e3 + rng.exponential(size=k)
    x[:500] = x[500] + np.spacing(x[500]) * rng.integers(50, size=500)  # apart in their last digits
    a, b = np.full(len(x), 1 / len(x)), np.full(k, 1 / k)
    result = bo.solve(bo.Transport(a, b, bo.PointCloud(x, y, metric), eta=0))
    assert result.converged
    assert result.transport_cost == pytest.approx(ot.emd2_1d(x, y, metric=metric), rel=1e-9)
    plan = result.plan(sparse=True).tocoo()
    assert plan.nnz == len(x) + k - np.gcd(len(x), k)
    assert (np.diff(x[plan.row[np.lexsort((x[plan.row], y[plan.col]))]]) >= 0).all()
    result.save(tmp_path / "line.npz")
    assert (bo.load(tmp_path / "line.npz").plan(sparse=True) != plan).nnz == 0


def test_a_long_line_with_weights():
    rng = np.random.default_rng(0)
    (x, y), (a, b) = rng.normal(size=(2, 70_000)), checks.masses("random", rng, 70_000, 70_000)
    result = bo.solve(bo.Transport(a, b, bo.PointCloud(x, y), eta=0))
    assert result.transport_cost == pytest.approx(ot.emd2_1d(x, y, a, b), rel=1e-8)


@pytest.mark.parametrize(
    "family", ["squares:size=40,metric=sqeuclidean", "squares:size=40", "clouds:size=900"]
)
def test_no_matrix_is_built(monkeypatch, family, either_way):
    def few_rows(geometry, start, stop, index=0):
        assert stop - start < 10
        return block(geometry, start, stop, index)

    block = HasRows.block
    monkeypatch.setattr(HasRows, "block", few_rows)
    monkeypatch.setattr(Geometry, "matrix", lambda *_: pytest.fail("the matrix was built"))
    result = bo.solve(bo.make_problem(family, eta=0))
    assert result.converged and result.plan(sparse=True).sum() == pytest.approx(1)
    assert np.isfinite(np.concatenate(result.duals())).all()


def test_the_simplex_can_be_paused_anywhere(monkeypatch, stepwise):
    problem = bo.make_problem("clouds", size=60, eta=0)
    unpaused = bo.solve(problem)
    monkeypatch.setattr(any_cost, "EFFORT", 200)
    paused = bo.solve(problem)
    assert len(paused.trace) > 3 * len(unpaused.trace) and np.array_equal(
        paused.plan(), unpaused.plan()
    )


@pytest.mark.parametrize("part", [slice(1), slow(slice(1, None))], ids=["first", "others"])
@pytest.mark.parametrize(
    "group",
    [
        "gridot 32 sqeuclidean",
        "gridot 64 sqeuclidean",
        slow("gridot 128 sqeuclidean"),
        "culamp 64 sqeuclidean",
        "culamp 64 cityblock",
        "culamp 64 chebyshev",
    ],
)
def test_the_published_dotmark_optima(shared, group, part):
    with (shared / "data/reference/exact_ot.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 116
    rows = [row for row in rows if "{source} {size} {cost}".format(**row) == group][part]
    assert rows
    for row in rows:
        folder, size = shared / "data/dotmark" / row["class"], int(row["size"])
        names = (f"data{size}_{row[key]}.csv" for key in ("image_a", "image_b"))
        images = np.array([np.loadtxt(folder / name, delimiter=",") for name in names])
        is_integer = row["source"] == "gridot"
        a, b = images + 1 if is_integer else images / images[0].sum() + 1e-6
        result = bo.solve(bo.Transport(a, b, bo.Grid((size, size), row["cost"], 1), eta=0))
        value, published = result.transport_cost, float(row["published"])
        assert result.converged
        if is_integer:
            assert float(f"{value * a.sum():.3g}") == published
        else:
            assert value == pytest.approx(published, rel=1e-11)


@pytest.mark.parametrize("metric", ["chebyshev", "euclidean"])
def test_a_problem_whose_potentials_are_all_but_free_comes_to_an_end(metric):
    [a] = checks.masses("tails", np.random.default_rng(3), 46 * 46)
    cloud = bo.PointCloud(np.indices((46, 46)).reshape(2, -1).T * [1.3, 1.1], metric=metric)
    result = bo.solve(bo.Transport(a, a, cloud, eta=0), max_passes=100)
    assert result.converged and result.transport_cost == 0


def test_mass_runs_the_whole_length_of_a_narrow_grid(either_way):
    a, b = np.full((2, 70, 4), 1e-3)
    a[0], b[-1] = 1, 1
    a, b, grid = a.ravel() / a.sum(), b.ravel() / b.sum(), bo.Grid((70, 4), "cityblock")
    assert solved(a, b, grid, max_passes=100)[1] == pytest.approx(by_pot(a, b, grid), rel=1e-11)
