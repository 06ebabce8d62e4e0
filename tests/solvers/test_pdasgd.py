import numpy as np
import pytest

import bench_ot as bo
from bench_ot._geometry.meter import Meter
from bench_ot._kernels.steps.epoch import Epoch
from bench_ot._solvers import registry
from bench_ot._solvers.core.task import Task
from benchmarks.speed.numpy_loops import PlainPdasgd, softmax
from tests import oracles


def new_task(problem):
    return Task(problem, problem.eta, Meter(), 1)


def problem_of(kind):
    rng = np.random.default_rng(1)
    masses = rng.random((4, 21)) * (rng.random((4, 21)) < 0.8)
    masses[0] += 0.1
    if kind == "transport":
        return bo.Transport(
            masses[0] / masses[0].sum(), np.ones(13) / 13, rng.random((21, 13)), eta=0.03
        )
    cost = {"grid": bo.Grid((3, 7)), "dense": list(rng.random((4, 21, 13)))}[kind]
    # The light input sits idle for far more steps than the kernel's table of powers holds.
    return bo.Barycenter(masses, cost, eta=0.02, weights=[0.6, 0.25, 0.145, 0.005])


@pytest.mark.parametrize("z_share", [0.5, 15.0])
@pytest.mark.parametrize("kind", ["dense", "grid", "transport"])
def test_the_lazy_epoch_equals_the_plain_loop(vector_path, kind, z_share):
    problem, rng = problem_of(kind), np.random.default_rng(0)
    task, eta = new_task(problem), problem.eta
    plain = PlainPdasgd(np.array(oracles.matrices(problem)), task.mu, task.weights, eta, task.beta)
    kernel = Epoch(task.rows, task.balanced.constraint, task.v0, eta)
    snapshot = task.v0
    for epoch in range(12):
        draws, tau1, state = (
            task.draw(rng, 150 if z_share < 1 else 30),
            2 / (epoch + 4),
            task.sweep(snapshot),
        )
        inner_points = plain.epoch(epoch, draws, z_share)
        steps = (tau1, z_share / (9 * tau1), 1 / 9)
        arguments = state.v, state.row_lse, task.gradient(state), np.ones(task.k), steps, draws
        snapshot, sample = kernel.run(*arguments, 2 * epoch, lambda: None)
        np.testing.assert_allclose(eta * snapshot, plain.snapshot, rtol=0, atol=1e-12)
        np.testing.assert_allclose(eta * sample, inner_points[2 * epoch], rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", ["dense", "transport"])
def test_lazy_stochastic_gradient_equals_the_plain_loop(vector_path, kind):
    problem = problem_of(kind)
    task, costs = new_task(problem), oracles.matrices(problem)
    solver = registry.resolve("asgd:step=1" if kind == "transport" else "sgd-bc:step=2")
    run, rng = solver.start(new_task(problem), np.random.default_rng(3)), np.random.default_rng(3)
    v, history = task.v0, []
    for _ in range(3):
        for draw in task.draw(rng, task.components):
            (a, i), gradient = divmod(draw, task.n), np.zeros_like(v)
            gradient[a] = softmax(v[a] - costs[a][i] / problem.eta)
            if kind == "transport":
                v = v - (gradient - task.beta) / (task.mu.max() * np.sqrt(1 + len(history)))
            else:
                v = v - 2 * task.project(gradient) / np.sqrt(1 + len(history) / task.components)
            history.append(v)
        np.testing.assert_allclose(
            next(run).potentials, problem.eta * np.mean(history, 0), atol=1e-11
        )


@pytest.mark.parametrize("kind", ["dense", "grid", "transport"])
def test_the_gradient_matches_finite_differences(kind):
    task, rng = new_task(problem_of(kind)), np.random.default_rng(0)
    v, way = rng.normal(size=(2, task.m, task.k))
    v, way = task.centre(v), task.centre(way)
    fall = task.sweep(v - 1e-5 * way).dual - task.sweep(v + 1e-5 * way).dual
    assert fall / 2e-5 == pytest.approx(np.vdot(task.gradient(task.sweep(v)), way), abs=1e-8)


@pytest.mark.parametrize("solver", ["pdasgd-bc", "ibp", "auto"])
def test_gaussians_have_the_closed_form_mean_and_variance(solver):
    x, means, weights = (
        np.linspace(0, 1, 120),
        np.array([0.3, 0.5, 0.72]),
        np.array([0.5, 0.2, 0.3]),
    )
    measures = np.exp(-0.5 * ((x - means[:, None]) / 0.05) ** 2)
    nu = bo.solve(
        bo.Barycenter(measures, bo.Grid(120), eta=4e-3, weights=weights), solver, tol=1e-5
    ).barycenter
    assert nu @ x == pytest.approx(weights @ means, abs=1e-4)
    assert nu @ (x - nu @ x) ** 2 == pytest.approx(
        0.05**2 + 4e-3 / 2, rel=1e-2
    )  # Janati et al., 2020


@pytest.mark.parametrize(
    ("options", "passes"),
    [("steps=analysed", 2), ("steps=analysed,output=averaged", 3), ("steps=tuned", 3)],
)
def test_an_epoch_is_charged_its_passes(options, passes):
    task = new_task(bo.make_problem("shapes", size=10, eta=0.05))
    run = registry.resolve(f"pdasgd-bc:{options}").start(task, np.random.default_rng(0))
    next(run), next(run)
    assert task.meter.passes == pytest.approx(1 + passes)


@pytest.mark.slow
def test_tuned_steps_need_a_third_of_the_epochs(shared):
    problem = bo.make_problem("dotmark", folder=str(shared / "data/dotmark"))

    def epochs(steps):
        solver = registry.resolve(f"pdasgd-bc:steps={steps}")
        run = solver.start(new_task(problem), np.random.default_rng(0))
        return next(epoch for epoch, iterate in enumerate(run) if iterate.estimate <= 1e-5)

    assert epochs("tuned") <= epochs("practised") / 3


def test_a_far_too_long_step_is_rolled_back():
    assert bo.solve(
        bo.make_problem("shapes", size=12, eta=0.01), "pdasgd-bc:step=500", tol=1e-4
    ).converged


def test_algorithm_one_finds_the_least_norm_solution():
    rng = np.random.default_rng(0)
    matrix, b = rng.normal(size=(3, 12)) * rng.uniform(0.3, 2, 12), rng.normal(size=3)

    def gradient(i, lam):
        return 12 * matrix[:, i] * (matrix[:, i] @ lam) - b

    arguments = gradient, 12 * (matrix**2).sum(axis=0), lambda lam: matrix.T @ lam, np.zeros(3)
    x, lam = bo.pdasgd(*arguments, epochs=400)
    np.testing.assert_allclose(x, np.linalg.pinv(matrix) @ b, atol=1e-3)
    np.testing.assert_allclose(lam, np.linalg.solve(matrix @ matrix.T, b), atol=1e-8)
    with pytest.raises(ValueError, match="smoothness"), np.errstate(all="ignore"):
        bo.pdasgd(gradient, np.full(12, 1e-6), *arguments[2:], epochs=400)
