"""`solve_many`, and the small kernel that it shares with `solve`."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._batch import many
from bench_ot._batch.kernel_outcome import KernelOutcome
from bench_ot._engine.goal import Goal
from bench_ot._engine.referee import Referee
from bench_ot._problems.problem import formulation_of
from bench_ot._support.front import behind
from tests import oracles, sweep
from tests.batch import references
from tests.exact import checks


def mixed_problems(seed, eta):
    """Each with its matrix: every kind of cost, at sizes around the vectors' widths."""
    rng = np.random.default_rng(seed)
    for n, k in [(1, 1), (1, 9), (7, 1), (8, 8), (9, 17), (33, 6), (30, 30)]:
        a, b = checks.masses("half empty" if n % 2 else "random", rng, n, k)
        matrix = rng.normal(size=(n, k))
        yield bo.Transport(a, b, matrix, eta=eta), matrix
    for metric in [*checks.METRICS, "cosine"]:
        for dimension in (2, 5, 30):
            x, y = rng.normal(size=(13, dimension)), rng.normal(size=(19, dimension))
            a, b = checks.masses("half empty", rng, 13, 19)
            matrix = cdist(x, y, metric)
            yield bo.Transport(a, b, bo.PointCloud(x, y, metric), eta=eta * matrix.std()), matrix
    grid, (a, b) = bo.Grid((5, 4), "cityblock"), checks.masses("half empty", rng, 20, 20)
    yield bo.Transport(a.reshape(5, 4), b, grid, eta=eta), oracles.matrix(grid)


def was_by_kernel(result):
    return isinstance(behind(result), KernelOutcome)


def test_entropic_results_are_pots(vector_path):
    problems, matrices = zip(*mixed_problems(0, 0.2), strict=True)
    for result, matrix in zip(bo.solve_many(problems, tol=1e-10), matrices, strict=True):
        problem = result.problem
        plan = references.plan(problem.a, problem.b, matrix, problem.eta)
        assert result.converged and was_by_kernel(result) and result.solver == "auto"
        assert result.transport_cost == pytest.approx((plan * matrix).sum(), abs=1e-8)
        assert result.objective == pytest.approx(oracles.objective(plan, matrix, problem.eta))
        assert np.abs(result.plan() - plan).sum() < 1e-8


def test_exact_results_are_optimal_vertices(vector_path):
    problems, matrices = zip(*mixed_problems(1, 0), strict=True)
    for result, matrix in zip(bo.solve_many(problems), matrices, strict=True):
        expected = references.transport_cost(result.problem.a, result.problem.b, matrix, 0)
        assert checks.assert_optimal(result, matrix) == pytest.approx(expected, abs=1e-12)
        assert was_by_kernel(result) and result.gap < 1e-11


@pytest.mark.parametrize("tol", [1e-4, 1e-9, 1e-13, None])
def test_the_referee_passes_whatever_the_kernel_does(tol):
    """On the sweep's awkward problems, in disguise too. None stands for eta = 0."""
    problems, rng = [], np.random.default_rng(0)
    for case in map(sweep.random_case, filter(sweep.is_transport, range(300))):
        case.eta = case.eta if tol else 0.0
        problems += [case.problem(), case.problem(*sweep.disguised(case, rng))]
    goal = Goal.of_residual(not tol, tol, None, None)
    outcomes, _ = many.in_kernel(problems, {not tol: goal}, many.Settings())
    solved = [outcome for outcome in outcomes if isinstance(outcome, KernelOutcome)]
    assert 15 < len(solved) < len(problems)
    for outcome in solved:
        formulation = formulation_of(outcome.problem)
        with np.errstate(all="ignore"):
            score = Referee(formulation, outcome.score.eta, 1).score(outcome.score.iterate)
            assert goal.is_met(score), outcome.problem
        assert score.objective == pytest.approx(
            outcome.summary.objective,
            rel=1e-9,
            abs=1e-12 * max(map(abs, outcome.problem.cost.range)),
        )


def test_large_hard_and_other_problems_go_to_the_driver():
    line, far = np.linspace(0, 1, 30), np.random.default_rng(0).random((9, 9)) + 1e12
    tails = np.exp(-(((line - 0.2) / 0.04) ** 2))
    problems = [
        bo.make_problem("clouds", size=1500, eta=0.05),
        bo.make_problem("gaussians", size=20),
        bo.Transport(tails, tails[::-1], bo.PointCloud(line), eta=0.01),
        bo.Transport(None, None, far, eta=0.05),
        bo.make_problem("clouds", size=20, eta=0.05),
    ]
    results = bo.solve_many(iter(problems))
    assert list(map(was_by_kernel, results)) == [False] * 4 + [True]
    for result, problem in zip(results, problems, strict=True):
        assert result.converged and result.problem is problem
        assert result.objective == bo.solve(problem).objective


@pytest.mark.parametrize("eta", [0, 3e-4, 0.02])
def test_solve_and_compare_run_one_method(eta):
    problem = bo.make_problem("clouds", size=40, eta=eta)
    alone = bo.solve(problem)
    [compared] = bo.compare(problem, [alone.solver], tol=1e-6 if eta else None, repeats=1).results
    assert was_by_kernel(alone) and not was_by_kernel(compared)
    assert (
        alone.passes == pytest.approx(compared.passes, abs=1) and alone.options == compared.options
    )


def test_the_number_of_threads_changes_nothing():
    problems = [
        bo.make_problem("clouds", size=40, seed=seed, eta=seed % 2 / 50) for seed in range(60)
    ]
    one, three = ([r.objective for r in bo.solve_many(problems, threads=t)] for t in (1, 3))
    assert one == three


@pytest.mark.parametrize("eta", [0, 0.02])
def test_a_result_is_saved_and_pickled_to_the_last_digit(eta, tmp_path):
    [result] = bo.solve_many([bo.make_problem("clouds", size=300, eta=eta)])
    result.save(tmp_path / "r.npz")
    for again in bo.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(result)):
        assert again.to_dict() == result.to_dict() and np.array_equal(again.plan(), result.plan())


def test_one_warning_names_the_misses():
    easy, hard = (bo.make_problem("clouds", size=30, eta=eta) for eta in (9.0, 1e-4))
    with pytest.warns(
        bo.ConvergenceWarning, match=r"2 of 3 .*: 0 \(max_passes\), 2 \(max"
    ) as notes:
        results = bo.solve_many([hard, easy, hard], max_passes=12)
    assert [note.filename for note in notes] == [__file__]
    assert [r.converged for r in results] == [False, True, False]
    assert all(result.passes <= 12 and result.residual < 2 for result in results)


def test_the_time_limit_is_the_whole_calls(ticks):
    slow = bo.make_problem("clouds", size=300, eta=1e-5)
    with pytest.warns(bo.ConvergenceWarning, match=r"\(max_seconds\) and [\d,]+ more"):
        results = bo.solve_many([slow] * 5000, max_seconds=3)
    assert results[0].converged and results[-1].status == "max_seconds"


def test_ctrl_c_keeps_what_was_solved(ctrl_c_at):
    slow = bo.make_problem("clouds", size=300, eta=1e-5)
    ctrl_c_at(4)
    with pytest.warns(bo.ConvergenceWarning, match="interrupted"):
        results = bo.solve_many([slow] * 5000)
    assert results[0].converged and results[1500].status == results[-1].status == "interrupted"


def test_bad_input_is_named():
    problem = bo.make_problem("clouds", size=5)
    assert bo.solve_many([]) == []
    for given, options, cause in [
        ([problem, "no"], {}, "problem 1: expected a Transport"),
        (problem, {}, "a list of problems"),
        ([problem], {"tol": -1}, "tol must be"),
        ([problem], {"max_seconds": 0}, "max_seconds must be"),
    ]:
        with pytest.raises(ValueError, match=cause):
            bo.solve_many(given, **options)


@pytest.mark.parametrize("size", [40, 500, 800])
def test_a_measure_goes_to_itself_in_few_passes_at_any_eta(size):
    rng = np.random.default_rng(0)
    x, a = rng.random((size, 3)), references.histograms(rng, 1, size)[0]
    for cost in bo.PointCloud(x), cdist(x, x):
        for eta in (0.1, 1e-2, 1e-3, 1e-6):
            result = bo.solve(bo.Transport(a, a, cost, eta=eta), tol=1e-9)
            f, g = result.duals()
            assert (
                result.converged and result.passes <= 25 and np.abs(f - g)[a > 0].max() < 1e-5 * eta
            )
