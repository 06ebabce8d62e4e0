"""The method for large clouds and for many onto few, run on problems that POT can check."""

import numpy as np
import ot
import pytest
from scipy.optimize import linear_sum_assignment

import bench_ot as bo
from bench_ot._solvers.exact import any_cost, multiscale
from bench_ot._support import deadline
from tests.exact import checks


def _clusters(rng, n, dimension):
    return rng.normal(rng.random((5, dimension))[rng.integers(5, size=n)], 0.02)


POINTS = {
    "uniform": lambda rng, *shape: rng.random(shape),
    "clusters": _clusters,
    "heavy tails": lambda rng, *shape: rng.standard_t(2, shape),
    "a lattice": lambda rng, *shape: rng.integers(40, size=shape).astype(float),
    "duplicates": lambda rng, *shape: (rng.exponential(size=shape) ** 2).round(1),
    "a line": lambda rng, n, dimension: rng.random((n, 1)) * rng.normal(size=dimension),
    "flat": lambda rng, *shape: rng.normal(size=shape) * 50.0 ** -rng.permutation(shape[1]),
    "far and tiny": lambda rng, *shape: 1e-30 * (1e4 + rng.random(shape)),
}


@pytest.fixture(autouse=True)
def finishes(monkeypatch, stepwise):
    """Makes small problems count as large. Gives the starts from which the simplex finished."""
    for name, value in {"FROM_POINTS": 150, "FROM_MANY": 150, "COARSEST": 40}.items():
        monkeypatch.setattr(multiscale, name, value)
    monkeypatch.setattr("bench_ot._geometry.clouds.cloud.SEARCHED_FROM", 0)
    starts, finish = [], any_cost.finish
    monkeypatch.setattr(any_cost, "finish", lambda *given: starts.append(given) or finish(*given))
    return starts


def problem_of(points, masses, n, k, dimension, seed=0, **metric):
    rng = np.random.default_rng(seed)
    x, y = (POINTS[points](rng, size, dimension) for size in (n, k))
    return bo.Transport(*checks.masses(masses, rng, n, k), bo.PointCloud(x, y, **metric), eta=0)


def assert_agrees_with_pot(problem, **options):
    cost = problem.cost.block(0, len(problem.a))
    value, scale = checks.assert_optimal(bo.solve(problem, **options), cost), cost.max() or 1.0
    expected = scale * ot.emd2(problem.a, problem.b, cost / scale, numItermax=10**7)
    assert value == pytest.approx(expected, rel=1e-9, abs=1e-13 * scale)


@pytest.mark.parametrize("points", POINTS)
def test_awkward_clouds(points):
    shapes = [(400, 400, 2), (250, 400, 3), (500, 7, 2), (30, 350, 3), (400, 300, 2), (350, 350, 3)]
    for seed, (masses, shape) in enumerate(zip(checks.MASSES, shapes, strict=True)):
        assert_agrees_with_pot(problem_of(points, masses, *shape, seed))


@pytest.mark.parametrize(
    ("shape", "metric"),
    [
        ((300, 300, 2), {"metric": "euclidean"}),
        ((300, 200, 3), {"metric": "euclidean", "power": 3}),
        ((300, 300, 3), {"metric": "cosine"}),
        ((900, 9, 2), {"metric": "cityblock"}),
        ((900, 9, 2), {"period": 0.7}),
        ((900, 9, 2), {"metric": "haversine"}),
        ((12, 2000, 9), {}),
    ],
)
def test_other_costs(finishes, shape, metric):
    assert_agrees_with_pot(problem_of("uniform", "random", *shape, **metric), threads=2)
    assert finishes


@pytest.mark.parametrize("levels", [3, 10**6])
def test_a_tall_matrix_with_or_without_ties(levels):
    cost = np.random.default_rng(0).integers(levels, size=(1500, 6)).astype(float)
    assert_agrees_with_pot(bo.Transport(None, [1, 2, 3, 4, 5, 6], cost, eta=0))


@pytest.mark.parametrize("points", ["uniform", "a lattice", "duplicates"])
def test_equal_masses_give_a_permutation(points):
    problem = problem_of(points, "equal", 400, 400, 2, seed=3)
    cost, (rows, columns) = problem.cost.block(0, 400), bo.solve(problem).matching()
    assert sorted(columns) == list(range(400))
    assert cost[rows, columns].sum() == pytest.approx(cost[linear_sum_assignment(cost)].sum())


def test_a_cloud_onto_itself_and_onto_one_place():
    x = np.random.default_rng(0).random((300, 2))
    assert bo.solve(bo.Transport(None, None, bo.PointCloud(x, x[::-1]), eta=0)).transport_cost == 0
    result = bo.solve(bo.Transport(None, None, bo.PointCloud(x, np.zeros((200, 2))), eta=0))
    assert result.converged and result.transport_cost == pytest.approx(2 * np.square(x).mean())


@pytest.mark.parametrize(
    ("points", "masses", "shape"),
    [
        ("uniform", "equal", (1500, 1500, 2)),
        ("clusters", "random", (1500, 1200, 3)),
        ("flat", "random", (1000, 1000, 3)),
        ("heavy tails", "one heavy", (1200, 1200, 2)),
        ("clusters", "equal", (3000, 12, 2)),
    ],
)
def test_the_steps_leave_the_simplex_little_to_do(finishes, points, masses, shape):
    """The simplex would put any start right, so the answer alone cannot show this."""
    result = bo.solve(problem_of(points, masses, *shape))
    [(lp, (g, (i, j, flows)))], optimum = finishes, result.transport_cost
    assert result.converged and flows.sum() == pytest.approx(1, abs=0.01)
    assert lp.a @ lp.geometry.c_transform(g[None])[0] + lp.b @ g == pytest.approx(optimum, 1e-3)
    method = any_cost._ColumnGeneration(lp, *finishes[0][1])  # noqa: SLF001
    first = next(method.round())
    assert len(set(first.plan.keys()) - set((i << 32) + j)) <= 0.01 * len(lp.a)


@pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
@pytest.mark.parametrize("points", ["clusters", "duplicates"])
@pytest.mark.parametrize("stop", [KeyboardInterrupt(), deadline.BudgetSpent("max_seconds"), None])
def test_a_run_that_is_cut_short_is_feasible_and_bounded(monkeypatch, points, stop):
    def poll():
        polls.append(None)
        if len(polls) == last:
            raise stop

    problem, polls, last = problem_of(points, "random", 300, 500, 2), [], 0
    monkeypatch.setattr(deadline, "poll", poll)
    full, total = bo.solve(problem), len(polls)
    for share in (0.05, 0.7):
        polls, last = [], int(share * total) if stop else 0
        result = bo.solve(problem, max_passes=None if stop else share * full.passes)
        assert not result.converged and (result.passes or 0) < full.passes
        checks.assert_feasible(result.plan(), problem.a, problem.b)
        assert result.objective - 1e-13 <= full.transport_cost <= result.transport_cost + 1e-13


def test_a_warm_start_survives_the_merging_of_equal_points(monkeypatch):
    monkeypatch.setattr(multiscale, "FROM_POINTS", 10**6)
    cold = bo.solve(problem := problem_of("duplicates", "random", 900, 800, 2))
    warm = bo.solve(problem, init=cold)
    assert warm.transport_cost == pytest.approx(cold.transport_cost) and warm.passes < cold.passes


def test_a_tight_limit_on_memory_leaves_it_to_the_simplex(finishes):
    assert_agrees_with_pot(problem_of("uniform", "equal", 900, 9, 2), max_memory="1MB")
    assert not finishes


@pytest.mark.slow
@pytest.mark.parametrize("masses", ["equal", "random"])
def test_a_known_optimum_at_full_size(monkeypatch, masses):
    """The gradient of a convex function is an optimal map (Brenier), here across a gap."""
    monkeypatch.undo()
    rng = np.random.default_rng(0)
    x, [a] = rng.normal(size=(30_000, 2)), checks.masses(masses, rng, 30_000)
    y, order = x + 0.3 * x**3 + 2 * np.sign(x), rng.permutation(len(x))
    result = bo.solve(bo.Transport(a, a[order], bo.PointCloud(x, y[order]), eta=0))
    assert result.converged and np.array_equal(order[result.matching()[1]], np.arange(len(x)))
    assert result.transport_cost == pytest.approx(a @ np.square(x - y).sum(axis=1), rel=1e-11)
