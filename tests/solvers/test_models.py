"""`auto` on models of the kernel: few passes on any cloud, and the answers of other methods."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import softmax

import bench_ot as bo
from bench_ot._geometry.choose import modelling_operator
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.operators.modelling import Forecast, ModellingOperator
from bench_ot._solvers.auto import model_newton, policy
from bench_ot._solvers.auto.hessian import NewtonSystem
from bench_ot._solvers.auto.model_newton import ModelSystem
from bench_ot._solvers.core.task import Task
from bench_ot._support.front import behind
from tests import oracles
from tests.engine.test_memory_budget import MB, SCRATCH, measured

KINDS = ["transport", "unbalanced", "partial", "barycenter", "unbalanced barycenter"]
KINDS += ["partial barycenter"]


def cloud(rng, shape, sizes, dimension):
    if shape == "lognormal":
        return [rng.lognormal(0.1 * a, 1, (n, dimension)) for a, n in enumerate(sizes)]
    if shape == "pareto":
        return [(1 + 0.1 * a) * rng.pareto(3, (n, dimension)) for a, n in enumerate(sizes)]
    centres, shares = 3 * rng.normal(size=(8, dimension)), rng.dirichlet(np.full(8, 4), len(sizes))
    return [rng.normal(centres[rng.choice(8, n, p=p)]) for n, p in zip(sizes, shares, strict=True)]


def stated(kind, clouds, share, masses=None, *, dense=False, **options):
    """Eta is that share of the mean cost. The last cloud is the target, or the support."""
    *samples, y = clouds
    masses = [x / x.sum() for x in masses or [np.ones(len(x)) for x in clouds]]
    costs = [bo.PointCloud(x, y, **options) for x in samples]
    mean = costs[0].block(0, 50).mean()
    costs = [oracles.matrix(cost) for cost in costs] if dense else costs
    others = {"eta": share * mean} | ({"rho": mean} if "unbalanced" in kind else {})
    if kind == "partial barycenter":
        return bo.PartialBarycenter(masses[:-1], costs, mass=0.8, **others)
    if "barycenter" in kind:
        public = bo.Barycenter if kind == "barycenter" else bo.UnbalancedBarycenter
        return public(masses[:-1], costs, weights=range(1, len(clouds)), **others)
    if kind == "partial":
        return bo.PartialTransport(masses[0], masses[-1], costs[0], mass=0.8, **others)
    public = bo.Transport if kind == "transport" else bo.UnbalancedTransport
    return public(masses[0], masses[-1], costs[0], **others)


@pytest.fixture
def passes(monkeypatch):
    """Makes `auto` use models at once, and lists the columns of each pass that builds one."""
    found, sweep = [], ModellingOperator.sweep

    def counted(self, v, *others):
        found.append(v.shape[1])
        return sweep(self, v, *others)

    monkeypatch.setattr(ModellingOperator, "sweep", counted)
    monkeypatch.setattr(policy, "wait_for_models", lambda task: (0, 0))
    return found


def solved(problem, **options):
    return bo.solve(problem, "auto:compiled=false", threads=1, **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("shape", "dimension"), [("mixture", 12), ("lognormal", 2)])
def test_every_kind_takes_a_few_passes_to_the_answer_on_its_matrix(kind, shape, dimension, passes):
    rng = np.random.default_rng(0)
    clouds = cloud(rng, shape, (640, 560, 600), dimension)
    masses = [rng.lognormal(size=len(x)) for x in clouds]
    ours = solved(stated(kind, clouds, 0.03, masses))
    assert ours.converged and 2 <= passes.count(600) <= 12 and min(passes) < 300
    on_matrix = solved(stated(kind, clouds, 0.03, masses, dense=True))
    assert ours.objective == pytest.approx(on_matrix.objective, rel=1e-6)
    assert ours.transport_cost == pytest.approx(on_matrix.transport_cost, rel=1e-4)
    if "barycenter" in kind:
        assert np.abs(ours.barycenter - on_matrix.barycenter).sum() < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"metric": "euclidean"},
        {"metric": "cosine"},
        {"metric": "cityblock", "power": 1.5},
        {"period": 11},
        {"metric": lambda x, y: np.sqrt(1 + cdist(x, y + 1, "sqeuclidean"))},
    ],
    ids=["euclidean", "cosine", "power", "torus", "function"],
)
def test_any_cost_gives_the_plan_of_pot(options, passes):
    problem = stated(
        "transport", cloud(np.random.default_rng(1), "mixture", (330, 310), 4), 0.1, **options
    )
    ours, cost = solved(problem, tol=1e-9), problem.cost.block(0, 330)
    assert ours.converged and 2 <= passes.count(310) <= 12
    plan = oracles.ot.sinkhorn(
        problem.a, problem.b, cost, problem.eta, numItermax=10**4, stopThr=1e-11
    )
    assert np.abs(ours.plan() - plan).sum() < 1e-7
    assert ours.transport_cost == pytest.approx((plan * cost).sum(), rel=1e-7)


@pytest.mark.parametrize(
    ("shape", "dimension", "share", "most"),
    [
        ("mixture", 30, 0.01, 12),
        ("mixture", 5, 0.05, 12),
        ("mixture", 10, 3e-4, 30),
        ("lognormal", 2, 0.01, 60),
        ("pareto", 2, 0.01, 60),
    ],
)
@pytest.mark.slow
def test_the_defaults_take_few_passes(shape, dimension, share, most):
    x, y = clouds = cloud(np.random.default_rng(2), shape, (3000, 2800), dimension)
    result = bo.solve(problem := stated("transport", clouds, share), threads=1)
    assert result.converged and result.passes < most
    unrefined = behind(result).potentials
    exponents = (unrefined - cdist(x, y, "sqeuclidean")) / problem.eta
    assert np.abs(softmax(exponents, axis=1).mean(axis=0) - 1 / len(y)).sum() < 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_newtons_step_on_a_model_that_lists_everything_is_the_true_one(kind, monkeypatch):
    monkeypatch.setattr("bench_ot._geometry.operators.modelling.COLUMN_SHARE", 1e-30)
    problem = stated(kind, cloud(np.random.default_rng(3), "mixture", (50, 45, 55), 2), 0.1)
    task = Task(problem, problem.eta, Meter(), 1)
    state = task.sweep(task.v0)
    for _ in range(5):
        state = task.sweep(state.v + state.step)
    true = NewtonSystem.at(task, state, 0.0, 100, 0.1).solve(1e-10)
    operator = modelling_operator(task.operator, Forecast(task.mu, state.q))
    on_model = task.with_operator(operator).sweep(state.v)
    system = ModelSystem(task, operator.model, on_model, 0.1)
    np.testing.assert_allclose(system.solve(1e-10, system.coarse_level()), true, atol=1e-6)


def test_a_warm_start_needs_no_samples_and_a_far_one_a_larger_eta(passes):
    problem = stated("transport", cloud(np.random.default_rng(4), "mixture", (700, 650), 6), 0.01)
    first = solved(problem, tol=1e-3)
    passes.clear()
    assert solved(problem, init=first).converged and set(passes) == {650} and len(passes) < 6
    far = 3000 * problem.eta * np.random.default_rng(0).random(650)
    assert solved(problem, init=far, max_passes=150).converged


def test_float32_does_not_keep_it_from_the_last_digits(passes):
    problem = stated("transport", cloud(np.random.default_rng(5), "mixture", (500, 450), 20), 0.05)
    assert solved(problem, tol=1e-12).converged and passes.count(450) < 15


@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_the_unit_of_length_does_not_matter(scale, passes):
    clouds = cloud(np.random.default_rng(6), "mixture", (600, 600), 3)
    usual = solved(stated("transport", clouds, 0.02))
    scaled = solved(stated("transport", [scale * x for x in clouds], 0.02))
    assert scaled.transport_cost / scale**2 == pytest.approx(usual.transport_cost, rel=1e-4)
    assert scaled.converged and scaled.passes < 2 * usual.passes


def test_budgets_are_kept_and_ctrl_c_is_answered(passes, ctrl_c_at):
    problem = stated("transport", cloud(np.random.default_rng(7), "mixture", (900, 900), 8), 0.01)
    with pytest.warns(bo.ConvergenceWarning):
        result = solved(problem, max_passes=3)
    assert result.status == "max_passes" and 2 < result.passes <= 3 and result.residual < 0.5
    ctrl_c_at(100)
    with pytest.warns(bo.ConvergenceWarning):
        assert solved(problem).status == "interrupted"


def test_a_model_keeps_to_the_memory_limit():
    problem = stated("transport", cloud(np.random.default_rng(8), "mixture", (5000, 5000), 6), 0.02)
    result, peak = measured(lambda: bo.solve(problem, threads=1, max_memory="16MB"))
    assert result.converged and result.passes < 30 and peak < 16 * MB + SCRATCH


@pytest.mark.parametrize("kind", ["transport", "barycenter"])
@pytest.mark.slow
def test_a_sample_moves_mass_between_the_clusters_of_a_very_large_cloud(kind, monkeypatch):
    monkeypatch.setattr(policy, "wait_for_models", lambda task: (np.inf, np.inf))
    rng = np.random.default_rng(0)
    clouds = list(rng.normal(rng.random((12, 2))[rng.integers(12, size=(3, 12000))], 0.012))
    problem = stated(kind, clouds, 4e-3)
    ours, without = (bo.solve(problem, x, threads=1) for x in ("auto", "auto:model=false"))
    assert ours.converged and ours.passes < 0.7 * without.passes
    assert ours.objective == pytest.approx(without.objective, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_random_clouds_have_the_values_of_their_matrices(seed, passes):
    rng = np.random.default_rng(seed)
    shape, kind = rng.choice(["mixture", "lognormal", "pareto"]), KINDS[seed % 5]
    clouds = cloud(rng, shape, rng.integers(300, 800, 3), rng.choice([1, 2, 3, 8, 40]))
    clouds = [np.round(x) for x in clouds] if rng.random() < 0.2 else clouds
    spread, empty = rng.choice([0, 1, 5]), rng.choice([0, 0.1])
    masses = [rng.lognormal(0, spread, len(x)) * (rng.random(len(x)) >= empty) for x in clouds]
    metric = rng.choice(["sqeuclidean", "sqeuclidean", "euclidean", "chebyshev"])
    arguments = kind, clouds, 10 ** rng.uniform(-3, 0), masses
    ours, on_matrix = (solved(stated(*arguments, metric=metric, dense=x)) for x in (False, True))
    assert ours.converged and on_matrix.converged
    assert ours.objective == pytest.approx(on_matrix.objective, rel=2e-4)
    assert ours.transport_cost == pytest.approx(on_matrix.transport_cost, rel=2e-4)


def test_an_indefinite_coarse_level_is_left_out(passes, monkeypatch):
    problem = stated("transport", cloud(np.random.default_rng(0), "mixture", (400, 400), 4), 0.01)
    expected, moves = solved(problem), model_newton.CoarseLevel.moves
    monkeypatch.setattr(model_newton.CoarseLevel, "moves", lambda *given: -1e9 * moves(*given))
    result = solved(problem, max_passes=2 * expected.passes)
    assert result.converged and result.objective == pytest.approx(expected.objective, rel=1e-6)
