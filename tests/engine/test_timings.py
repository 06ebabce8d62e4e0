"""Repeats, their spread and ties, by a fake clock."""

import itertools
import subprocess
import sys
import time

import pytest

import bench_ot as bo
from bench_ot._bench.report import verdict
from bench_ot._engine import timings
from bench_ot._support import deadline, machine
from tests.marks import slow

pytestmark = pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")


class Timed:
    """Its runs take these seconds in turn, all at the start."""

    def __init__(self, name, clock, seconds, log=None):
        turns, log = itertools.cycle(seconds), [] if log is None else log
        self.name, self._clock = name, clock
        self._take_turn = lambda: log.append(name) or next(turns)

    def start(self, task, rng):
        self._clock.now += self._take_turn()
        state = task.sweep(task.v0)
        while True:
            yield task.iterate(state)
            state = task.sweep(state.v + state.step)


def test_short_runs_are_repeated_in_turns_and_long_ones_are_not(clock, problem, monkeypatch):
    monkeypatch.setattr(time, "process_time", lambda: clock.now / 2)
    monkeypatch.setattr("os.getloadavg", lambda: (7.0, 0, 0))
    log = []
    times = {"a": [0.4, 0.21, 0.2, 9, 0.22, 0.23], "b": [0.3], "c": [2]}
    comparison = bo.compare(
        problem, [Timed(n, clock, seconds, log) for n, seconds in times.items()]
    )
    assert "".join(log) == "abc" + "ab" + "ba" + "ab" + "ba" + "ab"
    first, table = comparison.results[0], comparison.table
    assert first.seconds == first.trace[-1].seconds == pytest.approx(0.22)
    assert first.to_dict()["timings"] == pytest.approx(times["a"][1:])
    assert list(table["spread"].fillna(-1)) == pytest.approx([0.03, 0, -1])
    assert list(table["cpu_seconds"]) == pytest.approx([0.11, 0.15, 1])
    assert list(table["rank"]) == [1, 2, 3] and set(table["load"]) == {7}
    assert "a, b, c had a core for under 75% of the time, at a load of up to 7" in repr(comparison)


def test_a_difference_within_the_spread_is_a_tie(clock, problem):
    times = {"steady": [0.2], "erratic": [0.1, 0.1, 0.15, 0.3, 0.35, 0.4], "slow": [0.45]}
    table = bo.compare(
        problem, [Timed(name, clock, seconds) for name, seconds in times.items()]
    ).table
    assert list(table["rank"]) == [1, 1, 3]
    assert verdict.sentence(table) == (
        "steady (0.2 s) and erratic (0.3 s) tie for fastest: steady is 2.25 times as fast as slow."
    )


def test_ties_do_not_chain():
    assert timings.ranks([1, 1.08, 1.16, 1.24, 9], [0] * 5) == [1, 1, 3, 3, 5]


def test_a_run_that_goes_otherwise_the_second_time_keeps_its_one_timing(clock, problem):
    class Remembers(Timed):
        answer = None

        def start(self, task, rng):
            while self.answer:
                yield self.answer
            for Remembers.answer in super().start(task, rng):
                yield self.answer

    [result] = bo.compare(problem, [Remembers("cheat", clock, [0.3])]).results
    assert result.seconds == 0.3 and result.to_dict()["timings"] == []
    assert result.to_dict()["caveats"] == ["not repeatable"]


def test_compiling_may_be_off_the_clock_and_work_may_not(clock, problem):
    class Compiles(Timed):
        def start(self, task, rng):
            with task.off_the_clock():
                clock.now += 50
                if self.name == "works":
                    task.sweep(task.v0)
                if self.name == "yields":
                    yield task.iterate(task.v0)
            yield from super().start(task, rng)

    solvers = [Compiles(name, clock, [2]) for name in ("compiles", "works", "yields")]
    fair, works, yields = bo.compare(problem, solvers, max_seconds=10).results
    assert (fair.status, fair.seconds, fair.setup_seconds) == ("converged", 2, 50)
    assert "cannot be used off the clock" in works.message and "must not yield" in yields.message


def test_the_limit_waits_while_the_clock_is_stopped(problem, clock, monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: clock.now)

    class Sleeps:
        def start(self, task, rng):
            with task.off_the_clock():
                clock.now += 1
                deadline.poll()
            assert deadline.remaining() <= 0.5
            while True:
                yield task.iterate(task.sweep(task.v0))

    assert bo.compare(problem, [Sleeps()], max_seconds=0.5, max_passes=3).results[0].passes == 3


def test_arm_chips_are_told_apart():
    def chip(*parts):
        core = "CPU implementer : 0x41\nCPU variant : 0x1\nCPU part : {}\nCPU revision : 1"
        return machine.describe_cpu("\n\n".join(map(core.format, parts)))

    assert len({chip("0xd0c", "0xd0c"), chip("0xd40", "0xd40"), chip("0xd0c", "0xd40")}) == 3
    assert chip("0xd0c") == chip("0xd0c", "0xd0c") and machine.describe_cpu("") is None
    x86 = "cpu family : 25\nmodel : 1\nmodel name : AMD EPYC"
    assert machine.describe_cpu(f"{x86}\n\n{x86}") == "AMD EPYC (family 25, model 1)"


WATCHING_IMPORTS = """
import sys
import numpy as np
import bench_ot as bo
from bench_ot._engine import clock, driver
from bench_ot._engine.run import Settings
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Replay

timed, late = clock.Clock.timed, set()
def watched(self, call):
    before = set(sys.modules)
    answer = timed(self, call)
    late.update(name.partition(".")[0] for name in set(sys.modules) - before)
    return answer
clock.Clock.timed = watched
settings = Settings(comparing=True)
"""
COMPARISON = """
rng = np.random.default_rng(0)
x, y = rng.normal(rng.random((3, 5))[rng.integers(3, size=(2, 1500))], 0.02)
islands = bo.Transport(None, None, bo.PointCloud(x, y), eta=2e-3)
assert driver.run(islands, "auto", Goal.of(islands, 1e-2, None, 200, None), settings).converged
"""
REPLAY = """
exact = bo.make_problem("clouds", size=10, eta=0)
assert driver.replay(exact, "lp", Goal.of(exact, None, None, 9, None), settings, Replay([8], 0.0))
"""


@pytest.mark.parametrize("run", [COMPARISON, slow(REPLAY)], ids=["comparison", "replay"])
def test_no_library_is_first_imported_on_the_clock(run):
    code = WATCHING_IMPORTS + run + "assert not late & {'ot', 'scipy'}, late"
    subprocess.run([sys.executable, "-c", code], check=True)
