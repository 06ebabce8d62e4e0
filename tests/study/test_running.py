import errno
import json
import os
import shutil
import signal
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._bench.study import retiming, store
from tests.processes import PATIENCE, cluster_of_two, has_ended, start, wait_for
from tests.report import pages
from tests.study.helpers import record, run_in_this_process


@pytest.fixture
def study(cli, tmp_path, monkeypatch):
    shutil.copy(Path(__file__).with_name("troublemakers.py"), tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "troublemakers", raising=False)

    def write(solvers, rest='families = ["gaussians:size=20"]'):
        (tmp_path / "s.toml").write_text(f"solvers = {json.dumps(solvers)}\n{rest}\n")
        return "run", "s.toml", "--out", "out"

    return write


@pytest.fixture
def in_process(monkeypatch):
    run_in_this_process(monkeypatch)


def test_a_study_expands_runs_and_resumes(cli, study, in_process):
    command = study(
        ["pdasgd-bc"],
        'families = ["random-gaussians"]\nsizes = [20]\nseeds = 2\ndata_seeds = [4, 5]\ntol = 1e-3',
    )
    assert cli(*command, "--dry-run")[1].endswith("4 runs\n") and not Path("out").exists()
    assert "4 runs made" in cli(*command, "--workers", 2)[1]
    table = bo.load_study("out")
    assert table["converged"].all() and table["residual"].nunique() == 4
    assert (table.groupby("data_seed")["fingerprint"].nunique() == 1).all() and table[
        "fingerprint"
    ].nunique() == 2
    damaged = next(Path("out/records").glob("*.json"))
    damaged.write_text(damaged.read_text()[:200])
    _, out, err = cli(*command)
    assert "1 runs made, 3 found done" in out and damaged.name in err
    assert set(bo.load_study("out")["residual"]) == set(table["residual"])


def test_short_runs_are_timed_again_in_turns_and_in_a_clean_environment(cli, study, monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    rest = 'families = ["gaussians:size=20"]\nrepeats = 3'
    command = study([f"troublemakers:Logs:name={name}" for name in "ab"], rest)
    with monkeypatch.context() as patch:
        patch.setattr(retiming, "jobs", lambda *_: [])  # as if it were stopped here
        cli(*command)
    assert bo.load_study("out")["spread"].isna().all() and "0 runs made" in cli(*command)[1]
    cli(*command)
    names, processes, settings = zip(
        *map(str.split, Path("starts").read_text().splitlines()), strict=True
    )
    assert "".join(names) == "ab" + 2 * "abba" and len(set(processes)) == 3
    assert set(settings) == {"None"}
    for stored in store.scan("out")[0]:
        result = stored["result"]
        assert result["seconds"] == result["trace"][-1]["seconds"] == sorted(result["timings"])[1]
        assert result["cpu_seconds"] >= 0 and result["load"] >= 0 and stored["format_version"] == 3


def test_every_kind_of_target_and_a_peers_version(cli, study, in_process):
    rest = 'families = ["gaussians:size=20"]\nrepeats = 1\n'
    rest += "tol = 1e-2\nerror = 1e-3\nsuboptimality = 1e-4"
    _, _, err = cli(*study(["ibp", "pot"], rest))
    assert "run to error 0.01, not to residual 0.01" in err
    table = bo.load_study("out").set_index(["solver", "target"]).sort_index()
    assert list(table.loc["ibp"].index) == ["error 0.001", "error 0.01", "suboptimality 0.0001"]
    assert list(table["status"]) == ["converged"] * 5 + ["declined"]
    assert table.loc[("ibp", "suboptimality 0.0001"), "suboptimality"] <= 1e-4
    assert set(table.loc["pot", "libraries"]) == {f"POT {metadata.version('POT')}"}


def test_failures_are_recorded_and_spare_the_others(cli, study, monkeypatch):
    pages.skip_plots(monkeypatch)
    solvers = [f"troublemakers:{name}" for name in ("Crashes", "Hoards")]
    family = 'families = ["gaussians:size=20"]\nrepeats = 1\n'
    command = study([*solvers, "troublemakers:Diverges"], f"{family}max_memory_gb = 0.3")
    assert cli(*command, "--workers", 2)[0] == 0
    # Apart, since on a slow machine its limit would stop the others too.
    assert cli(*study(["troublemakers:Hangs"], f"{family}max_seconds = 0.1"))[0] == 0
    run_in_this_process(monkeypatch)
    assert cli(*study(["sinkhorn", "ibp"], family))[0] == 0
    assert bo.load_study("out").set_index("solver")["status"].to_dict() == {
        "Crashes": "crashed",
        "Hangs": "max_seconds",
        "Hoards": "out_of_memory",
        "Diverges": "failed",
        "sinkhorn": "declined",
        "ibp": "converged",
    }
    assert cli("report", "out")[0] == 0
    assert Path("out/tables/failures.csv").read_text().count("\n") == 6


def test_kill_9_loses_only_the_run_in_flight_and_the_lock_keeps_others_out(
    cli, study, tmp_path, in_process
):
    command = study(["ibp", f"troublemakers:WaitsForSignal:folder={tmp_path}", "auto"])
    with start(command) as process:
        try:
            [marker] = wait_for(lambda: list(tmp_path.glob("started-*")))
            wait_for(lambda: list(tmp_path.glob("out/records/*.json")))
            code, _, err = cli(*command)
            assert code == 2 and "another command is running" in err
        finally:
            process.kill()
    wait_for(lambda: has_ended(int(marker.name.split("-")[2])))
    (tmp_path / "go").touch()
    assert "2 runs made, 1 found done" in cli(*command)[1]


def test_a_full_disk_stops_the_study_and_loses_nothing(cli, study, monkeypatch, in_process):
    command, synced = study(["ibp", "auto"]), []

    def fsync(descriptor):
        if synced:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        synced.append(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        code, _, err = cli(*command)
    assert code == 2 and "No space left" in err and len(list(Path("out/records").iterdir())) == 1
    assert "1 runs made, 1 found done" in cli(*command)[1]


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_folder_that_cannot_be_locked_works_and_says_so(
    cli, study, monkeypatch, code, in_process
):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", flock)
    status, out, err = cli(*study(["ibp"]))
    assert status == 0 and "1 runs made" in out and "out cannot be locked" in err


def test_a_run_whose_node_was_taken_back_is_made_again(cli, study, tmp_path, in_process):
    command = study([f"troublemakers:WaitsForSignal:folder={tmp_path}"])
    with start(command) as process:
        [marker] = wait_for(lambda: list(tmp_path.glob("started-*")))
        os.kill(int(marker.name.split("-")[2]), signal.SIGTERM)
        assert process.wait(PATIENCE) == 0
    assert list(bo.load_study("out")["status"]) == ["crashed"]
    (tmp_path / "go").touch()
    assert "(done)" not in cli(*command, "--dry-run")[1] and "1 runs made" in cli(*command)[1]
    assert list(bo.load_study("out")["status"]) == ["converged"]


@pytest.mark.slow
def test_a_run_on_dask_ends_with_its_client_and_is_made_again_if_dask_gave_up(cli, study, tmp_path):
    distributed = pytest.importorskip("distributed")
    command = study([f"troublemakers:WaitsForSignal:folder={tmp_path}"])
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, scheduler_kwargs={"allowed_failures": 0}, **local
    ) as cluster:
        with start([*command, "--scheduler", cluster.scheduler_address]) as client:
            [marker] = wait_for(lambda: list(tmp_path.glob("started-*")))
            client.kill()
        assert wait_for(lambda: has_ended(int(marker.name.split("-")[2])))
        marker.unlink()
        with start([*command, "--scheduler", cluster.scheduler_address]) as client:
            [marker] = wait_for(lambda: list(tmp_path.glob("started-*")))
            os.kill(int(marker.name.split("-")[1]), signal.SIGKILL)
            assert client.wait(PATIENCE) == 0
    [lost], _ = store.scan("out")
    assert lost["result"]["status"] == "crashed" and lost["lost"]
    (tmp_path / "go").touch()
    assert "1 runs made" in cli(*command)[1] and "0 runs made" in cli(*command)[1]


def test_edited_files_are_run_again_and_not_pooled(cli, study, in_process):
    command = study(["ibp"], '[[problems]]\nfiles = ["h.npy"]\neta = 0.05')
    for seed in range(2):
        np.save("h.npy", np.random.default_rng(seed).random((2, 9)))
        assert "1 runs made" in cli(*command)[1]
    assert list(bo.load_study("out")["problem"]) == ["h.npy [data 1]", "h.npy [data 2]"]


@pytest.mark.slow
def test_dask_survives_a_killed_worker_and_needs_no_shared_disk(study, tmp_path):
    np.save("h.npy", np.random.default_rng(0).random((2, 9)))
    solvers = [f"troublemakers:WaitsForSignal:folder={tmp_path}", "ibp"]
    rest = 'seeds = 2\nrepeats = 1\n[[problems]]\nfiles = ["h.npy"]\neta = 0.05'
    command = study(solvers, rest)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    with (
        cluster_of_two(elsewhere) as (cluster, _),
        start([*command, "--scheduler", cluster.scheduler_address]) as client,
    ):
        try:
            marker = wait_for(lambda: list(tmp_path.glob("started-*")))[0]
            os.kill(int(marker.name.split("-")[1]), signal.SIGKILL)
            (tmp_path / "go").touch()
            assert client.wait(PATIENCE) == 0
        finally:
            client.kill()
    table = bo.load_study("out")
    assert len(table) == 4 and table["converged"].all() and (table["neighbours"] == 1).all()


@pytest.mark.parametrize(
    ("solvers", "rest", "cause"),
    [
        (["ibp"], 'families = ["shapes"]\nsize = [8]', "did you mean 'sizes'"),
        (["ibp"], '[[problems]]\nfamliy = "shapes"', "did you mean 'family'"),
        (["ipb"], 'families = ["shapes"]', "did you mean 'ibp'"),
        (["pdasgd-bc:ouput=last"], 'families = ["shapes"]', "did you mean 'output'"),
        (["ibp"], 'families = ["shape"]', "did you mean 'shapes'"),
        (["ibp"], 'families = ["shapes:dens=true"]', "did you mean 'dense'"),
        (["ibp"], 'families = ["shapes"]\nsizes = ["8"]', "sizes must be a whole number"),
        (["ibp"], 'families = ["shapes"]\ntol = []', "empty list"),
        (["ibp"], 'families = ["shapes"]\neta = 0', "must be a gap"),
        (["ibp"], 'families = ["shapes"]\nseeds = 1000000000000', "1,000,000,000,000 runs"),
        (["ibp"], '[[problems]]\nfiles = ["gone.png"]', "no such file"),
        (["sinkhorn"], 'families = ["squares"]\nerror = 0.1', "has none"),
        (["ibp"], "families = [", "s.toml: "),
        (["ibp"], "", "no problems"),
    ],
)
def test_a_mistake_is_reported_before_anything_runs(cli, study, solvers, rest, cause):
    code, _, err = cli(*study(solvers, rest))
    assert code == 2 and cause in err and not Path("out").exists()


def test_a_record_of_a_later_format_is_refused(cli):
    store.write("out", record("ibp", 10, 1) | {"format_version": 4})
    assert "its format version is 4; upgrade" in cli("report", "out")[2]
