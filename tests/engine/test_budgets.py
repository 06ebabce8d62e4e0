"""`max_seconds` holds for the whole of a solve. The clock here ticks each time that it is read, so
these tests count how often long work looks at it, and never how long anything takes.
"""

import threading
import time
from dataclasses import dataclass

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._engine.referee import Referee
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._support import deadline
from bench_ot._support.waiting import interruptible
from tests import oracles
from tests.processes import wait_for

pytestmark = pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")


def long_line(eta):
    a = np.linspace(1, 2, 20_000)
    return bo.Transport(a, a[::-1], bo.Grid(20_000), eta=eta)


@pytest.mark.parametrize("eta", [1e-2, 1e-5])
def test_one_long_line_is_swept_in_parts(ticks, eta):
    with deadline.within(2), pytest.raises(deadline.BudgetSpent):
        long_line(eta).cost.softmin(np.zeros(20_000), eta)


@pytest.mark.parametrize("eta", [1e-2, 1e-5])
def test_its_parts_add_up(vector_path, eta):
    rng, size = np.random.default_rng(0), 9001
    g, rows = 0.01 * rng.normal(size=(2, size)), np.r_[rng.integers(size, size=60), 0, size - 1]
    cost = ((rows[:, None] - np.arange(size)) / (size - 1)) ** 2
    expected = [-eta * oracles.logsumexp((row - cost) / eta, axis=1) for row in g]
    np.testing.assert_allclose(bo.Grid(size).softmin(g, eta)[:, rows], expected, atol=1e-12)


def test_what_there_was_no_time_to_score_is_scored_when_read(monkeypatch):
    problem, score, calls = bo.make_problem("gaussians"), Referee.score, []

    def slow(referee, iterate):
        calls.append(iterate)
        if deadline.remaining() < np.inf:
            raise deadline.BudgetSpent("max_seconds")
        return score(referee, iterate)

    expected = bo.solve(problem, "ibp", max_passes=9)
    monkeypatch.setattr(Referee, "score", slow)
    result = bo.solve(problem, "ibp", max_passes=9, max_seconds=1000)
    assert "residual" not in repr(result) and "img" not in result._repr_html_() and len(calls) == 1
    assert result.residual == expected.residual and "residual" in repr(result)
    np.testing.assert_array_equal(result.barycenter, expected.barycenter)


@pytest.mark.parametrize(
    ("stop", "status"),
    [(KeyboardInterrupt(), "interrupted"), (deadline.BudgetSpent("max_seconds"), "max_seconds")],
)
def test_a_run_stopped_while_its_problem_is_reduced_is_still_a_result(monkeypatch, stop, status):
    def poll():
        raise stop

    problem = bo.make_problem("clouds", size=300)
    monkeypatch.setattr(deadline, "poll", poll)
    result = bo.solve(problem)
    assert (result.status, result.residual, result.potentials) == (status, None, None)


def test_the_referee_is_within_a_solves_limit_and_outside_a_comparisons(monkeypatch):
    limits, score = [], Referee.score
    monkeypatch.setattr(
        Referee, "score", lambda *a: limits.append(deadline.remaining()) or score(*a)
    )
    problem = bo.make_problem("squares", size=4)
    assert bo.solve(problem, gap=1e-3, max_seconds=50).converged and 0 < max(limits) <= 50
    limits.clear()
    bo.compare(problem, ["auto"], max_seconds=50)
    assert min(limits) == np.inf


def test_a_restarted_peers_calls_share_the_limit(monkeypatch):
    now = [0.0]
    for clock in ("monotonic", "perf_counter"):
        monkeypatch.setattr(time, clock, lambda: now[0])

    @dataclass(frozen=True)
    class Peer(Restarted):
        name = "peer"

        def prepare(self, task, iterations):
            now[0] += 3

            def call():
                now[0] += iterations
                return bo.Iterate(potentials=np.arange(task.k) / iterations)

            return call

    result = bo.solve(bo.make_problem("squares", size=4), Peer(), max_seconds=1000)
    assert result.status == "max_seconds" and 500 < now[0] <= 1000 and result.residual > 0


def test_a_librarys_call_is_given_up_at_the_limit_and_then_stops(time_is_up_when):
    started, stopped = threading.Event(), threading.Event()
    time_is_up_when(started.is_set)

    def endless():
        try:
            started.set()
            while True:
                time.sleep(0.001)
        finally:
            stopped.set()

    with deadline.within(0.2), pytest.raises(deadline.BudgetSpent):
        interruptible(endless)
    assert wait_for(stopped.is_set)
