"""The metrics that every table rests on: seconds by a fake clock, the rest by definition."""

from dataclasses import dataclass

import numpy as np
import pytest
import threadpoolctl

import bench_ot as bo
from bench_ot._engine.referee import Referee
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.task import Task
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")


def sinkhorn_steps(task, count):
    state = task.sweep(task.v0)
    for _ in range(count - 1):
        state = task.sweep(state.v + state.step)
    return state


class Stepper:
    """Takes `setup` seconds to start, and one second a pass."""

    def __init__(self, clock, setup=0.0):
        self._clock, self._setup = clock, setup

    def start(self, task, rng):
        self._clock.now += self._setup
        return self._steps(task)

    def _steps(self, task):
        v = task.v0
        while True:
            state = self._clock.charging(1.0, task.sweep)(v)
            yield task.iterate(state)
            v = state.v + state.step


def peer(clock, budgets):
    @dataclass(frozen=True)
    class Peer(Restarted):
        """Takes 100 seconds to compile, and one second a pass."""

        name = "peer"

        def prepare(self, task, iterations):
            budgets.append(iterations)
            clock.now += 100
            return clock.charging(
                iterations, lambda: task.iterate(sinkhorn_steps(task, iterations))
            )

    return Peer()


def run(how, problem, solver, **options):
    if how == "solve":
        return bo.solve(problem, solver, **options)
    return bo.compare(problem, [solver], progress=False, **options).results[0]


@pytest.mark.parametrize("how", ["solve", "compare"])
def test_the_referee_is_off_the_clock_and_the_budget(clock, problem, how, monkeypatch):
    monkeypatch.setattr(Referee, "score", clock.charging(1e4, Referee.score))
    result = run(how, problem, Stepper(clock), tol=1e-6, max_seconds=1000)
    assert result.converged and clock.now > 1e4
    assert result.seconds == result.passes > 10
    assert all(record.seconds == record.passes for record in result.trace)


def test_a_solvers_set_up_is_on_the_clock(clock, problem, monkeypatch):
    monkeypatch.setattr(Task, "__init__", clock.charging(0.25, Task.__init__))
    result = bo.solve(problem, Stepper(clock, setup=7))
    assert result.converged and result.setup_seconds == 0
    assert result.seconds == result.passes + 7.25


def test_the_time_limit_counts_set_up_and_steps(clock, problem):
    result = bo.solve(problem, Stepper(clock, setup=7), tol=0, max_seconds=10)
    assert (result.status, result.seconds, result.passes) == ("max_seconds", 10, 3)


@pytest.mark.parametrize("how", ["solve", "compare"])
def test_a_restarted_peer_pays_for_one_call_alone(clock, problem, how, monkeypatch):
    needed = bo.solve(problem, "sinkhorn", tol=1e-6).passes
    monkeypatch.setattr(Referee, "score", clock.charging(1e4, Referee.score))
    budgets = []
    result = run(how, problem, peer(clock, budgets), tol=1e-6, max_seconds=1000)
    assert result.converged and len(budgets) > 2
    assert result.seconds == result.passes == min(b for b in budgets if b >= needed)
    assert result.passes <= needed * (2 if how == "solve" else 1.06)
    assert result.setup_seconds == 100


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def test_blas_has_one_thread_under_our_solvers_and_the_runs_under_a_peer(problem):
    seen = {}

    class Ours:
        def start(self, task, rng):
            seen["ours"] = blas_threads()
            yield task.iterate(task.v0)

    @dataclass(frozen=True)
    class Theirs(Restarted):
        name = "theirs"

        def prepare(self, task, iterations):
            def call():
                seen["theirs"] = blas_threads() == {task.threads}
                return task.iterate(task.v0)

            return call

    with threadpoolctl.threadpool_limits(3, "blas"):
        if blas_threads() != {3}:
            pytest.skip("this BLAS's threads cannot be set")
        for solver in (Ours(), Theirs()):
            bo.solve(problem, solver, threads=2)
        assert blas_threads() == {3}
    assert seen == {"ours": {1}, "theirs": True}


class Shows:
    def __init__(self, **answer):
        self._answer = answer

    def start(self, task, rng):
        yield bo.Iterate(**self._answer)


def test_the_error_is_the_l1_distance_to_the_true_barycenter():
    problem, flat = bo.make_problem("gaussians", size=30, eta=0.02), np.full(30, 1 / 30)
    table = bo.compare(problem, [Shows(barycenter=7 * flat), "ibp"], max_passes=2).table
    errors = table.set_index("solver")["error"]
    truth, rough = oracles.pot_barycenter(problem), bo.solve(problem, "ibp", max_passes=2)
    assert errors["Shows"] == pytest.approx(np.abs(flat - truth).sum(), rel=1e-6)
    assert errors["ibp"] == pytest.approx(np.abs(rough.barycenter - truth).sum(), rel=1e-5)


def test_the_residual_of_given_plans_counts_rows_and_columns():
    problem = bo.Transport([0.5, 0.5], [0.5, 0.5], np.zeros((2, 2)), eta=1)
    wrong_rows = np.array([[0.35, 0.35], [0.15, 0.15]])
    for plan, residual in [(wrong_rows, 0.4), (wrong_rows.T, 0.4), (np.diag([0.7, 0.3]), 0.8)]:
        assert bo.compare(problem, [Shows(plans=[plan])]).results[0].trace[0].residual == (
            pytest.approx(residual)
        )


def test_the_residual_of_averaged_plans_counts_rows_and_columns(problem):
    result = bo.solve(problem, "apdagd:output=averaged", tol=0.05)
    plan = result.plan()
    rows = np.abs(plan.sum(axis=1) - problem.a.ravel()).sum()
    columns = np.abs(plan.sum(axis=0) - problem.b.ravel()).sum()
    assert rows > 0.1 * columns and result.residual == pytest.approx(rows + columns)


def test_potentials_too_large_to_have_digits_do_not_pass():
    problem = bo.Transport([0.5, 0.5], [0.5, 0.5], [[0, 1], [1, 0]], eta=1)

    def result_at(level):
        return bo.solve(problem, Shows(potentials=np.full(2, level)), tol=1e-3)

    assert result_at(1e3).converged
    # The residual is below tol either way, but at 1e16 that is luck.
    [first, *_] = result_at(1e16).trace
    assert not result_at(1e16).converged and first.residual < 1e-3
