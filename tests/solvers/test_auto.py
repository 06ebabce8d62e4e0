import itertools

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._bench.families import dotmark
from bench_ot._geometry.meter import Meter
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.anderson import Anderson
from bench_ot._solvers.auto.coarse import coarse_correction
from bench_ot._solvers.auto.newton import Newton
from bench_ot._solvers.auto.safeguard import SafeguardedSteps
from bench_ot._solvers.core.task import Task
from benchmarks.scripts import ablation
from tests import oracles

pytestmark = pytest.mark.usefixtures("stepwise")

FAMILIES = [
    "gaussians:size=40",
    "shapes:size=13,seed=2",
    "shapes:size=9,dense=true",
    "volumes:size=5",
    "squares:size=11,metric=sqeuclidean",
    "squares:size=7",
    "clouds:size=270",
    "clouds:size=60,dimension=10",
    "random-costs:size=50",
    "random-costs:size=20,inputs=3",
]


@pytest.mark.parametrize("family", FAMILIES)
def test_matches_pot(family):
    problem = bo.make_problem(family, eta=0.02)
    result, (value, barycenter) = bo.solve(problem, tol=1e-10), oracles.optimum(problem)
    assert result.objective == pytest.approx(value, abs=1e-10)
    if barycenter is not None:
        assert np.abs(result.barycenter.ravel() - barycenter).sum() < 1e-8


@pytest.mark.parametrize("eta", [1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("family", FAMILIES)
def test_at_small_eta_the_gap_proves_the_answer(family, eta):
    result = bo.solve(bo.make_problem(family, eta=eta), tol=1e-7, max_passes=20_000)
    assert result.converged and result.gap < 1e-6


@pytest.mark.parametrize("family", FAMILIES)
def test_no_step_leaves_the_dual_below_a_sinkhorn_steps_guarantee(family):
    problem = bo.make_problem(family, eta=1e-3)
    task = Task(problem, problem.eta, Meter(), 1)
    correction = (
        coarse_correction(task, task.sweep(task.v0)) if policy.corrects_coarsely(task) else None
    )
    newton = Newton(task, corrects=bool(correction), mixes=True)
    steps = SafeguardedSteps(task, Anderson(task), correction, newton).steps(task.sweep(task.v0))
    for before, after in itertools.pairwise(itertools.islice(steps, 60)):
        assert after.dual >= before.dual + before.gain - 1e-10


@pytest.mark.parametrize(
    ("part", "family"),
    [
        ("anderson", "shapes:eta=1e-3"),
        ("coarse", "shapes:eta=1e-3"),
        ("newton", "clouds:size=200,eta=3e-4"),
        ("eta-scaling", "gaussians:eta=1e-4"),
    ],
)
def test_each_part_saves_passes_by_itself(part, family):
    problem = bo.make_problem(family)
    sinkhorn = bo.solve(problem, "auto:scaling=off,anderson=off,coarse=off,newton=off", tol=1e-4)
    assert bo.solve(problem, part, tol=1e-4).passes < 0.8 * sinkhorn.passes


@pytest.mark.parametrize(("eta", "most"), [(1e-2, 20), (2e-3, 30), (5e-4, 50)])
@pytest.mark.slow
def test_passes_on_dotmark(shared, eta, most):
    folder = str(shared / "data/dotmark")
    for group in dotmark.classes(folder):
        problem = bo.make_problem("dotmark", size=64, eta=eta, group=group, folder=folder, seed=5)
        assert bo.solve(problem, tol=1e-5).passes <= most


@pytest.mark.parametrize("solver", ["auto", "ibp"])
@pytest.mark.parametrize("geometry", ["grid", "dense", "cloud"])
def test_the_debiased_barycenter_matches_pot_and_is_sharp(solver, geometry):
    x, weights = np.linspace(0, 1, 50), np.array([0.5, 0.3, 0.2])
    bumps = np.exp(-0.5 * ((x - np.c_[[0.3, 0.5, 0.7]]) / 0.06) ** 2)
    matrix = (x[:, None] - x) ** 2
    cost = {"grid": bo.Grid(50), "dense": matrix, "cloud": bo.PointCloud(x)}[geometry]
    problem = bo.DebiasedBarycenter(bumps, cost, eta=4e-3, weights=weights)
    result = bo.solve(problem, solver, tol=1e-7)
    inputs, nu = np.array(problem.measures).T, result.barycenter
    theirs = oracles.ot.bregman.barycenter_debiased(
        inputs, matrix, 4e-3, weights, numItermax=3000, stopThr=0, warn=False
    )
    assert np.abs(nu - theirs).sum() < 1e-5
    assert np.sqrt(nu @ (x - nu @ x) ** 2) == pytest.approx(0.06, rel=1e-3)

    def entropic(a, b):
        return bo.solve(bo.Transport(a, b, matrix, eta=4e-3), tol=1e-9).objective

    by_definition = weights @ [entropic(mu, nu) for mu in problem.measures] - entropic(nu, nu) / 2
    assert result.objective == pytest.approx(by_definition, abs=1e-8)


def test_scaling_reaches_an_eta_far_below_the_costs():
    problem = bo.Transport([0.3, 0.7], [0.5, 0.5], [[0, 1], [1, 0]], eta=1e-10)
    assert bo.solve(problem, tol=1e-4).transport_cost == pytest.approx(0.2, abs=1e-4)


def test_other_solvers_decline_the_debiased_barycenter():
    problem = bo.DebiasedBarycenter(np.eye(4)[:2], bo.Grid(4), eta=0.1)
    assert bo.list_solvers(problem) == ["auto", "ibp"]


@pytest.mark.parametrize(("solver", "takes_them"), [("auto", False), ("newton", True)])
def test_newtons_steps_give_way_to_mixing_where_short_rows_are_full(
    solver, takes_them, monkeypatch
):
    taken = []
    monkeypatch.setattr(Newton, "succeeded", lambda *_: taken.append(1))
    assert bo.solve(bo.make_problem("samples:size=300,support=30,eta=2e-2"), solver).converged
    assert bool(taken) == takes_them


def test_a_stuck_run_converges_only_by_restarting(monkeypatch):
    rng = np.random.default_rng(0)
    masses, cost = np.exp(30 * rng.normal(size=(3, 12))), rng.random((12, 10))
    masses /= masses.sum(axis=1, keepdims=True)
    problem = bo.UnbalancedBarycenter(masses, cost, eta=1e-7, rho=1, weights=[1, 20, 400])
    result = bo.solve(problem, max_passes=1000)
    assert result.converged and result.gap < 1e-5
    monkeypatch.setattr(policy, "patience_before_restart", lambda _: np.inf)
    with pytest.warns(bo.ConvergenceWarning, match="max_passes"):
        bo.solve(problem, max_passes=1000)


def test_every_switch_of_the_ablation_names_something_and_is_undone():
    problem = bo.make_problem("shapes:size=12,eta=1e-2")
    before, passes = bo.solve(problem).passes, {}
    for part, _, switch in ablation.PARTS:
        with ablation.turned_off(switch) as solver:
            passes[part] = bo.solve(problem, solver).passes
    assert passes["Anderson"] > before == passes["sampling"] == bo.solve(problem).passes
