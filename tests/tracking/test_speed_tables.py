"""The runner of the speed tables. The solvers here state their seconds, and take none."""

import itertools
import re
import shutil
from functools import partial

import numpy as np
import pytest

import bench_ot as bo
from benchmarks.scripts import manual
from benchmarks.speed import __main__ as speed
from benchmarks.speed import inputs, ours, pages, peers, processes, runner, yardsticks
from benchmarks.speed.numpy_loops import PlainPdasgd
from benchmarks.speed.rows import Row, Run, Table
from benchmarks.speed.tables import HEADLINES, TABLES
from benchmarks.workloads import Passes
from tests import oracles

CASES = {"easy": lambda: 1.0, "hard": lambda: 4.0}


def takes(factor, **more):
    return lambda size: lambda: Run(factor * size, **more)


def lines_of(row):
    return runner.summary(row, {name: runner.timed(row, name) for name in row.cases})


def test_the_pages_are_what_the_stored_figures_give():
    figures = pages.load()
    for name, table in TABLES.items():
        assert list(figures[name]) == [row.label for row in table.rows], name
    sections = pages.sections(figures)
    for (page, place), text in sections.items():
        assert f"<!-- {place} -->\n{text}\n<!-- end -->" in (manual.DOCS / page).read_text(), place
    assert sections["../README.md", "headlines"].count("\n") == len(HEADLINES) + 1


def test_a_row_from_its_runs_to_both_pages(monkeypatch, tmp_path):
    others = {
        "A": lambda size: lambda: Run(2 * size**2, error=size / 100),
        "B": lambda size: {"slow": takes(9)(size), "fast": takes(3)(size)},
        "C": lambda size: takes(50, is_cut_short=True)(size) if size > 1 else {},
        "our other": takes(0.5),
    }
    row = Row("pair", CASES, {"": takes(1, passes=7)}, others)
    monkeypatch.setattr(pages, "STORE", tmp_path / "figures.json")
    monkeypatch.setattr(pages, "TABLES", {"t": Table([row], shows_passes=True)})
    monkeypatch.setattr(pages, "HEADLINES", {"title": ("t", row, "")})
    pages.save({"t": {"pair": {"machine": "m", "lines": lines_of(row)}, "gone": {}}})
    sections = pages.sections(pages.load())
    assert sections["speed.md", "t"].splitlines()[::2] == [
        "| problem | ours, ms | passes | A | B | C | our other |",
        "| pair | 2,000 | 7 | 4 (2, easy); 4% off | 3 (3, easy); fast | ≥ 50; fails on 1 "
        "| 0.5 (0.5, easy) |",
    ]
    assert sections["../README.md", "headlines"].endswith("| title | 2,000 | B | 3 |")


def test_solvers_take_turns_and_the_best_of_each_counts(monkeypatch):
    log, seconds = [], {"a": iter([9, 2] + [3] * 7), "b": iter([8] * 8 + [6])}
    monkeypatch.setattr(runner.time, "perf_counter", lambda: 0.0)

    def enter(name, _):
        return lambda: log.append(name) or Run(next(seconds[name]))

    row = Row("", {"": float}, {"": partial(enter, "a")}, {"peer": partial(enter, "b")})
    assert lines_of(row)[""]["peers"]["peer"]["ratio"] == {"mean": pytest.approx(3)}
    assert "".join(log) == 9 * "ab"


def test_a_peer_with_another_optimum_is_no_result():
    row = Row("", CASES, {"": takes(1, optimum=1.0)}, {"peer": takes(1, optimum=1 + 1e-8)})
    with pytest.raises(RuntimeError, match="optima"):
        lines_of(row)


@pytest.mark.parametrize("family", ["shapes:size=6", "clouds:size=9", "samples:size=30,support=4"])
def test_a_problem_that_is_stated_again_is_the_same_and_shares_no_cost(family):
    problem = bo.make_problem(family)
    again = ours.stating(problem)()
    assert again.cost is not problem.cost
    assert bo.solve(again).objective == pytest.approx(bo.solve(problem).objective, abs=1e-12)


def test_a_library_is_timed_only_where_the_referee_accepts_its_answer():
    problem = inputs.clouds("cubes", 30, 20, 1e-3)
    shifted = bo.PointCloud(problem.cost.x, problem.cost.y + 2)
    underflows = bo.Transport(None, None, shifted, eta=10 * problem.eta)
    assert peers.library("pot:method=sinkhorn", limit=600)(underflows) == {}
    call = peers.library("pot:method=sinkhorn", peers.PotOnClouds(), limit=600, tol=1e-3)(
        underflows
    )
    assert all(run.seconds > 0 and not run.is_cut_short for run in (call(), call()))


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))))
def test_a_library_gets_its_fastest_setting_in_any_order(monkeypatch, order):
    settings = [[], [Run(0.5, is_cut_short=True)], [Run(1.0)], [Run(4.0)]]
    monkeypatch.setattr(peers, "_runs", lambda problem, place, *_: iter(settings[place]))
    assert peers.library(*order, limit=9)(None)() == Run(1.0)


def test_numpys_loops_do_the_work_that_ours_do(monkeypatch):
    """Neither visits a row without mass."""
    family, draws = "shapes:size=8,eta=0.05", []
    for text in (family, f"{family},dense=true"):
        monkeypatch.setitem(yardsticks.KERNELS, "x", Passes(text, "ibp", 300))
        wanted = bo.solve(bo.make_problem(text), tol=1e-10).barycenter.ravel()
        assert yardsticks.numpy_ibp("x")() == pytest.approx(wanted, abs=1e-8)
    monkeypatch.setattr(PlainPdasgd, "epoch", lambda self, number, drawn: draws.extend(drawn))
    yardsticks.numpy_pdasgd("x")()
    assert len(draws) == np.count_nonzero(bo.make_problem(family).measures) < 4 * 64


def test_a_batchs_peer_gets_the_fewest_iterations_that_solve_every_problem():
    stack = inputs.stack("random", 3, 4, 0.1)
    exact = np.array([bo.solve(each, tol=1e-12).plan() for each in stack.problems()])

    def prepare(dtype, iterations):
        is_enough = dtype == "float64" and iterations >= 20
        return partial(np.multiply, exact, 1 + 1e-3 * (not is_enough) + 1e-12 * iterations)

    [(dtype, call)] = peers.least_budgets(stack, prepare).items()
    assert dtype == "float64" and call.args[1] == 1 + 20e-12


def gridot_for(a, b, folder):
    """A stand-in that checks its input against these images, and prints seconds and the optimum."""
    np.array([a, -b], np.int64).tofile(expected := folder / "expected")
    cost = oracles.matrix(bo.Grid(a.shape, spacing=1))
    optimum = oracles.ot.emd2(1.0 * a.ravel(), 1.0 * b.ravel(), cost)
    (program := folder / "gridot").write_text(
        f'#!/bin/sh\n[ "$1" = {len(a)} ] && cmp - "{expected}" && echo 1000 {optimum}'
    )
    program.chmod(0o755)
    return program


def test_gridot_is_a_ready_program_and_without_one_its_rows_keep_their_figures(
    monkeypatch, tmp_path, capsys
):
    (tmp_path / "data/Shapes").mkdir(parents=True)
    image = np.random.default_rng(0).integers(0, 9, (4, 4))
    for number, pixels in enumerate([image, image.T], 1001):
        np.savetxt(tmp_path / f"data/Shapes/data4_{number}.csv", pixels, "%d", ",")
    program = gridot_for(image + 1, image.T + 1, tmp_path)
    monkeypatch.setenv("BENCH_OT_DOTMARK", str(tmp_path / "data"))
    monkeypatch.delenv("BENCH_OT_GRIDOT", raising=False)
    (docs := tmp_path / "docs").mkdir()
    for page in ("speed.md", "../README.md"):
        shutil.copy(manual.DOCS / page, docs / page)
    monkeypatch.setattr(manual, "DOCS", docs)
    monkeypatch.setattr(pages, "STORE", pages.Path(shutil.copy(pages.STORE, tmp_path)))
    real = TABLES["exact"].rows[0]
    small = Row(real.label, inputs.one(inputs.ImagePair, "Shapes", 4), real.ours, real.peers)
    monkeypatch.setattr(
        processes, "measure", lambda *_: {"machine": "here", "lines": lines_of(small)}
    )

    def measured():
        speed.main(["exact", "--rows", real.label])
        return (docs / "speed.md").read_text(), (tmp_path / "README.md").read_text()

    before = (docs / "speed.md").read_text(), (tmp_path / "README.md").read_text()
    assert measured() == before and "BENCH_OT_GRIDOT" in capsys.readouterr().out
    monkeypatch.setenv("BENCH_OT_GRIDOT", str(program))
    page, readme = measured()
    [mark] = re.findall(r"Rows marked (\[\d\]): here", page)
    assert f"| {real.label} {mark} |" in page and readme != before[1]


@pytest.mark.slow
def test_a_row_is_measured_in_a_process_of_its_own():
    found = processes.measure("files", ".png, 256 x 256")
    [line] = found["lines"].values()
    assert line["ms"]["mean"] > 0 and line["megabytes"] > 20 and "numpy" in found["machine"]
    with pytest.raises(speed.Unavailable, match="DOTmark"):
        processes.measure("pdasgd", TABLES["pdasgd"].rows[0].label)
