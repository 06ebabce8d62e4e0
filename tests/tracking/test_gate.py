"""The gate's verdicts, on builds whose figures are made up, so that no test reads a clock."""

import itertools
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import bench_ot as bo
from benchmarks import clock
from benchmarks.gate import __main__ as gate
from benchmarks.gate import base, builds, comparisons, measures
from benchmarks.workloads import BATCHES

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the gate needs Linux")


class Scripted:
    def __init__(self, figure):
        self.figure = figure

    def __call__(self, metric, name):
        return self.figure(metric, name)

    def pin(self, core):
        pass


@pytest.fixture
def run_gate(monkeypatch, tmp_path, capsys):
    """Against a base whose every figure is 100: the exit code and the complaints."""
    (tmp_path / "benchmarks").mkdir()
    monkeypatch.setattr(base, "ROOT", tmp_path)
    monkeypatch.setattr(base, "commit", lambda named: "0123456789")
    monkeypatch.setattr(base, "built", Path)
    monkeypatch.setattr(gate.simd, "available_paths", lambda: [gate.simd.current_path()])

    def run(ours, *flags, theirs=lambda *_: 100):
        pair = Scripted(theirs), Scripted(ours)
        monkeypatch.setattr(builds, "started", lambda *_: nullcontext(pair))
        code, lines = gate.main(flags), capsys.readouterr().out.splitlines()
        return code, [line.strip() for line in lines if line.startswith("  ")]

    return run


@pytest.mark.parametrize(
    ("metric", "name", "passing", "failing"),
    [
        ("passes", "ibp (barycenter), n = 72", (92, 109), (0, 90, 111)),
        ("milliseconds", "simplex", (85, 119), (80, 125, 150)),
        ("milliseconds", "import bench_ot", (100,), (150,)),
        ("megabytes", "volumes", (80, 125), (50, 200)),
    ],
)
def test_it_names_the_one_figure_that_moved(run_gate, metric, name, passing, failing):
    for value in passing + failing:
        found = run_gate(lambda *asked, value=value: value if asked == (metric, name) else 100)
        complaint = f"{name} [{gate.simd.current_path()}]: {metric} went from 100 to {value}"
        assert found == ((1, [complaint]) if value in failing else (0, []))


def failing_as(label):
    def figure(metric, name):
        if name == "simplex":
            raise builds.Failed(f"{label} failed: it missed its target")
        return 100

    return figure


def test_a_change_can_be_accepted_but_a_miss_cannot(run_gate, tmp_path):
    baseline = tmp_path / base.BASELINE
    code, [complaint] = run_gate(failing_as(builds.OURS), "--accept")
    assert code == 1 and "simplex" in complaint and not baseline.exists()
    assert run_gate(lambda *_: 100, theirs=failing_as(builds.BASE))[0] == 1
    code, complaints = run_gate(lambda *_: 200, "--accept", "--only", "simplex")
    assert code == 0 and len(complaints) == 1 and complaints[0] in baseline.read_text()


def test_a_choice_of_no_benchmark_does_not_pass(run_gate):
    with pytest.raises(SystemExit, match="2"):
        run_gate(lambda *_: 100, "--only", "nothing")


@pytest.mark.parametrize("slowdown", [1.0, 1.35])
def test_noise_neither_raises_an_alarm_nor_hides_one(slowdown):
    """The machine's speed jumps by 1.8 times, calls are delayed, and some processes are slow."""
    rng, calls = np.random.default_rng(0), itertools.count()

    def start():
        def build(factor):
            factor *= 1.4 if rng.random() < 0.05 else 1
            return Scripted(
                lambda *_: (
                    factor * (1 + 0.8 * (next(calls) // 23 % 2)) * (1 + rng.exponential(0.05))
                )
            )

        return nullcontext([build(1), build(slowdown)])

    verdicts = [comparisons.of_times(start, ["x"])[0].is_complaint for _ in range(300)]
    assert not any(verdicts) if slowdown == 1 else np.mean(verdicts) > 0.93


def test_each_side_runs_its_own_build(tmp_path):
    """The base here has a meter that is broken, and charges half."""
    shutil.copytree(base.ROOT / "bench_ot", tmp_path / "bench_ot")
    with (tmp_path / "bench_ot/__init__.py").open("a") as source:
        source.write("Result.passes = property(lambda r, f=Result.passes.func: f(r) / 2)\n")
    start = lambda: builds.started(tmp_path, "portable")  # noqa: E731
    found, unknown = comparisons.of_passes(start, ["ibp (barycenter), n = 72", "nothing"])
    assert found.after == 2 * found.before > 0
    assert unknown.failure == "the working tree failed: KeyError: 'nothing'"
    with (
        pytest.raises(SystemExit, match="imported from"),
        builds.started(tmp_path / "x", "portable"),
    ):
        pass


def test_a_matrix_of_distances_is_charged_the_least_budget_that_suffices():
    call, least = BATCHES["distances, exact"](), measures.passes("distances, exact")
    assert np.isfinite(call(max_passes=least)).all()
    with pytest.raises(bo.ConvergenceWarning):
        call(max_passes=least - 1)


def test_the_clock_leaves_out_waits_for_a_core(monkeypatch, tmp_path):
    monkeypatch.setattr(clock, "SCHEDULER", tmp_path / "schedstat")
    monkeypatch.setattr(clock.time, "perf_counter", iter([10.0, 17.0]).__next__)
    clock.SCHEDULER.write_text("5 1000000000 1")
    waits = lambda: clock.SCHEDULER.write_text("9 3000000000 2")  # noqa: E731
    assert clock.seconds(waits, clock.without_waiting) == pytest.approx(5)


def test_the_base_is_the_last_commit_to_change_the_baseline(git, commit, tmp_path):
    first = commit("a", "1")
    with pytest.raises(SystemExit, match="no commit has"):
        base.commit(root=Path())
    commit(base.BASELINE, "old")
    accepted = commit(base.BASELINE, "new")
    commit("a", "2")
    assert base.commit(root=Path()) == accepted and base.commit("HEAD~3", Path()) == first
    git("clone", "--quiet", "--depth=1", Path.cwd().as_uri(), tmp_path / "shallow")
    with pytest.raises(SystemExit, match="shallow"):
        base.commit(root=tmp_path / "shallow")
