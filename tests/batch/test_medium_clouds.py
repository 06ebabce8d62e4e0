"""Clouds that are too large for the dense small kernel, and few enough for its sparse one."""

import warnings

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._batch import losses
from bench_ot._engine import driver
from bench_ot._engine.accuracy import Accuracy
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._solvers.auto.policy import KERNEL_POLICY
from bench_ot._solvers.core import small
from tests.geometry.hard_clouds import SHAPES
from tests.geometry.test_float32_kernels import each_path  # noqa: F401 (a fixture)
from tests.oracles import logsumexp


@pytest.fixture
def runs(monkeypatch):
    """Lists the problems that reach the driver."""
    seen, run = [], driver.run
    monkeypatch.setattr(driver, "run", lambda *a, **k: seen.append(a[0]) or run(*a, **k))
    return seen


def clouds(seed, n=370, k=381, dimension=3):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, dimension)), 0.7 * rng.normal(size=(k, dimension)) + 0.4


def plan_at(g, a, x, y, eta):
    exponents = (g - cdist(x, y, "sqeuclidean")) / eta
    return a[:, None] * np.exp(exponents - logsumexp(exponents, axis=1)[:, None])


def in_kernel(x, y, a, b, eta, tol=1e-6):
    """Keeping gradients takes any size of problem to the sparse kernel."""
    batch = small.Batch(KERNEL_POLICY)
    batch.add(small.Entries.of_points(x, y, SQEUCLIDEAN.code, True), a, b, eta, (0.0, 0.0))
    return small.solve(batch, small.Keep.GRADIENTS, 1e5, tol, Accuracy.at(tol))


def assert_right(solutions, x, y, a, b, eta, tol=1e-6):
    details, report = solutions.details(0, len(x), len(y)), solutions.report(0)
    plan, steps = plan_at(details.potentials, a, x, y, eta), x[:, None] - y
    residual = np.abs(plan.sum(axis=0) - b).sum()
    assert residual <= tol and abs(report.residual - residual) <= report.floor + 2e-12
    assert report.transport_cost == pytest.approx(np.vdot(plan, (steps**2).sum(axis=2)), rel=1e-8)
    moments = 2 * plan[..., None] * steps
    close = {"rtol": 0, "atol": 1e-8 * np.abs(moments).sum(axis=1).max() + 1e-14}
    np.testing.assert_allclose(details.gradients(0), moments.sum(axis=1), **close)
    np.testing.assert_allclose(details.gradients(1), -moments.sum(axis=0), **close)


@pytest.mark.parametrize(
    ("dimension", "eta"), [(1, 0.1), (2, 1e-3), (3, 1.0), (3, 0.01), (8, 0.05)]
)
@pytest.mark.parametrize("tol", [1e-6, 1e-9])
def test_the_check_gives_the_true_residual_cost_and_gradients(each_path, dimension, eta, tol):  # noqa: F811
    x, y = clouds(dimension, 83, 101, dimension)
    rng = np.random.default_rng(0)
    a, b = (rng.random(n) ** 3 * (rng.random(n) < 0.9) for n in (83, 101))
    given = x, y, a / a.sum(), b / b.sum(), eta, tol
    solutions = in_kernel(*given)
    assert solutions.are_solved[0]
    assert_right(solutions, *given)


def check_hard_clouds(seeds):
    solved = 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        make, dimension = list(SHAPES.values())[seed % len(SHAPES)], rng.integers(1, 9)
        x, y = (make(rng, rng.integers(7, 150), dimension) for _ in range(2))
        y = x if seed % 5 == 0 else y
        a, b = (rng.random(len(z)) ** rng.choice([0, 1, 5]) for z in (x, y))
        b = a if y is x else b
        eta = (np.median(cdist(x, y, "sqeuclidean")) or 1) * 10 ** rng.uniform(-4, 1)
        given = x, y, a / a.sum(), b / b.sum(), eta
        if (solutions := in_kernel(*given)).are_solved[0]:
            assert_right(solutions, *given)
            solved += 1
    assert solved >= 0.6 * len(seeds)


def test_whatever_it_solves_of_hard_clouds_is_right():
    check_hard_clouds(range(48))


@pytest.mark.slow
def test_whatever_it_solves_of_many_hard_clouds_is_right(each_path):  # noqa: F811
    check_hard_clouds(range(48, 1500))


@pytest.mark.parametrize("rho", [None, 2.0, (0.05, np.inf)])
@pytest.mark.parametrize("eta", [0.3, 0.01])
def test_solve_agrees_with_the_general_solver(runs, rho, eta):
    cloud = bo.PointCloud(*clouds(0))
    problem = bo.Transport(None, None, cloud, eta=eta)
    if rho:
        problem = bo.UnbalancedTransport(problem.a, 2 * problem.b, cloud, eta=eta, rho=rho)
    result = bo.solve(problem)
    assert result.converged and not runs
    right = bo.solve(problem, "auto:compiled=false", tol=1e-9)
    assert result.objective == pytest.approx(right.objective, rel=1e-8)
    assert result.transport_cost == pytest.approx(right.transport_cost, rel=1e-5)


@pytest.mark.parametrize("rho", [None, 1.0])
def test_a_divergence_and_its_gradients_need_no_driver(runs, rho):
    x, y = (np.stack(side) for side in zip(clouds(1), clouds(2), strict=True))

    def evaluated(**options):
        request = losses.Request.of({"eta": 0.1, "rho": rho, **options}, 2, ["x", "y"])
        found = losses.CloudDivergence(x, y, None, None, SQEUCLIDEAN, request)
        return found.value, *(found.gradient(name, warnings.warn) for name in "xy")

    found = evaluated()
    assert not runs
    for ours, right in zip(found, evaluated(tol=1e-11), strict=True):
        np.testing.assert_allclose(ours, right, rtol=0, atol=1e-4 * np.abs(right).max())
    assert len(runs) == 6


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ({"metric": "euclidean"}, {}),
        ({"power": 0.75}, {}),
        ({"period": 2.0}, {}),
        ({}, {"max_passes": 100}),
        ({}, {"max_memory": "1.5MB"}),
    ],
)
def test_the_general_solver_takes_what_it_cannot(runs, arguments, options):
    problem = bo.Transport(None, None, bo.PointCloud(*clouds(3), **arguments), eta=0.5)
    assert bo.solve(problem, **options).converged and len(runs) == 1


def test_exponents_that_float32_cannot_screen_are_declined():
    x, y = clouds(4, 30, 30)
    uniform = np.full(30, 1 / 30)
    assert in_kernel(x, y, uniform, uniform, 1e-6).endings == [small.Ending.DECLINED]


def test_a_comparison_steps_through_the_same_kernel():
    x, y = clouds(5)
    problem = bo.Transport(None, None, bo.PointCloud(x, y), eta=0.02)
    stepped = driver.run(problem, "auto", driver.Goal.of(problem), driver.Settings(comparing=True))
    assert stepped.converged
    assert stepped.info.passes == pytest.approx(bo.solve(problem).passes, rel=0.3)


@pytest.mark.parametrize("tail", ["lognormal", "pareto"])
@pytest.mark.parametrize("size", [300, 450])
def test_heavy_tails_take_few_passes(tail, size):
    rng, shape = np.random.default_rng(6), (2, size, 2)
    x, y = rng.lognormal(size=shape) if tail == "lognormal" else rng.pareto(2, shape)
    eta = 0.01 * cdist(x, y, "sqeuclidean").mean()
    result = bo.solve(bo.Transport(None, None, bo.PointCloud(x, y), eta=eta))
    assert result.converged and result.passes <= 150
