"""PDASGD in mini-batches, and on large samples with a small support."""

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._geometry.meter import Meter
from bench_ot._kernels.steps.batch_epoch import BatchEpoch
from bench_ot._solvers import registry
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic import subsampling
from bench_ot._solvers.stochastic.epochs import Steps
from bench_ot._solvers.stochastic.importance import Importance
from benchmarks.speed.numpy_loops import PlainPdasgd
from tests import oracles
from tests.solvers.test_task import FORMS, problem_of, softmaxes, task_of

pytestmark = pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")


def plain_epoch(task, snapshot, columns, steps, draws, scales):
    then, gradient = softmaxes(task, snapshot), task.gradient(task.sweep(snapshot))
    y, z, history = snapshot, snapshot, []
    for start in range(0, len(draws), steps.batch):
        state = steps.tau1 * z + steps.tau2 * snapshot + (1 - steps.tau1 - steps.tau2) * y
        changes, total = softmaxes(task, state) - then, np.zeros_like(y)
        batch = range(start, min(start + steps.batch, len(draws)))
        for t in batch:
            total[draws[t] // task.n] += scales[t] * changes[divmod(draws[t], task.n)]
        move = columns * (len(batch) * gradient + task.project(total))
        move /= np.maximum(np.abs(move).max(axis=0) / steps.longest, 1)
        y, z = state - steps.y * move, z - steps.z * move
        history += [y] * len(batch)
    return np.mean(history[int(steps.unaveraged * len(draws)) :], axis=0)


@pytest.mark.parametrize(
    "steps", [Steps(100, 0.2, 1.5, 0.3, 7), Steps(100, 0.1, 2.0, 0.5, 8, 0.0, 0.25, 0.3)]
)
@pytest.mark.parametrize("form", FORMS)
def test_a_batched_epoch_equals_the_plain_loop(vector_path, form, steps):
    task, rng = task_of(problem_of(form)), np.random.default_rng(0)
    v, draws = task.centre(rng.normal(size=task.v0.shape)), task.draw(rng, steps.rows)
    columns, scales = rng.uniform(0.5, 1, task.k), rng.uniform(0.5, 1.5, steps.rows)
    kernel = BatchEpoch(task.rows, v, task.eta, 1)
    if task.balanced.constraint is not None:
        kernel.constrain(np.outer(task.weights, np.ones(task.k)))
    ours, _ = kernel.run(v, task.gradient(task.sweep(v)), columns, steps, draws, scales, -1, int)
    np.testing.assert_allclose(ours, plain_epoch(task, v, columns, steps, draws, scales), atol=1e-5)


def test_analysed_steps_are_algorithm_one_even_on_a_tall_problem_with_threads():
    problem = bo.make_problem("samples", size=400, support=5, inputs=2, eta=0.02)
    task, rng = task_of(problem), np.random.default_rng(4)
    costs = np.array(oracles.matrices(problem))
    plain = PlainPdasgd(costs, task.mu, task.weights, problem.eta, None)
    solver = registry.resolve("pdasgd-bc:steps=analysed")
    run = solver.start(task_of(problem, threads=2), np.random.default_rng(4))
    for epoch in range(4):
        np.testing.assert_allclose(next(run).potentials, plain.snapshot, atol=1e-12)
        plain.epoch(epoch, task.draw(rng, 800), 0.5)


def test_draws_by_curvature_are_unbiased_and_go_where_mass_is_split():
    task = task_of(bo.make_problem("samples", size=300, support=6, inputs=2, eta=3e-4))
    state = task.sweep(task.v0)
    start = task.meter.passes
    draws, scales = Importance(task, state).draw(np.random.default_rng(0), 400_000)
    assert task.meter.passes == start + 1
    np.testing.assert_allclose(np.bincount(draws, scales, 600) / len(draws), 1 / 600, rtol=0.6)
    assert scales.mean() == pytest.approx(1, abs=0.02)
    is_split = softmaxes(task, state.v).max(axis=2).ravel() < 0.99
    assert is_split[draws].mean() > 3 * is_split.mean()


def test_a_sample_stands_for_the_masses_and_is_charged_its_share():
    rng = np.random.default_rng(0)
    x = np.sort(rng.random(40_000))
    masses = np.array([x**2, (x < 0.5) * 1.0])
    task = task_of(bo.Barycenter(masses, bo.PointCloud(x, np.linspace(0, 1, 30)), eta=0.01))
    samples = list(subsampling.growing_samples(task, rng))
    assert len(samples) >= 2 and samples[-1].n < task.n / 4
    last = samples[-1]
    np.testing.assert_allclose(last.mu @ last.geometry.sources[:, 0], [0.75, 0.25], atol=0.015)
    last.row_lse(last.v0)
    assert task.meter.passes == pytest.approx(last.components / task.components)


def tall(kind):
    if kind == "transport":
        rng = np.random.default_rng(0)
        cost = bo.PointCloud(rng.random((20_000, 2)) ** 2, rng.random((30, 2)))
        return bo.Transport(np.ones(20_000), rng.dirichlet(np.full(30, 5)) * 20_000, cost, eta=3e-3)
    dimension, eta = {"flat": (2, 2e-3), "deep": (10, 3e-3)}[kind]
    return bo.make_problem("samples", size=15_000, support=40, dimension=dimension, eta=eta)


@pytest.mark.parametrize(
    "kind", ["flat", pytest.param("deep", marks=pytest.mark.slow), "transport"]
)
def test_large_samples_take_few_passes_and_auto_knows(kind):
    problem, solver = tall(kind), "pdasgd" if kind == "transport" else "pdasgd-bc"
    full = bo.solve(problem, "auto:sampling=off", tol=1e-5)
    for threads in (1, 2):
        ours = bo.solve(problem, solver, tol=1e-5, threads=threads)
        assert ours.converged and ours.passes <= 14 < full.passes
        assert ours.objective == pytest.approx(full.objective, abs=1e-8)
    assert bo.solve(problem, tol=1e-5).passes <= 14


@pytest.mark.parametrize("eta", [0.3, pytest.param(1e-5, marks=pytest.mark.slow)])
def test_auto_leaves_sampling_alone_where_it_would_lose(eta):
    problem = bo.make_problem("samples", size=15_000, support=40, dimension=10, eta=eta)
    on, off = (bo.solve(problem, name, tol=1e-4) for name in ("auto", "auto:sampling=off"))
    assert on.converged and off.passes <= on.passes < off.passes + 2


def test_auto_finishes_what_the_epochs_cannot():
    assert bo.solve(tall("deep"), tol=1e-11, max_passes=60).converged


@pytest.mark.parametrize("batch", [1, 5, 64, 10**6])
def test_any_batch_converges(batch):
    problem = bo.make_problem("samples", size=600, support=12, eta=0.01)
    result = bo.solve(problem, f"pdasgd-bc:batch={batch}", tol=1e-5, max_passes=2000)
    assert (
        result.converged and np.abs(result.barycenter - bo.solve(problem).barycenter).sum() < 1e-4
    )


def test_an_epoch_in_batches_is_charged_its_rows():
    problem = bo.make_problem("shapes", size=10, eta=0.05)
    task = Task(problem, problem.eta, Meter(), 1)
    run = registry.resolve("pdasgd-bc:batch=8").start(task, np.random.default_rng(0))
    next(run), next(run)
    assert task.meter.passes == pytest.approx(4)


@pytest.mark.parametrize("distance", [1.0, 40.0])
def test_a_softened_step_follows_the_unbalanced_duals_gradient(vector_path, distance):
    """With every row drawn once, a batch's estimate is the gradient itself."""
    rng, (tilt, softness) = np.random.default_rng(0), (0.02, 0.01)
    rho = 0.1 * (1 / tilt - 1), 0.1 / softness
    task = task_of(bo.UnbalancedTransport(None, None, rng.random((9, 7)), eta=0.1, rho=rho))
    at, move = task.sweep(rng.normal(size=(1, 7))), distance * rng.normal(size=(1, 7))
    rows, wanted = task.semi_dual.linearised(at).rows[0], task.formulation.wanted(at)
    kernel, steps = BatchEpoch(task.rows, at.v + move, 0.1, 1), Steps(9, 0.5, 1.0, 1.0, 9, 0.0)
    kernel.soften(tilt, softness, wanted)
    ours, _ = kernel.run(
        at.v, task.gradient(at), np.full(7, 1 / 9), steps, np.arange(9), 9 * rows, -1, int
    )
    exponents = at.v + move - task.geometry.matrix() / 0.1
    sums = oracles.logsumexp(exponents, axis=1)
    columns = (rows * np.exp(tilt * (sums - at.row_lse[0]))) @ np.exp(exponents - sums[:, None])
    np.testing.assert_allclose(
        at.v + move - ours, columns - wanted * np.exp(-softness * move), atol=1e-5
    )
