"""The small kernel's typed answer, its agreement with the referee, and what follows a miss."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._batch import many, misses
from bench_ot._batch.kernel_outcome import KernelOutcome, SolvedJob
from bench_ot._engine import driver
from bench_ot._engine.goal import Goal
from bench_ot._engine.marginal_errors import MarginalErrors
from bench_ot._engine.run import Settings
from bench_ot._geometry.meter import Meter
from bench_ot._problems.problem import formulation_of
from bench_ot._solvers import registry
from bench_ot._solvers.auto.policy import KERNEL_POLICY
from bench_ot._solvers.core import small
from bench_ot._solvers.core.small import Ending
from bench_ot._support.front import behind
from tests.batch import references

GOAL = Goal.of_residual(False, 1e-6, None, None)


def drawn(seed, n=20):
    rng = np.random.default_rng(seed)
    a, b = rng.dirichlet(np.ones(n)), rng.dirichlet(np.ones(n + 3))
    return a, b, cdist(rng.random((n, 2)), rng.random((n + 3, 2)), "sqeuclidean")


def in_kernel(problem, passes=1e5, tol=1e-6, policy=KERNEL_POLICY):
    batch = small.Batch(policy)
    assert small.add(batch, formulation_of(problem))
    return small.solve(batch, small.Keep.POTENTIALS, passes, tol, GOAL.accuracy)


@pytest.fixture
def impatient(monkeypatch):
    """A kernel that gets stuck at the problem's eta, on a problem that is not hard."""
    thresholds = {"first_eta": 0, "anderson_depth": 1, "newton_below": 0, "patience": 0}
    monkeypatch.setattr(
        many, "KERNEL_POLICY", policy := small.Policy(**KERNEL_POLICY.thresholds | thresholds)
    )
    problem = bo.Transport(*drawn(2), eta=4e-3)
    solutions = in_kernel(problem, policy=policy)
    assert solutions.endings[0] is Ending.STUCK and 1e-5 < solutions.report(0).residual < 0.4
    return problem, solutions


@pytest.fixture
def driver_calls(monkeypatch):
    """Each call's goal, settings and outcome."""
    calls, run = [], driver.run

    def noting(problem, solver, goal, settings, *rest):
        calls.append((goal, settings, run(problem, solver, goal, settings, *rest)))
        return calls[-1][2]

    monkeypatch.setattr(driver, "run", noting)
    return calls


def test_the_default_solver_takes_the_kernel_however_it_is_named():
    problem, auto = bo.Transport(*drawn(0), eta=0.01), registry.resolve("auto")
    for solver in "auto", "Auto", "auto:newton=on", auto, type(auto):
        assert isinstance(behind(bo.solve(problem, solver)), KernelOutcome), solver
    for solver in "auto:newton=off", dataclasses.replace(auto, compiled=False), "sinkhorn":
        assert not isinstance(behind(bo.solve(problem, solver)), KernelOutcome), solver


def test_each_job_says_how_it_ended():
    a, b, cost = drawn(0)
    light = np.append(a[1:] / a[1:].sum(), 1e-100)
    for ending, problem, passes in [
        (Ending.SOLVED, bo.Transport(a, b, cost, eta=0.01), 1e5),
        (Ending.SOLVED, bo.Transport(a, b, cost, eta=0), 1e5),
        (Ending.OUT_OF_PASSES, bo.Transport(a, b, cost, eta=0.01), 5),
        (Ending.OUT_OF_PASSES, bo.Transport(a, b, cost, eta=0), 5),
        (Ending.DECLINED, bo.Transport(light, b, cost, eta=0.01), 1e5),
        (Ending.UNVERIFIED, bo.Transport(a, b, cost + 1e9, eta=0.1), 1e5),
        (Ending.STUCK, bo.Transport([9, 1], [1, 9], [[0, np.inf], [0, 0]], eta=0.1), 1e5),
    ]:
        solutions = in_kernel(problem, passes)
        assert solutions.endings[0] is ending and solutions.report(0).passes <= passes
        assert np.isnan(solutions.reports().objective[0]) == (ending is not Ending.SOLVED)


@pytest.mark.parametrize("rho", [None, 0.3, (0.1, np.inf)])
@pytest.mark.parametrize("eta", [0.1, 2e-3])
def test_the_kernels_checks_are_the_referees(eta, rho, vector_path):
    problem = bo.Transport(*drawn(1), eta=eta)
    if rho:
        problem = bo.UnbalancedTransport(*drawn(1), eta=eta, rho=rho)
    formulation, solutions = formulation_of(problem), in_kernel(problem)
    report, score = solutions.report(0), SolvedJob(problem, solutions, 0, GOAL, Settings()).score()
    objective = formulation.totals(report.objective).objective if rho else report.objective
    mass = formulation.scale * formulation.mass_of(score.plans)
    assert objective == pytest.approx(score.objective, rel=1e-12)
    assert mass * report.transport_cost == pytest.approx(formulation.transport_cost(score.plans))
    assert report.residual == pytest.approx(score.residual, abs=2 * score.floor)
    assert score.floor / 2 < report.floor < 8 * score.floor  # it asks for three floors to spare
    errors = MarginalErrors(score)
    assert (report.marginal_error, report.step) == pytest.approx(
        (errors.marginal_error, errors.step), rel=0.02, abs=1e-12
    )


def test_the_kernel_follows_its_policy():
    problem = bo.Transport(*drawn(2), eta=1e-3)
    usual = in_kernel(problem).report(0)
    changes = {"first_eta": 10, "eta_factor": 2, "stage_tol": 1e-5, "anderson_depth": 2}
    for name, value in (changes | {"newton_after": 30, "first_damping": 100}).items():
        policy = small.Policy(**KERNEL_POLICY.thresholds | {name: value})
        report = in_kernel(problem, policy=policy).report(0)
        assert report.passes != usual.passes, name
        assert report.objective == pytest.approx(usual.objective, rel=1e-6), name
    with pytest.raises(ValueError, match="anderson_depth must be between 1 and 8"):
        small.Policy(**KERNEL_POLICY.thresholds | {"anderson_depth": 9})


@pytest.mark.parametrize("solve", [bo.solve, lambda p, **limit: bo.solve_many([p], **limit)[0]])
def test_a_budget_of_50_passes_pays_for_50_and_they_are_reported(solve, monkeypatch):
    problem, charged, charge = bo.Transport(*drawn(0), eta=1e-6), [], Meter.charge

    def counting(meter, passes):
        charge(meter, passes)
        charged.append(passes * (meter.max_passes < np.inf))  # the referee's meter has no budget

    monkeypatch.setattr(Meter, "charge", counting)
    with pytest.warns(bo.ConvergenceWarning):
        result = solve(problem, max_passes=50)
    assert result.status == "max_passes" and 49 < result.passes <= 50
    assert result.passes == pytest.approx(in_kernel(problem, 50).report(0).passes + sum(charged))


def test_a_miss_goes_on_from_the_kernels_potentials(impatient, driver_calls, monkeypatch):
    problem, solutions = impatient
    spent, reached = solutions.report(0).passes, solutions.last_potentials(0, 23)
    monkeypatch.setattr(small, "Stepper", None)  # the kernel must not be asked again
    result = bo.solve(problem, max_passes=1000, max_seconds=100)
    [(goal, settings, rest)] = driver_calls
    np.testing.assert_array_equal(settings.init[0], reached)
    assert goal.max_passes == 1000 - spent and result.passes == spent + rest.info.passes
    assert 0 < 100 - goal.max_seconds == pytest.approx(result.seconds - rest.info.seconds)
    assert result.trace[0].passes > spent and result.trace[-1].passes == result.passes
    assert result.converged and result.solver == "auto" and result.options["compiled"]
    expected = references.transport_cost(*drawn(2), problem.eta)
    assert result.transport_cost == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("residual", "value"), [(1e-3, np.nan), (np.inf, 0.0), (1.9, 0.0)])
def test_potentials_that_are_broken_or_far_off_are_no_start(residual, value, driver_calls):
    miss = misses.Miss(Ending.STUCK, 10.0, 0.0, residual, np.full(23, value))
    outcome = miss.resume(bo.Transport(*drawn(0), eta=3e-3), GOAL, Settings())
    assert outcome.converged and driver_calls[0][1].init is None
