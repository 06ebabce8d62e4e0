"""A call that is given up is over when we return: no thread and no process computes on."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest

import bench_ot as bo
from bench_ot._bench.study import spec, supervisor
from bench_ot._geometry.meter import Meter
from bench_ot._solvers.core import built_in
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact import lp
from bench_ot._solvers.exact.programme import Programme
from bench_ot._solvers.peers import ott, regot
from bench_ot._support import deadline, waiting
from bench_ot._support.forking import forked
from bench_ot._support.pairs import Pairs
from tests.marks import slow
from tests.processes import PATIENCE, has_ended, wait_for

pytestmark = pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")


@pytest.fixture
def nothing_is_left():
    def workers():
        threads = {each for each in threading.enumerate() if type(each) is threading.Thread}
        return threads | set(psutil.Process().children())

    before = workers()
    return lambda: workers() <= before


def for_ever():
    sum(range(10**15))  # one compiled call, which keeps the GIL


@pytest.mark.parametrize(
    ("solver", "family", "function"),
    [
        ("lp", "clouds:size=1100,eta=0", "ot.emd"),
        ("lp", "gaussians:size=300,eta=0", "scipy.optimize.linprog"),
        slow("regot", "clouds:size=20", "regot.sinkhorn_splr"),
    ],
)
def test_a_call_that_cannot_be_stopped_is_killed(
    solver, family, function, monkeypatch, nothing_is_left, time_is_up_when, tmp_path
):
    pytest.importorskip(function.partition(".")[0])
    monkeypatch.setattr(function, lambda *_, **__: (tmp_path / "called").touch() or for_ever())
    time_is_up_when((tmp_path / "called").exists)
    monkeypatch.setattr(regot, "SHORT", 0)
    assert bo.solve(bo.make_problem(family), solver, max_seconds=600).status == "max_seconds"
    assert (tmp_path / "called").exists() and nothing_is_left()


@pytest.mark.parametrize(
    ("call", "status", "message"),
    [
        (lambda: os.kill(os.getppid(), signal.SIGUSR1) or for_ever(), "interrupted", ""),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), "failed", "ended with signal 9"),
        (lambda: 1 / 0, "failed", "ZeroDivisionError"),
    ],
)
def test_how_its_process_ends_is_told(call, status, message, monkeypatch, nothing_is_left):
    monkeypatch.setattr("ot.emd", lambda *_, **__: call())
    monkeypatch.setattr(lp, "SHORT_SIMPLEX", 0)
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        result = bo.solve(bo.make_problem("clouds", size=9, eta=0), "lp")
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert result.status == status and message in result.message and nothing_is_left()


def test_a_process_is_not_on_the_librarys_clock(clock, monkeypatch):
    import ot

    problem = bo.make_problem("clouds", size=9, eta=0)
    expected = bo.solve(problem, "lp").plan()
    monkeypatch.setattr(lp, "SHORT_SIMPLEX", 0)
    monkeypatch.setattr(built_in, "forked", clock.charging(100, forked))
    monkeypatch.setattr(ot, "emd", clock.charging(3, ot.emd))
    monkeypatch.setattr(time, "process_time", lambda: clock.now % 100)
    [result] = bo.compare(problem, ["lp"]).results
    assert result.seconds == result.to_dict()["cpu_seconds"] == 3
    np.testing.assert_array_equal(result.plan(), expected)


def test_such_a_process_ends_with_its_parent():
    code = (
        "import os, time; from bench_ot._support.forking import forked;"
        "forked(lambda: print(os.getpid(), flush=True) or time.sleep(600))"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        child = int(parent.stdout.readline())
        parent.kill()
    assert wait_for(lambda: has_ended(child))


def test_a_thread_is_waited_for_while_it_computes_and_not_while_it_sleeps(
    monkeypatch, time_is_up_when
):
    readings, threads = [], []
    time_is_up_when(lambda: threads)

    def cpu_seconds(_):
        readings.append(None)
        return min(len(readings), 6)

    def call():
        # Under load the stop can arrive before it sleeps, and then it must sleep all the same.
        with contextlib.suppress(SystemExit):
            threads.append(threading.current_thread())
            release.wait(PATIENCE)
        release.wait(PATIENCE)

    release = threading.Event()
    monkeypatch.setattr(waiting, "LOOK_SECONDS", 0.001)
    monkeypatch.setattr(waiting, "cpu_seconds", cpu_seconds)
    with deadline.within(0.05), pytest.raises(deadline.BudgetSpent):
        waiting.interruptible(call)
    assert len(readings) == 8 and threads[0].is_alive()
    release.set()
    threads[0].join()


def test_highs_is_cancelled(nothing_is_left):
    rng, size = np.random.default_rng(0), 150
    mu, zeros = np.full((4, size), 1 / size), np.zeros((4, size))
    programme = Programme(mu, np.ones(4), zeros, zeros, 1.0, None)
    programme.price_unmoved_mass(zeros + 9)
    programme.add([Pairs.of_array(x, x > 0) for x in rng.random((4, size, size))])
    with deadline.within(0.01), pytest.raises(deadline.BudgetSpent):
        programme.solve()
    assert nothing_is_left()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["clouds:size=12", "gaussians:size=12,eta=0.01"])
def test_otts_blocks_add_up_to_its_one_loop(family, monkeypatch):
    pytest.importorskip("ott")
    problem, answers = bo.make_problem(family), []
    for length in (100, 4):
        monkeypatch.setattr(ott, "BLOCK_ENTRIES", length * ott.LEAST_ENTRIES)
        call = ott.Ott("kernel", 1.0).prepare(Task(problem, problem.eta, Meter(), 1), 10)
        answers.append(call().potentials)
    np.testing.assert_allclose(*answers, atol=1e-14)


@pytest.mark.slow
def test_ott_stops_after_a_block(problem, nothing_is_left):
    pytest.importorskip("ott")
    call = ott.Ott("kernel", 1.0).prepare(Task(problem, problem.eta, Meter(), 1), 10**9)
    with deadline.within(0.01), pytest.raises(deadline.BudgetSpent):
        call()
    assert nothing_is_left()


def test_a_programs_orphans_end_with_it(problem, tmp_path):
    script = f"(sleep 100 & echo $! > {tmp_path}/orphan); echo declined"
    assert bo.solve(problem, bo.Program(shlex.join(["sh", "-c", script]))).status == "declined"
    assert wait_for(lambda: has_ended(int((tmp_path / "orphan").read_text())))


def test_a_program_ends_with_the_studys_run_that_started_it(tmp_path):
    (tmp_path / "p.sh").write_text(f"cd {tmp_path}; echo $$ > new; mv new pid; exec sleep 100")
    study = {"solvers": f"bench_ot:Program:command=sh {tmp_path}/p.sh", "families": "gaussians"}
    supervisor.execute(supervisor.Job(*spec.expand(study, tmp_path)), (tmp_path / "pid").exists)
    assert wait_for(lambda: has_ended(int((tmp_path / "pid").read_text())))
