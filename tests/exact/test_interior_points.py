"""Exact barycenters by interior points, against HiGHS on the full programme and against POT."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import bench_ot as bo
from bench_ot._kernels.exact import multifrontal
from bench_ot._solvers.exact import barycenter
from bench_ot._solvers.exact.interior import method
from tests import oracles
from tests.exact import checks
from tests.exact.test_barycenters import assert_solves
from tests.exact.test_runs import assert_honest

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")


def slow(values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@pytest.fixture
def at_any_size(monkeypatch):
    monkeypatch.setattr(method, "FEWEST_CONSTRAINTS", 0)
    monkeypatch.setattr(method, "FEWEST_EACH", 0)
    monkeypatch.setattr(method, "FIRST_FLOPS", method.MOST_FLOPS)


@pytest.fixture
def without_highs(monkeypatch):
    monkeypatch.setattr(barycenter, "Programme", lambda *_: pytest.fail("HiGHS was needed"))


@pytest.fixture
def alone(at_any_size, without_highs):
    """Interior points must solve the problem by themselves."""


@pytest.fixture
def calls(monkeypatch):
    """Lists the results of a method of `InteriorPoint`."""

    def of(name):
        results, original = [], getattr(method.InteriorPoint, name)

        def spy(*arguments):
            results.append(original(*arguments))
            return results[-1]

        monkeypatch.setattr(method.InteriorPoint, name, spy)
        return results

    return of


def images(kind="random", shape=(6, 7), metric="sqeuclidean", weights=(1, 2, 4), seed=0):
    rng = np.random.default_rng(seed)
    measures = checks.masses(kind, rng, *[np.prod(shape)] * len(weights))
    grid = bo.Grid(shape, metric, rng.choice([1e-6, 1e5]))
    return bo.Barycenter(measures, grid, eta=0, weights=weights)


def assert_gives_vertices(problem, costs=None):
    result = assert_solves(problem, costs)
    for a in range(len(problem.measures)):
        checks.assert_no_cycle(result.plan(a))
    return result


@pytest.mark.parametrize("kind", [kind for kind in checks.MASSES if kind != "equal"])
@pytest.mark.parametrize("metric", ["sqeuclidean", *slow(checks.METRICS[1:])])
def test_images(alone, metric, kind):
    assert_gives_vertices(images(kind, metric=metric))


@pytest.mark.parametrize(
    ("shape", "weights"),
    [((3, 3, 4), [1, 1, 1]), ((2, 14), [1, 3]), ((4, 4), range(1, 13)), ((5, 6), [1, 1e-5, 1])],
)
def test_other_grids_and_weights(alone, shape, weights):
    assert_gives_vertices(images(shape=shape, weights=list(weights)))


@pytest.mark.parametrize("seed", [*range(3), *slow(range(3, 20))])
def test_clouds_with_duplicates_and_matrices_with_ties(alone, seed):
    rng = np.random.default_rng(seed)
    sizes, k = rng.integers(1, 25, rng.integers(2, 5)), rng.integers(1, 25)
    measures = checks.masses(rng.choice(["equal", "random", "integer", "half empty"]), rng, *sizes)
    support, *points = (1.0 * rng.integers(4, size=(n, 2)) for n in (k, *sizes))
    clouds = [bo.PointCloud(x + 0.25, support) for x in points]
    assert_gives_vertices(bo.Barycenter(measures, clouds, eta=0))
    costs = [rng.integers(1, 9, (n, k)) * 1e-9 for n in sizes]
    assert_gives_vertices(bo.Barycenter(measures, costs, eta=0), costs)


def test_identical_inputs_are_their_own_barycenter_to_the_last_digit(alone):
    [image] = checks.masses("half empty", np.random.default_rng(0), 64)
    result = bo.solve(bo.Barycenter([image] * 4, bo.Grid((8, 8)), eta=0))
    assert result.converged and result.transport_cost == 0 and abs(result.objective) < 1e-16
    assert result.barycenter.ravel() == pytest.approx(image, rel=1e-14, abs=0)


@pytest.mark.parametrize("kind", ["random", "half empty"])
def test_pairs_and_columns_that_the_start_lacks_are_added(alone, monkeypatch, calls, kind):
    monkeypatch.setattr(method, "LEAST_DEPTH", 1.0)
    monkeypatch.setattr(method, "MOST_DEPTH", 1.0)
    extensions = calls("_extend")
    assert_gives_vertices(images(kind))
    assert extensions


def test_where_the_projection_fails_the_plans_are_solved_again(alone, monkeypatch, calls):
    monkeypatch.setattr(method, "REFINEMENTS", 0)
    monkeypatch.setattr(method, "PROJECTIONS", 1)
    monkeypatch.setattr(method, "SHARP", 1e-9)
    projections = calls("_projected")
    assert_gives_vertices(images())
    assert projections == [None]


@pytest.mark.parametrize(
    ("name", "value", "steps"),
    [("FIRST_FLOPS", 0, False), ("MOST_STEPS", 3, True), ("SHARP", 1e-2, True)],
)
def test_highs_finishes_what_they_do_not(at_any_size, monkeypatch, calls, name, value, steps):
    monkeypatch.setattr(method, name, value)
    taken = calls("_step")
    assert_solves(images())
    assert bool(taken) == steps


def test_a_factor_beyond_max_memory_is_not_made(at_any_size, monkeypatch, calls):
    monkeypatch.setattr("bench_ot._solvers.exact.interior.normal_equations.BYTES_PER_ENTRY", 1e5)
    taken = calls("_step")
    assert bo.solve(images(), max_memory="20MB").converged and not taken
    assert bo.solve(images(), max_memory="20GB").converged and taken


def test_forbidden_pairs_are_left_to_highs(at_any_size):
    rng = np.random.default_rng(0)
    cost = np.where(np.tri(12, k=-4), np.inf, rng.random((12, 12)))
    assert_solves(bo.Barycenter(rng.random((3, 12)), cost, eta=0), [cost] * 3)


def test_blas_keeps_to_one_thread(alone, monkeypatch):
    class Watched(multifrontal.Cholesky):
        def factorise(self, *arguments):
            if not threads:
                pools = [x for x in threadpool_info() if x["user_api"] == "blas"]
                threads.update(pool["num_threads"] for pool in pools)
            return super().factorise(*arguments)

    threads = set()
    monkeypatch.setattr(multifrontal, "Cholesky", Watched)
    bo.solve(images(), threads=1)
    assert threads == {1}


def test_a_run_cut_short_gives_the_best_barycenter_so_far(alone):
    problem = bo.make_problem("shapes", size=8, eta=0)
    full, gaps = bo.solve(problem), []
    for spared in (12, 8, 5):
        with pytest.warns(bo.ConvergenceWarning):
            result = bo.solve(problem, max_passes=full.passes - spared)
        assert result.passes <= full.passes - spared + 1e-9
        assert_honest(result, full.transport_cost)
        gaps.append(result.gap)
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 1e-4 * full.transport_cost


def test_the_time_limit_stops_the_steps(alone, calls, time_is_up_when):
    optimum, taken = bo.solve(images()).transport_cost, calls("_step")
    time_is_up_when(lambda: len(taken) == 4)
    with pytest.warns(bo.ConvergenceWarning):
        result = bo.solve(images(), max_seconds=100)
    assert result.status == "max_seconds" and len(taken) == 4
    assert result.objective <= optimum <= result.transport_cost


def test_a_gap_ends_the_steps_early(alone, calls):
    problem, taken = images(shape=(9, 9)), calls("_step")
    optimum, steps = bo.solve(problem).transport_cost, len(taken)
    result = bo.solve(problem, "exact", gap=0.01 * optimum)
    assert result.converged and result.transport_cost <= 1.01 * optimum
    assert 0 < len(taken) - steps < steps


@pytest.mark.slow
def test_large_images_take_one_round_and_each_plan_is_pots(without_highs, calls):
    problem, taken = images(shape=(25, 25), weights=[1, 2, 3, 4]), calls("_step")
    result, cost = bo.solve(problem), oracles.matrices(problem)[0]
    nu = result.barycenter.ravel()
    costs = [oracles.ot.emd2(mu.ravel(), nu, cost / cost.max()) for mu in problem.measures]
    assert result.converged and len(taken) < 30
    assert result.objective == pytest.approx(problem.weights @ costs * cost.max(), rel=1e-10)
