"""`Result.matching`: the pairs of a plan that is one-to-one, and why another has none."""

import pickle

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import bench_ot as bo
from tests.exact import checks

RNG = np.random.default_rng(0)
COST, (X, Y) = RNG.random((12, 12)), RNG.random((2, 12, 2))


def equal(cost, eta=0):
    return bo.Transport(None, None, cost, eta=eta)


@pytest.mark.parametrize("solver", ["auto", "exact", "exact:compiled=off", "lp"])
@pytest.mark.parametrize("cost", [COST, bo.PointCloud(X, Y), bo.PointCloud(X[:, 0], Y[:, 0])])
def test_it_is_what_scipy_returns(cost, solver):
    found = bo.solve(equal(cost), solver).matching()
    assert np.array_equal(found, linear_sum_assignment(checks.cost_matrix(cost)))
    assert isinstance(found, tuple) and found[0].dtype == found[1].dtype == np.intp


def test_in_batches_archives_and_pickles(tmp_path):
    results = bo.solve_many([equal(COST), equal(COST[:5, :5]), equal(COST.T)])
    for result, cost in zip(results, [COST, COST[:5, :5], COST.T], strict=True):
        result.matching()[1][:] = 0  # the arrays are the caller's own
        result.save(tmp_path / "r.npz")
        for each in (result, bo.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(result))):
            assert np.array_equal(each.matching(), linear_sum_assignment(cost))


def test_a_sparse_cost(either_way):
    cost = np.where((COST < 0.4) | np.eye(12, dtype=bool), COST, np.inf)
    found = bo.solve(equal(checks.with_absent_pairs(cost))).matching()
    assert np.array_equal(found, linear_sum_assignment(cost))


@pytest.mark.parametrize("metric", checks.METRICS)
@pytest.mark.parametrize("sides", [(7, 7), (49,)])
def test_points_without_mass_are_left_out_and_ties_split_nothing(sides, metric, either_way):
    rng, grid = np.random.default_rng(1), bo.Grid(sides, metric=metric)
    a, b = (rng.permutation(np.arange(49) < 21) for _ in range(2))
    problem = bo.Transport(a.reshape(sides), b.reshape(sides), grid, eta=0)
    (rows, columns), cost = bo.solve(problem).matching(), checks.cost_matrix(grid)
    assert np.array_equal([rows, np.sort(columns)], [np.flatnonzero(a), np.flatnonzero(b)])
    part = cost[a][:, b]
    assert cost[rows, columns].sum() == pytest.approx(part[linear_sum_assignment(part)].sum())


@pytest.mark.parametrize("cost", [COST[:, :7], COST[:5], np.round(3 * COST[:, :7])])
def test_partial_transport_matches_the_smaller_side(cost):
    a, b = (np.full(size, 0.1) for size in cost.shape)
    count = min(cost.shape)
    rows, columns = bo.solve(bo.PartialTransport(a, b, cost, eta=0, mass=0.1 * count)).matching()
    assert len(set(rows)) == len(set(columns)) == len(rows) == count
    assert cost[rows, columns].sum() == pytest.approx(cost[linear_sum_assignment(cost)].sum())


def test_unequal_masses_may_still_pair_up():
    problem = bo.Transport([1, 2, 0], [2, 1], [[5, 0], [0, 5], [0, 0]], eta=0)
    assert np.array_equal(bo.solve(problem).matching(), [[0, 1], [1, 0]])


def test_a_long_line_needs_no_matrix():
    x, y = np.random.default_rng(2).random((2, 100_000))
    rows, columns = bo.solve(equal(bo.PointCloud(x, y))).matching()
    assert np.array_equal(y[columns[np.argsort(x[rows])]], np.sort(y))


@pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (equal(COST, eta=0.5), {}, "at eta = 0.5 the plan spreads"),
        (bo.Barycenter([[1, 0], [0, 1]], bo.Grid(2), eta=0), {}, "a barycenter"),
        (bo.Transport([3, 1], [2, 2], 1 - np.eye(2), eta=0), {}, "source 0 has 2 .* not all equal"),
        (equal(COST[:4, :2]), {}, "target 0 has 2 partners: each of the 4 sources.*mass=2"),
        (
            bo.PartialTransport([1, 1], [1, 1], [[0, 1], [1, 9]], eta=0, mass=1.5),
            {},
            "whole number",
        ),
        (equal(COST), {"solver": "sinkhorn", "gap": 0.1}, "sinkhorn .* an entropic plan"),
        (equal(COST), {"solver": "hpr", "gap": 1e-9, "max_passes": 40}, "ended as max_passes"),
        (equal(COST), {"solver": "hpr", "gap": 0.1}, "stopped at its gap"),
        (equal(COST), {"solver": "ibp"}, "no plan: .*barycenter"),
    ],
)
def test_otherwise_the_error_names_the_cause(problem, options, cause):
    result = bo.solve(problem, **options)
    with pytest.raises(ValueError, match=cause):
        result.matching()


def test_the_command_line_writes_the_pairs(cli, tmp_path):
    np.save("x.npy", X), np.save("y.npy", Y), np.save("fewer.npy", Y[:6])
    given, right = ["x.npy", "y.npy", "--points"], bo.solve(equal(bo.PointCloud(X, Y))).matching()
    for name in ("p.csv", "p.npy"):
        assert cli("transport", *given, "--eta", 0, "--matching", name)[0] == 0
    assert np.array_equal(np.loadtxt("p.csv", int, delimiter=",").T, right)
    assert np.array_equal(np.load("p.npy").T, right)
    for arguments, cause in [
        ([*given, "--eta", 1, "--matching", "q.csv"], "use eta = 0"),
        ([*given, "--eta", 0, "--matching", "x.npy"], "one of the inputs"),
        ([*given, "--eta", 0, "--matching", "q.csv", "--map", "q.csv"], "different files"),
    ]:
        code, out, errors = cli("transport", *arguments)
        assert code and not out and cause in errors
    flags = "--points", "--eta", 0, "--matching", "q.csv", "--out", "plan.npy"
    code, _, errors = cli("transport", "x.npy", "fewer.npy", *flags)
    assert code and "2 partners" in errors
    assert (tmp_path / "plan.npy").exists() and not (tmp_path / "q.csv").exists()
