"""The progress bar of `solve`, on a pseudo-terminal. Its clock is replaced, so nothing waits."""

import contextlib
import io
import itertools
import os
import re
import signal
import subprocess
import sys
import termios
import threading
from types import SimpleNamespace

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._engine import clock, solve_bar
from bench_ot._support import deadline
from tests.processes import PATIENCE

PROBLEM = bo.make_problem("gaussians", size=30, eta=0.02)


def read_all(reader):
    parts = []
    with contextlib.suppress(OSError):  # Linux raises once the other end is closed
        while part := os.read(reader, 2**16):
            parts.append(part)
    os.close(reader)
    return b"".join(parts).decode()


def open_terminal():
    reader, writer = os.openpty()
    termios.tcsetwinsize(writer, (24, 100))
    return reader, writer


@contextlib.contextmanager
def terminal():
    """Afterwards, `frames` holds each thing that was drawn on the line in turn."""
    (reader, writer), seen = open_terminal(), SimpleNamespace()
    thread = threading.Thread(target=lambda: setattr(seen, "text", read_all(reader)))
    thread.start()
    try:
        with os.fdopen(writer, "w", encoding="utf-8") as file, contextlib.redirect_stderr(file):
            yield seen
    finally:
        thread.join()
        seen.frames = [frame for frame in seen.text.split("\r") if frame]


def is_wiped(seen):
    *_, last, blanks = seen.frames
    return "\n" not in seen.text and blanks.isspace() and len(blanks) >= len(last.rstrip())


@pytest.fixture
def now(monkeypatch):
    now = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(solve_bar, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    return now


@pytest.fixture
def slow(monkeypatch):
    """A second passes each time that the bar reads its clock."""
    monkeypatch.setattr(solve_bar, "time", SimpleNamespace(monotonic=itertools.count().__next__))


def stepping(before_each_step):
    class Steps(bo.Solver):
        def start(self, task, rng):
            state = task.sweep(task.v0)
            while True:
                before_each_step()
                yield task.iterate(state := task.sweep(state.v + state.step))

    return Steps()


@pytest.mark.parametrize(("seconds", "is_shown"), [(1.9, False), (2.0, True)])
def test_it_appears_after_two_seconds(now, seconds, is_shown):
    with terminal() as seen:
        bo.solve(PROBLEM, stepping(lambda: setattr(now, "seconds", seconds)))
    assert ("00:02" in seen.text) == bool(seen.text) == is_shown


def test_it_follows_the_residual_to_the_target_and_is_wiped(slow):
    with terminal() as seen:
        result = bo.solve(PROBLEM, "ibp", tol=1e-8)
    found = re.findall(r"(\d+)%\|.*?(\d+) passes, residual (\S+), target 1e-08", seen.text)
    shares, passes, residuals = np.array(found, dtype=float).T
    digits = np.log(residuals[0] / residuals) / np.log(residuals[0] / 1e-8)
    np.testing.assert_allclose(shares, 99 * digits.clip(max=1), atol=1)
    assert (shares[-1], passes[-1]) == (99, round(result.passes))
    assert residuals[-1] == pytest.approx(result.residual, rel=0.06)
    assert is_wiped(seen)


@pytest.mark.parametrize(
    ("eta", "target", "words"), [(0.02, {"gap": 1e-6}, r"gap \S+, target 1e-06"), (0, {}, "gap")]
)
def test_it_follows_other_targets(slow, eta, target, words):
    with terminal() as seen:
        assert bo.solve(bo.make_problem("gaussians", size=30, eta=eta), **target).converged
    assert re.search(words, seen.text)


def test_it_moves_within_one_pass(slow):
    problem = bo.Transport(
        None, None, bo.PointCloud(*np.random.default_rng(0).random((2, 3000, 40))), eta=1
    )

    class OnePass(bo.Solver):
        def start(self, task, rng):
            print("<", file=sys.stderr, end="")
            state = task.sweep(task.v0)
            print(">", file=sys.stderr, end="")
            yield task.iterate(state)

    with terminal() as seen:
        bo.solve(problem, OnePass(), tol=2, threads=1, max_memory="20MB")
    assert len(set(re.findall(r"\d\d:\d\d", re.search("<(.*)>", seen.text)[1]))) > 2


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt, "interrupted"), (ZeroDivisionError, "failed")]
)
def test_it_is_wiped_when_the_run_is_cut_short(slow, error, status):
    steps = itertools.count()

    def fail():
        if next(steps) == 5:
            raise error

    with terminal() as seen, pytest.warns(bo.ConvergenceWarning):
        assert bo.solve(PROBLEM, stepping(fail)).status == status
    assert is_wiped(seen)
    assert deadline.listener.get() is None


def test_it_is_wiped_when_an_exception_escapes(slow):
    steps = itertools.count()
    with terminal() as seen, pytest.raises(SystemExit) as caught:
        bo.solve(PROBLEM, stepping(lambda: next(steps) == 5 and sys.exit()))
    assert caught.traceback  # whose frames keep the bar alive, so only closing can wipe it
    assert is_wiped(seen)


def nested():
    bo.solve(PROBLEM, "ibp", tol=0.123)


@pytest.mark.parametrize(
    "call",
    [
        lambda: bo.solve(PROBLEM, progress=False),
        lambda: bo.solve(PROBLEM, stepping(nested), tol=0.01, progress=False),
        lambda: bo.compare(PROBLEM, ["ibp", stepping(nested)], tol=0.01, progress=False),
        lambda: bo.solve_many([PROBLEM], progress=False),
    ],
)
def test_where_it_stays_away(slow, call):
    with terminal() as seen:
        call()
    assert not seen.text


def test_a_nested_solve_leaves_the_line_to_the_outer_one(slow):
    with terminal() as seen:
        bo.solve(PROBLEM, stepping(nested), tol=0.01)
    assert set(re.findall(r"target ([\d.]+)", seen.text)) == {"0.01"}
    assert is_wiped(seen)


def test_nothing_is_written_off_a_terminal(slow):
    closed, written = io.StringIO(), []
    closed.close()
    for stream in (text := io.StringIO(), closed, None, SimpleNamespace(write=written.append)):
        with contextlib.redirect_stderr(stream):
            assert bo.solve(PROBLEM).converged
    assert not text.getvalue()
    assert not written


def test_drawing_is_off_the_solvers_clock(now, monkeypatch):
    def pass_time(seconds):
        now.seconds += seconds
        return ""

    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: now.seconds))
    monkeypatch.setattr(solve_bar.progress, "clock_time", lambda _: pass_time(100))
    with terminal():
        result = bo.solve(PROBLEM, stepping(lambda: pass_time(1)), tol=0.01, max_passes=1000)
    assert now.seconds > 300
    assert result.seconds == result.passes - 1


@pytest.mark.slow
def test_a_real_program_shows_it_and_answers_ctrl_c():
    code = """import bench_ot as bo, numpy as np
cost = bo.PointCloud(*np.random.default_rng(0).random((2, 200_000, 30)))
problem = bo.Transport(None, None, cost, eta=1)
print(bo.solve(problem, "sinkhorn", threads=1, max_seconds=60).status)"""
    reader, writer = open_terminal()
    command = [sys.executable, "-W", "ignore", "-c", code]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=writer, text=True) as process:
        os.close(writer)
        first = os.read(reader, 2**16).decode()
        process.send_signal(signal.SIGINT)
        text = first + read_all(reader)
        assert process.communicate(timeout=PATIENCE)[0] == "interrupted\n"
    assert "target 1e-06" in text
    assert is_wiped(SimpleNamespace(text=text, frames=[x for x in text.split("\r") if x]))
