import json
import signal
import subprocess
import sys

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._solvers.peers import pot
from tests.marks import slow
from tests.processes import ends_within


@pytest.fixture
def problem():
    return bo.make_problem("gaussians", size=40, eta=2e-3)


class Yields:
    def __init__(self, make):
        self._make = make

    def start(self, task, rng):
        while True:
            yield self._make(task)


def unconverged(*arguments, match, **options):
    with pytest.warns(bo.ConvergenceWarning, match=match) as caught:
        result = bo.solve(*arguments, **options)
    assert not result.converged and caught[-1].filename == __file__
    json.dumps(result.to_dict(), allow_nan=False)
    return result


def test_a_spent_budget_warns_and_returns_the_best_iterate(problem):
    result = unconverged(problem, "ibp", max_passes=9, match="Raise max_passes.*raise eta")
    assert (result.status, result.passes) == ("max_passes", 9)
    assert result.residual == pytest.approx(min(record.estimate for record in result.trace))
    assert result.barycenter.sum() == pytest.approx(1)


def test_a_time_limit_ends_even_a_long_epoch(ticks):
    problem = bo.make_problem("shapes", size=256)
    result = unconverged(problem, "pdasgd-bc", max_seconds=20, match="max_seconds")
    assert result.status == "max_seconds" and result.passes <= 3


@pytest.mark.parametrize("solver", ["ibp", "auto"])
def test_the_floor_of_float64_is_a_stall(problem, solver):
    result = unconverged(problem, solver, tol=1e-30, match="float64")
    assert result.status == "stalled" and result.residual < 1e-12


def test_a_solvers_own_estimate_is_never_believed(problem):
    liar = Yields(lambda task: bo.Iterate(potentials=task.v0, estimate=0.0))
    assert unconverged(problem, liar, max_passes=50, match="max_passes").residual > 0.5


def test_uncentred_potentials_do_not_pass(problem):
    offsets = np.linspace(0, 0.01, 40)
    shifted = bo.Barycenter(problem.measures, problem.cost.block(0, 40) - offsets, eta=problem.eta)
    wrong = (
        bo.solve(shifted, tol=1e-10).potentials + offsets
    )  # equal marginals, at another barycenter
    unconverged(
        problem, Yields(lambda task: bo.Iterate(potentials=wrong)), max_passes=3, match="max_passes"
    )


def test_feasible_but_poor_plans_do_not_pass():
    product = Yields(lambda task: bo.Iterate(plans=[np.outer(task.mu, task.beta)]))
    result = unconverged(
        bo.make_problem("squares", size=4), product, max_passes=3, match="max_passes"
    )
    assert result.residual < 1e-14 and result.gap > 0.1 and result.objective is None


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda task: bo.Iterate(potentials=task.v0 * np.nan), "NaN"),
        (lambda task: bo.Iterate(potentials=np.zeros(3)), "shape"),
        (lambda task: task.sweep(np.zeros((1, 2))), "shape"),
        (lambda task: task.v0, "Iterate"),
        (lambda task: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_broken_solver_fails_with_its_cause(problem, make, cause):
    assert unconverged(problem, Yields(make), match=cause).status == "failed"


def test_a_crashing_peer_is_a_row_in_the_table(problem, monkeypatch):
    monkeypatch.setattr(pot.Pot, "prepare", lambda *_: 1 / 0)
    table = bo.compare(problem, ["pot", "sinkhorn", "ibp"], seeds=2).table.set_index("solver")
    assert table["status"].to_dict() == {
        "ibp": "converged",
        "pot": "failed",
        "sinkhorn": "declined",
    }


def test_a_peer_falls_back_to_its_stable_method_and_gets_no_spare_iterations(monkeypatch):
    near = bo.make_problem("clouds", size=30, eta=0.01)
    far = bo.Transport(near.a, near.b, near.cost.block(0, 30) + 8, eta=0.01)
    budgets, prepare = [], pot.Pot.prepare
    monkeypatch.setattr(pot.Pot, "prepare", lambda *args: budgets.append(args[2]) or prepare(*args))
    ours, theirs = bo.compare(far, ["sinkhorn", "pot"], tol=1e-6).results
    assert theirs.converged and theirs.options["method"] == "sinkhorn_log"
    assert budgets[-1] == pytest.approx(ours.passes, rel=0.15)


def test_a_table_with_a_barycenter_only_peer_ranks_on_the_error(problem):
    comparison = bo.compare(problem, ["ibp", "pot"], tol=1e-5)
    assert "error 1e-05" in repr(comparison) and (comparison.table["error"] <= 1e-5).all()


def test_checkpoints_are_about_five_percent_apart(problem):
    trace = bo.compare(problem, ["apgd-bc:steps=analysed"], max_passes=2000).results[0].trace
    passes = np.array([record.passes for record in trace if record.passes > 200])
    assert (passes[1:] / passes[:-1]).max() < 1.06 and all(record.residual for record in trace)


def test_a_warm_start_survives_a_change_of_support():
    a, b, other = np.array([[1, 1, 1, 1], [2, 0, 1, 1], [1, 1, 0, 2]])
    first = bo.solve(bo.Transport(a, b, bo.Grid(4), eta=0.05))
    assert first.potentials[1] == -np.inf
    assert bo.solve(bo.Transport(a, other, bo.Grid(4), eta=0.05), init=first.potentials).converged


@pytest.mark.parametrize(
    ("family", "solver"),
    [
        ("shapes:size=300", "pdasgd-bc"),
        slow("shapes:size=300", "sgd-bc"),
        ("clouds:size=200000,dimension=10", "auto"),
        slow("clouds:size=300000,dimension=3,eta=1e-4", "auto"),
        slow("free-support:size=100000,dimension=5,support=5000", "auto"),
        slow("squares:size=600", "greenkhorn"),
        slow("gaussians:size=1000000,eta=1e-7", "ibp"),
    ],
)
def test_ctrl_c_ends_a_step_that_would_take_minutes(family, solver):
    code = (
        f"import bench_ot as bo; problem = bo.make_problem({family!r}); bo.list_solvers(problem);"
        "print('ready', flush=True);"
        f"print(bo.solve(problem, {solver!r}).status)"
    )
    with subprocess.Popen(
        [sys.executable, "-Wignore", "-c", code], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            process.stdout.readline()
            assert not ends_within(process, cpu_seconds=1.5)
            process.send_signal(signal.SIGINT)
            assert ends_within(process, cpu_seconds=30)
            assert process.stdout.read() == "interrupted\n"
        finally:
            process.kill()
