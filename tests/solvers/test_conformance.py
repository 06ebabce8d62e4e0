"""Every registered solver, against POT or the exact optimum, on every geometry."""

import functools

import numpy as np
import pytest

import bench_ot as bo
from bench_ot import testing
from bench_ot._problems.problem import formulation_of
from bench_ot._solvers import registry
from tests import acceptance, oracles

VARIANTS = [
    *(
        f"{name}:steps={steps}"
        for name in ("pdasgd", "pdasgd-bc")
        for steps in ("analysed", "practised")
    ),
    *(
        f"{name}:output=averaged"
        for name in ("pdasgd", "pdasgd-bc", "pdasmd", "apdagd", "aam", "hpd", "apdrcd")
    ),
    "apgd-bc:steps=analysed",
    "pot:method=sinkhorn_log",
]
PROBLEMS = [
    problem for problem in testing.small_problems(0.1) if formulation_of(problem).has_concave_dual
]
EXACT_PROBLEMS = list(testing.small_problems(0.0))


def tolerance(solver):
    if solver in ("sgd-bc", "asgd"):
        return 1e-2
    return 1e-3 if "averaged" in solver or "analysed" in solver else 1e-5


@functools.cache
def optimum(index):
    return oracles.optimum(PROBLEMS[index])


def skip_if_not_installed(solver):
    package = registry.resolve(solver).needs.package
    if package and (reason := package.complaint()):
        pytest.skip(reason)


@pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
@pytest.mark.parametrize("solver", [*registry.BUILT_IN, *VARIANTS])
def test_reaches_pots_solution_or_declines(solver):
    skip_if_not_installed(solver)
    tol = tolerance(solver)
    for index, problem in list(enumerate(PROBLEMS))[
        :: 5 if solver == "ott" else 1
    ]:  # OTT compiles slowly
        result = bo.solve(problem, solver, tol=tol, max_passes=50_000)
        if not acceptance.accepts(solver, problem):
            assert result.status == "declined" and result.message and result.potentials is None
            continue
        assert result.converged, (problem, result)
        value, barycenter = optimum(index)
        if result.objective is not None:
            assert result.objective - 1e-10 <= value <= result.objective + result.gap + 1e-10
            assert value - result.objective < tol
        if barycenter is not None:
            assert np.abs(result.barycenter.ravel() - barycenter).sum() < 10 * tol


@pytest.mark.parametrize("solver", [name for name in registry.BUILT_IN if name != "ott"])
def test_meets_the_public_contract(solver):
    skip_if_not_installed(solver)
    testing.check_solver(solver, tol=tolerance(solver))


@pytest.mark.parametrize(
    "solver",
    [
        "exact",
        "lp",
        "hpr",
        "mam",
        "drot",
        "auto",
        "sinkhorn",
        "ibp",
        "pdasgd",
        "pdasgd-bc",
        "aam:output=averaged",
        "mirror-prox",
        "dual-extrapolation",
    ],
)
def test_at_eta_zero_the_plan_is_within_the_gap_of_the_optimum(solver):
    for problem in EXACT_PROBLEMS[:2] + EXACT_PROBLEMS[4:8]:
        if not acceptance.accepts(solver, problem):
            continue
        cost = oracles.matrices(problem)[0]
        if isinstance(problem, bo.Transport):
            weights, sources = [1], [problem.a]
            exact = oracles.ot.emd2(problem.a.ravel(), problem.b.ravel(), cost)
        else:
            weights, sources = problem.weights, problem.measures
            inputs = np.array(sources).reshape(3, -1).T
            exact = oracles.ot.lp.barycenter(inputs, cost, weights, log=True)[1].fun
        result = bo.solve(problem, solver, gap=0.02)
        plans = [result.plan(a) for a in range(len(sources))]
        target = problem.b if result.barycenter is None else result.barycenter
        for plan, source in zip(plans, sources, strict=True):
            np.testing.assert_allclose(plan.sum(axis=1), source.ravel(), atol=1e-14)
            np.testing.assert_allclose(plan.sum(axis=0), target.ravel(), atol=1e-14)
        value = np.dot(weights, [(plan * cost).sum() for plan in plans])
        assert result.transport_cost == pytest.approx(value, abs=1e-10)
        assert result.objective - 1e-7 <= exact <= value + 1e-7
        assert value - result.objective <= result.gap + 1e-10 <= 0.02 + 1e-10


@pytest.mark.parametrize("solver", registry.BUILT_IN)
def test_a_warm_start_at_the_solution_needs_next_to_no_work(solver):
    skip_if_not_installed(solver)
    for problem in [bo.make_problem("squares", size=5), bo.make_problem("gaussians", size=30)]:
        if not acceptance.accepts(solver, problem) or solver in ("sgd-bc", "asgd", "sag"):
            continue  # these three have to rebuild their running state first
        solution = bo.solve(problem, tol=1e-12)
        is_cold = solver in ("ott", "regot", "geomloss", "mdot-tnt")
        if is_cold or (solver == "pot" and isinstance(problem, bo.Barycenter)):
            with pytest.raises(ValueError, match="warm-started"):
                bo.solve(problem, solver, init=solution)
            continue
        assert bo.solve(problem, solver, init=solution, max_passes=8, tol=1e-8).converged


@pytest.mark.parametrize(
    "solver", ["pdasgd", "pdasmd", "greenkhorn", "stochastic-sinkhorn", "sag", "apdrcd", "newton"]
)
def test_step_kernels_on_every_vector_path(vector_path, solver):
    problem = bo.make_problem("random-costs", size=75, eta=0.05)
    result = bo.solve(problem, solver, tol=1e-6)
    assert result.objective == pytest.approx(oracles.optimum(problem)[0], abs=1e-9)


def test_seeds_matter_to_a_stochastic_solver():
    problem = bo.make_problem("gaussians", size=30)
    first, again, other = (
        bo.solve(problem, "pdasgd-bc", tol=1e-3, seed=s).potentials for s in (1, 1, 2)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)
