"""Every registered solver, against POT or the exact optimum, on every geometry."""

import functools

import numpy as np
import pytest

import bench_ot as bo
from bench_ot import testing
from bench_ot._problems.problem import formulation_of
from bench_ot._solvers import registry
from tests import acceptance, oracles
from tests.peers import OPTIONAL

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
ON_A_GRID = [4, 5]  # a transport and a barycenter problem
OTHERS = [index for index in range(len(PROBLEMS)) if index not in ON_A_GRID]
EXACT_PROBLEMS = list(testing.small_problems(0.0))
SQUARES = bo.make_problem("squares", size=5)
WARM_PROBLEMS = {
    "transport": SQUARES,
    "barycenter": bo.make_problem("gaussians", size=30),
    "unbalanced": bo.UnbalancedTransport(
        SQUARES.a, 1.5 * SQUARES.b, SQUARES.cost, eta=SQUARES.eta, rho=0.5
    ),
    "free": bo.FreeBarycenter(np.random.default_rng(0).normal(0, 0.4, (3, 7)), size=3, eta=0.05),
    "exact transport": bo.make_problem("clouds", size=300, eta=0),
    "exact barycenter": bo.make_problem("gaussians", size=30, eta=0),
}
COLD = OPTIONAL | {"lp", "hpr", "mam", "drot", "mirror-prox", "dual-extrapolation"}
NOISY = {"sgd-bc", "asgd", "sag"}  # their sampled steps leave even the solution
SUBLINEAR = {"sgd-bc", "asgd", "mirror-prox", "dual-extrapolation"}  # they take many passes


def cases(solvers, slow=OPTIONAL):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in solvers]


def warm_start_cases():
    """Each solver gets those of the two balanced problems that it accepts, or else one other."""
    for solver in registry.BUILT_IN:
        names = [name for name, x in WARM_PROBLEMS.items() if acceptance.accepts(solver, x)]
        for name in [name for name in names if name in ("transport", "barycenter")] or [names[0]]:
            yield pytest.param(solver, name, marks=[pytest.mark.slow] * (solver in OPTIONAL))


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
@pytest.mark.parametrize("indices", [ON_A_GRID, pytest.param(OTHERS, marks=pytest.mark.slow)])
@pytest.mark.parametrize("solver", cases([*registry.BUILT_IN, *VARIANTS]))
def test_reaches_pots_solution_or_declines(solver, indices):
    skip_if_not_installed(solver)
    tol = tolerance(solver)
    for index in indices:
        if solver == "ott" and index % 5:  # OTT compiles slowly
            continue
        problem = PROBLEMS[index]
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


@pytest.mark.parametrize(
    "solver", cases([name for name in registry.BUILT_IN if name != "ott"], OPTIONAL | SUBLINEAR)
)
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
        pytest.param("dual-extrapolation", marks=pytest.mark.slow),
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


@functools.cache
def solution_of(problem_name):
    problem = WARM_PROBLEMS[problem_name]
    return bo.solve(problem, tol=1e-12 if problem.eta else None)


@pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
@pytest.mark.parametrize(("solver", "problem_name"), list(warm_start_cases()))
def test_a_warm_start_at_the_solution_saves_work_or_is_refused(solver, problem_name):
    skip_if_not_installed(solver)
    problem, solution = WARM_PROBLEMS[problem_name], solution_of(problem_name)
    limits = {"max_passes": 8, "tol": 1e-8} if problem.eta else {"gap": 1e-6}
    solve = functools.partial(bo.solve, problem, solver, **limits)
    if solver in COLD or (solver, problem_name) == ("pot", "barycenter"):
        with pytest.raises(ValueError, match="warm-started"):
            solve(init=solution)
        return
    warm, cold = solve(init=solution), solve()
    if solver == "exact":
        assert warm.converged and warm.passes < cold.passes / 4
    elif solver in NOISY:
        assert solution.objective - warm.objective < (solution.objective - cold.objective) / 4
    else:
        assert warm.converged and not cold.converged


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
