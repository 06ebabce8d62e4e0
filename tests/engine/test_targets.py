"""Every kind of target, and one metric for a whole table."""

import warnings

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._engine import driver
from bench_ot._engine.target import Target
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")


@pytest.fixture
def problem():
    return bo.make_problem("gaussians", size=30, eta=4e-3)


class BarycenterAlone:
    """IBP, which shows its potentials only at every `period`th step, or never."""

    name = "alone"

    def __init__(self, period=0):
        self.period = period

    def start(self, task, rng):
        state = task.sweep(task.v0)
        for step in range(1, 10**9):
            shows = self.period and step % self.period == 0
            yield task.iterate(state) if shows else bo.Iterate(barycenter=task.weights @ state.q)
            state = task.sweep(state.v + state.step)


def test_a_run_stops_at_the_first_checkpoint_within_the_error(problem, tmp_path):
    result, truth = bo.solve(problem, "ibp", error=1e-3), oracles.pot_barycenter(problem)
    assert result.converged and result.trace[-1].error <= 1e-3 < result.trace[-2].error
    assert result.error == pytest.approx(np.abs(result.barycenter - truth).sum(), abs=1e-7)
    result.save(tmp_path / "r.npz")
    again = bo.load(tmp_path / "r.npz").to_dict()
    assert (again["target"], again["error"]) == ("error 0.001", pytest.approx(result.error))


@pytest.mark.parametrize("eta", [0.02, 0])
def test_suboptimality_is_the_rounded_plans_excess_over_the_optimum(eta):
    problem = bo.make_problem("random-costs", size=15, eta=eta)
    cost, result = problem.cost.block(0, 15), bo.solve(problem, "sinkhorn", suboptimality=5e-3)
    optimum = oracles.optimum(problem)[0] if eta else oracles.ot.emd2(problem.a, problem.b, cost)
    plan = result.plan(rounded=True)
    excess = (oracles.objective(plan, cost, eta) if eta else np.vdot(plan, cost)) - optimum
    assert result.converged and 0 < excess <= result.suboptimality + 1e-9 <= 5e-3
    assert result.suboptimality < result.gap - 1e-7
    assert result.trace[-2].suboptimality > 5e-3
    assert result.suboptimality == pytest.approx(excess, rel=0.5)


def test_all_the_targets_given_must_be_met(problem):
    bounds = {"tol": 0.1, "gap": 0.1, "error": 0.1, "suboptimality": 0.1}
    for name in bounds:
        [result] = bo.compare(problem, ["ibp"], repeats=1, **bounds | {name: 1e-6}).results
        assert result.converged and getattr(result, {"tol": "residual"}.get(name, name)) <= 1e-6
        assert Target.from_stored(result.to_dict()["target"]) == Target(**bounds | {name: 1e-6})


@pytest.mark.parametrize("flag", ["error", "suboptimality"])
def test_they_are_flags_too(cli, flag):
    code, out, _ = cli("compare", "gaussians:size=30", "--solvers", "ibp", f"--{flag}", 1e-3)
    assert code == 0 and f"to {flag} 0.001\n" in out and " converged " in out


@pytest.mark.parametrize(
    ("problem", "target", "cause"),
    [
        (bo.make_problem("squares", size=3), "error", "has none"),
        (bo.make_problem("gaussians", size=9, eta=0), "error", "not be unique"),
        (bo.DebiasedBarycenter(np.eye(3), bo.Grid(3), eta=1), "error", "fine detail"),
        (bo.DebiasedBarycenter(np.eye(3), bo.Grid(3), eta=1), "suboptimality", "no certified"),
    ],
)
def test_a_metric_that_the_problem_lacks_is_refused(problem, target, cause):
    with pytest.raises(ValueError, match=cause):
        bo.solve(problem, **{target: 1e-3})


def test_the_reference_cannot_vouch_for_itself(problem, monkeypatch):
    assert "no reference" in bo.solve(problem, error=1e-17).message
    monkeypatch.setattr(driver, "REFERENCE_PASSES", 3)
    assert bo.solve(problem, error=1e-4).status == "failed"


@pytest.mark.parametrize("rival", [BarycenterAlone(), "pot"])
def test_a_table_changes_its_metric_for_all_and_warns(problem, rival):
    with pytest.warns(UserWarning, match="run to error 0.0001, not to residual 0.0001") as caught:
        ours, theirs = bo.compare(problem, ["ibp", rival], tol=1e-4, repeats=1).results
    assert caught[0].filename == __file__
    assert [r.to_dict()["target"] for r in (ours, theirs)] == ["error 0.0001"] * 2
    with warnings.catch_warnings(action="error"):
        asked, _ = bo.compare(problem, ["ibp", rival], error=1e-4, repeats=1).results
    assert theirs.converged and theirs.passes in (None, ours.passes) and asked.passes == ours.passes


def test_a_solver_without_a_residual_is_not_stalled():
    result = bo.solve(bo.make_problem("shapes", size=16), BarycenterAlone(), tol=1e-4)
    assert result.converged and result.passes > 200 and result.to_dict()["target"] == "error 0.0001"


def test_one_that_shows_potentials_now_and_then_keeps_the_tables_metric(problem):
    [result] = bo.compare(problem, [BarycenterAlone(period=3)], tol=1e-4, repeats=1).results
    assert result.converged and result.residual <= 1e-4


@pytest.mark.parametrize("target", ["gap", "suboptimality"])
@pytest.mark.parametrize("solver", [BarycenterAlone(), "pot"])
def test_who_cannot_meet_a_kind_of_target_declines(problem, solver, target):
    with pytest.warns(bo.ConvergenceWarning, match=f"without plans, so it has no {target}") as said:
        assert bo.solve(problem, solver, **{target: 1e-4}).status == "declined"
    assert "float64" not in str(said[0].message)
    for budget in (3, 100):
        table = bo.compare(
            problem, [solver, "ibp"], max_passes=budget, repeats=1, **{target: 1}
        ).table
        assert list(table["status"]) == ["converged", "declined"]
