import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._bench.families.suite import instances
from bench_ot._bench.study import retiming
from tests import oracles
from tests.processes import cluster_of_two
from tests.report.pages import rows_of
from tests.study.helpers import run_in_this_process

MINE = "my_solver:HeavyBall"


@pytest.fixture
def suite(cli, tmp_path, monkeypatch):
    shutil.copy(Path(__file__).parents[2] / "docs/examples/my_solver.py", tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "my_solver", raising=False)
    monkeypatch.setattr(retiming, "jobs", lambda *_: [])  # the studies' tests time runs again
    run_in_this_process(monkeypatch)
    return lambda *flags: cli("suite", "--quick", "--out", "o", "--max-seconds", 600, *flags)


def exported(name):
    return rows_of(Path(f"o/tables/{name}.csv").read_bytes())


def test_a_users_solver_is_ranked_among_the_published_ones_and_it_resumes(suite):
    flags = "--solvers", MINE, "--tracks", "grids"
    code, out, _ = suite(*flags)
    assert code == 0 and "3 runs made" in out and MINE in out.splitlines()[-1]
    [place], field = exported("ranks"), [row["solver"] for row in exported("grids")]
    assert place["solved"] == "1 of 1" and place["rank in seconds"].endswith(f"of {len(field)}")
    assert {MINE, "pot", "greenkhorn"} <= set(field)
    passes = bo.load_study("o").set_index("solver")["passes"]
    assert float(place["passes / anchor's"]) == pytest.approx(passes["heavy-ball"] / passes["auto"])
    assert re.findall(r"\n(\d+) &.*textbf", Path("o/tables/grids.tex").read_text()) == ["1"]
    _, out, err = suite(*flags)
    assert "0 runs made, 3 found done" in out and "different code or machines" not in err


def test_runs_have_one_thread_and_those_of_another_machine_bring_a_caution(suite):
    suite("--tracks", "grids")
    path = next(Path("o/records").iterdir())
    record = json.loads(path.read_text())
    assert record["run"]["threads"] == record["environment"]["threads"] == 1
    record["environment"]["cpu"] = "another"
    path.write_text(json.dumps(record))
    assert "different code or machines" in suite("--tracks", "grids")[2]


@pytest.mark.slow
def test_fresh_instances_on_a_cluster(suite, tmp_path):
    (elsewhere := tmp_path / "worker").mkdir()
    with cluster_of_two(elsewhere) as (cluster, _):
        flags = "--tracks", "matrices", "--scheduler", cluster.scheduler_address
        code, _, err = suite("--solvers", MINE, "--seed", 7, *flags)
    assert code == 0 and "fresh instances" in err and len(exported("matrices")) == 3
    fresh = bo.solve(bo.make_problem("suite", instance="matrices/random-100", seed=7))
    np.testing.assert_allclose(bo.load_study("o")["objective"], fresh.objective, atol=1e-8)


def test_dotmarks_track_is_all_the_pairs_of_each_class(suite, tmp_path, monkeypatch):
    monkeypatch.setenv("BENCH_OT_DOTMARK", "")  # the command sets it
    images = np.random.default_rng(0).integers(0, 9, (4, 32, 32))
    for group, count in [("Odd-Name", 4), ("Other", 3)]:
        (tmp_path / "d" / group).mkdir(parents=True)
        for number, image in enumerate(images[:count], 1001):
            np.savetxt(tmp_path / f"d/{group}/data32_{number}.csv", image, "%d", ",")
    code, out, err = suite("--solvers", MINE, "--tracks", "dotmark", "--dotmark", "d")
    assert code == 0 and "declined" in out and "No published records apply to dotmark" in err
    assert len(instances.dotmark_pairs()) == 6 + 3
    a, b = (image.ravel() / image.sum() for image in images[:2])
    expected = oracles.ot.emd2(a, b, oracles.matrix(bo.Grid((32, 32))))
    np.testing.assert_allclose(bo.load_study("o")["objective"], [expected] * 2, atol=1e-9)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--tracks", "grid"], "grids"),
        (["--tracks", "dotmark"], "DOTmark is not in"),
        (["--dotmark", "nowhere"], "DOTmark is not in nowhere"),
        (["--solvers", "absent:Mine"], "cannot load"),
        (["--solvers", ","], "names no solver"),
        (["--seed", "-1"], "--seed"),
        (["--max-seconds", "nan"], "--max-seconds"),
    ],
)
def test_bad_input_stops_it_before_anything_is_written(suite, flags, cause):
    code, _, err = suite(*flags)
    assert code == 2 and cause in err and not Path("o").exists()


def test_the_list_gives_what_a_paper_cites(cli):
    lines = cli("suite", "--list")[1].splitlines()
    assert len(lines) == 60 and "a6a7eed63e201a60  optimum -0.07937422903933895" in lines[0]
