"""Transport between equal numbers of equal masses, against SciPy and POT, by every route."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._solvers.exact import any_cost, assignment
from tests.exact import checks

LISTED, LONG = 565, 803  # rows of these lengths keep lists of columns, the second in auctions too


def clusters(rng, n):
    return rng.random((4, 2))[rng.integers(4, size=n)] + 0.02 * rng.normal(size=(n, 2))


def with_some(rng, n, value):
    """Random costs, of which most have this value, though not those of some permutation."""
    is_usual = (rng.random((n, n)) < 0.2) | rng.permutation(np.eye(n, dtype=bool))
    return np.where(is_usual, rng.random((n, n)), value)


COSTS = {
    "uniform": lambda rng, n: rng.random((n, n)),
    "negative": lambda rng, n: rng.normal(size=(n, n)) - 1,
    "digits": lambda rng, n: rng.integers(1, 10, (n, n)),
    "integers": lambda rng, n: rng.integers(0, n + 1, (n, n)),
    "constant": lambda rng, n: np.full((n, n), 2.5),
    "zero": lambda rng, n: np.zeros((n, n)),
    "products": lambda rng, n: np.outer(np.arange(n), np.arange(n)),
    "square": lambda rng, n: cdist(*rng.random((2, n, 2))),
    "gaussian": lambda rng, n: cdist(rng.random((n, 3)), rng.normal(size=(n, 3))) ** 2,
    "clusters": lambda rng, n: cdist(clusters(rng, n), clusters(rng, n)),
    "duplicates": lambda rng, n: cdist(*rng.integers(0, 6, (2, n, 2)), "sqeuclidean"),
    "periodic": lambda rng, n: rng.random((n, n)) + np.arange(n) % 32 * rng.random((n, 1)),
    "forbidden": lambda rng, n: with_some(rng, n, np.inf),
    "huge": lambda rng, n: with_some(rng, n, 1e200),
    "tiny": lambda rng, n: 1e-200 * rng.random((n, n)),
    "spread": lambda rng, n: np.exp(10 * rng.normal(size=(n, n))),
}


def solved(cost, *solver, **options):
    return bo.solve(bo.Transport(None, None, cost, eta=0), *solver, threads=1, **options)


def assert_as_scipy(result, cost):
    rows, columns = result.matching()
    assert result.converged and np.array_equal(rows, np.arange(len(cost)))
    assert np.array_equal(np.sort(columns), rows)
    best = pytest.approx(cost[linear_sum_assignment(cost)].mean(), rel=1e-12, abs=0)
    assert cost[rows, columns].mean() == best and result.transport_cost == best


@pytest.fixture
def in_slices(monkeypatch):
    """Small matrices go the way of large ones."""
    monkeypatch.setattr("bench_ot._solvers.core.small.entries_of", lambda *_: None)


@pytest.fixture(params=["at once", "in slices"])
def either_route(request):
    if request.param == "in slices":
        request.getfixturevalue("in_slices")


@pytest.fixture
def no_simplex(monkeypatch):
    """Whatever leaves the small kernel must be solved as an assignment problem."""
    monkeypatch.delattr(any_cost, "solve")


@pytest.mark.parametrize("kind", COSTS)
def test_small_matrices_get_scipys_optimum(kind, vector_path, either_route, no_simplex):
    rng = np.random.default_rng(0)
    for n in (1, 2, 7, 32, 67):
        cost = COSTS[kind](rng, n)
        assert_as_scipy(result := solved(cost), cost)
    checks.assert_optimal(result, cost)


@pytest.mark.parametrize("n", [LISTED, pytest.param(LONG, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", COSTS)
def test_so_do_rows_that_keep_lists(kind, n, no_simplex):
    cost = COSTS[kind](np.random.default_rng(1), n)
    assert_as_scipy(result := solved(cost), cost)
    stepped = solved(cost, "exact")
    assert stepped.converged and np.array_equal(stepped.matching(), result.matching())


@pytest.mark.parametrize(("kind", "most"), [("uniform", 5), ("gaussian", 25), ("clusters", 40)])
def test_lists_and_the_auction_keep_the_passes_few(kind, most, vector_path):
    result = solved(COSTS[kind](np.random.default_rng(2), LONG))
    assert result.converged and result.passes < most and result.gap < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 40])
def test_clouds_agree_with_pot_in_a_batch_and_alone(dimension, no_simplex):
    ot = pytest.importorskip("ot")
    for n in (400, 1030):
        clouds = np.random.default_rng(n).normal(size=(3, n, dimension))
        right = [
            ot.emd2([], [], cdist(clouds[0], y, "sqeuclidean"), numItermax=1e7) for y in clouds[1:]
        ]
        problems = [
            bo.Transport(None, None, bo.PointCloud(clouds[0], y), eta=0) for y in clouds[1:]
        ]
        found = [result.transport_cost for result in bo.solve_many(problems)]
        assert found == pytest.approx(right, rel=1e-11)
        matrix = bo.distances([clouds[0]], "sqeuclidean", others=list(clouds[1:]), eta=0)
        assert matrix[0] == pytest.approx(right, rel=1e-11)
        assert bo.solve(problems[0], "exact").transport_cost == pytest.approx(right[0], rel=1e-11)


def test_a_part_of_a_matrix_is_not_read_in_place():
    rng, n = np.random.default_rng(3), 90
    cost, measures = rng.random((n, n)), np.ones((4, n))
    measures[0, 70:] = measures[1, :20] = measures[2, 70:] = 0
    measures[3, rng.permutation(n)[:20]] = 0
    for a, b in [(0, 2), (0, 1), (3, 0)]:
        part = cost[measures[a] > 0][:, measures[b] > 0]
        right = pytest.approx(part[linear_sum_assignment(part)].mean())
        assert bo.solve(bo.Transport(*measures[[a, b]], cost, eta=0)).transport_cost == right
        assert bo.distances(measures[[a]], cost, others=measures[[b]], eta=0)[0, 0] == right


@pytest.mark.parametrize("n", [20, 70])
def test_large_offsets_cost_no_digits(n, either_route):
    rng = np.random.default_rng(4)
    rest = rng.integers(0, 1000, (n, n))
    result = solved(rest + 2.0**40 * (rng.integers(0, 99, n) + rng.integers(0, 99, (n, 1))))
    assert result.converged
    assert rest[result.matching()].sum() == rest[linear_sum_assignment(rest)].sum()


@pytest.mark.parametrize("n", [20, 70])
def test_a_huge_cost_that_must_be_paid_and_one_that_cannot(n, either_route):
    cost = np.random.default_rng(5).random((n, n))
    cost[:3, 2:] = 1e30
    assert_as_scipy(solved(cost), cost)
    cost[:3, 2:] = np.inf
    with pytest.warns(bo.ConvergenceWarning):
        result = solved(cost)
    assert result.status == "failed" and "nowhere to go" in result.message
    with pytest.raises(ValueError, match=r"no (feasible )?plan"):
        result.matching()


def test_the_simplex_takes_over_from_a_run_that_drags(monkeypatch, in_slices):
    cost = COSTS["products"](None, 60)
    monkeypatch.setattr(assignment, "EFFORT", 1000)
    monkeypatch.setattr(assignment, "MOST_PASSES", 2)
    assert_as_scipy(solved(cost), cost)


@pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
@pytest.mark.parametrize("n", [70, LISTED])
def test_a_budget_is_kept_and_the_bounds_hold(n):
    problem = bo.Transport(None, None, COSTS["clusters"](np.random.default_rng(6), n), eta=0)
    optimum = bo.solve(problem).transport_cost
    for passes in (2, 6, 12):
        result = bo.solve(problem, max_passes=passes)
        assert result.status == "max_passes" and (result.passes or 0) <= passes
        assert result.objective <= optimum <= result.transport_cost
    assert result.passes > 6


@pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
@pytest.mark.parametrize("status", ["interrupted", "max_seconds"])
def test_it_can_be_stopped_midway_and_go_on(request, monkeypatch, status, in_slices, no_simplex):
    cost = COSTS["gaussian"](np.random.default_rng(7), 100)
    cold = solved(cost)
    assert solved(cost, init=cold).passes < cold.passes / 2
    monkeypatch.setattr(assignment, "EFFORT", 1000)
    if status == "interrupted":
        request.getfixturevalue("ctrl_c_at")(100)
    else:
        request.getfixturevalue("ticks")
    result = solved(cost, max_seconds=100)
    assert result.status == status and 2 < result.passes < cold.passes
    assert result.objective <= cold.transport_cost <= result.transport_cost
    assert_as_scipy(solved(cost, init=result, max_passes=1000), cost)


@pytest.mark.parametrize("width", [1, 8, 13])
def test_a_matrix_is_copied_and_inspected_in_any_layout(width, vector_path):
    given = np.random.default_rng(8).integers(-50, 50, (5, 2 * width)).astype(float)
    for cost in (given[:, :width], given[::-1, ::2], given.T[:width], given.astype(">f4")):
        stated = bo.Transport(None, None, cost, eta=0).cost
        assert stated.range == (cost.min(), cost.max())
        assert np.array_equal(stated.block(0, len(cost)), cost)
    for column in range(2 * width):
        cost = given.copy()
        cost[3, column] = np.inf
        assert bo.Transport(None, None, cost, eta=0).cost.range[1] == cost[cost < np.inf].max()
        for value, name in [(np.nan, "NaN"), (-np.inf, "-inf")]:
            cost[3, column] = value
            with pytest.raises(ValueError, match=f"{name}.* at index 3, {column}$"):
                bo.Transport(None, None, cost, eta=0)


@pytest.mark.parametrize("huge", [1e9, 1e200])
def test_huge_costs_among_forbidden_pairs_are_not_taken_for_offsets(huge, either_route):
    cost = np.array([[0.3, huge, np.inf], [np.inf, 0.4, huge], [np.inf, np.inf, 0.7]])
    assert_as_scipy(result := solved(cost), cost)
    assert result.gap < 1e-14


def test_a_batch_of_losses_has_permutations_as_its_gradients():
    costs = np.random.default_rng(9).random((2, 400, 400))
    torch = pytest.importorskip("torch")
    given = torch.tensor(costs, requires_grad=True)
    pytest.importorskip("bench_ot.torch").transport_loss(given, eta=0).sum().backward()
    for cost, plan in zip(costs, given.grad.numpy(), strict=True):
        assert np.array_equal(plan.nonzero(), linear_sum_assignment(cost))
