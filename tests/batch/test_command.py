"""`bench-ot distances`: its files, its journal, and its cluster."""

import os
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import sparse
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._batch import spreading
from tests.batch import references
from tests.processes import PATIENCE, cluster_of_two, start, wait_for

RNG = np.random.default_rng(0)
ROWS, POINTS = references.histograms(RNG, 5, 12), RNG.random((12, 3))
CLOUDS = RNG.random((40, 120, 2))
SLOW = "distances", "clouds.npy", "--points", "--eta", "1e-3", "--threads", "1", "--out", "d.npy"
QUICK = "distances", "rows.npy", "--eta", "0", "--out", "d.npy"


@pytest.fixture(autouse=True)
def files(cli):
    np.save("rows.npy", references.histograms(np.random.default_rng(1), 50, 9))
    np.save("clouds.npy", CLOUDS)


def journals():
    return list(Path().glob("*.journal"))


def written(cli, *arguments):
    code, _, err = cli("distances", *arguments, "--out", "d.csv")
    assert code == 0 and not journals(), err
    return np.loadtxt("d.csv", delimiter=",", ndmin=2)


def test_histograms_with_every_kind_of_cost(cli):
    np.savetxt("columns.csv", ROWS.T, delimiter=",")
    np.savetxt("support.csv", POINTS, delimiter=",")
    np.save("cost.npy", cdist(POINTS, POINTS))
    np.save("others.npy", ROWS[:2])
    sparse.save_npz("documents.npz", sparse.csr_array(ROWS))
    cloud = bo.PointCloud(POINTS, metric="euclidean")
    wanted = bo.distances(ROWS, cloud, eta=0)
    for given in "columns.csv", "documents.npz":
        for flags in ["--cost", "cost.npy"], ["--support", "support.csv", "--metric", "euclidean"]:
            np.testing.assert_allclose(written(cli, given, *flags, "--eta", 0), wanted, atol=1e-14)
        found = written(cli, given, "--others", "others.npy", "--divergence", "--eta", 0.1)
        on_line = bo.distances(ROWS, bo.Grid(12), eta=0.1, others=ROWS[:2], divergence=True)
        np.testing.assert_allclose(found, on_line, atol=1e-12)


def test_pictures_and_clouds(cli):
    pictures = np.uint8(100 * ROWS.reshape(5, 3, 4))
    Path("pictures").mkdir()
    for index, picture in enumerate(pictures):
        Image.fromarray(picture).save(f"pictures/{index}.png")
        np.savetxt(f"cloud{index}.csv", POINTS[index:], delimiter=",")
    wanted = bo.distances(pictures, bo.Grid((3, 4)), eta=2 / 9)
    np.testing.assert_allclose(written(cli, "pictures", "--blur", 1), wanted, atol=1e-6)
    found = written(cli, "pictures", "--others", "pictures/2.png", "--blur", 1)
    np.testing.assert_allclose(found, wanted[:, 2:3], atol=1e-6)
    found = written(cli, "cloud0.csv", "cloud3.csv", "--points", "--eta", 0)
    wanted = references.transport_cost(np.ones(12), np.ones(9), cdist(POINTS, POINTS[3:]) ** 2, 0)
    np.testing.assert_allclose(found, [[0, wanted], [wanted, 0]], atol=1e-14)


def test_a_miss_is_written_with_a_warning(cli):
    code, out, err = cli("distances", "rows.npy", "--take", 4, "--max-passes", 2, "--out", "d.npy")
    assert code == 3 and "at eta 0.001" in out and "did not converge: (0, 1) (max_passes)" in err
    assert np.isfinite(np.load("d.npy")).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["bad.npy"], "bad.npy: index [3, 0]: the mass is negative"),
        (["bad.npz"], "row 3 of measures has a negative mass"),
        (["rows.npy", "--cost", "bad.npy"], "bad.npy"),
        (["rows.npy", "--support", "bad.npy"], "the measures need 9 x 9"),
        (["rows.npy", "--support", "bad.npy", "--cost", "bad.npy"], "not both"),
        (["clouds.npy", "--points", "--cost", "bad.npy"], "no --cost"),
        (["rows.npy", "--out", "rows.npy"], "rows.npy"),
        (["rows.npy", "--out", "d.png"], ".csv"),
        (["rows.npy", "--eta", "-1"], "eta must be"),
        (["rows.npy", "--max-seconds", "0"], "max_seconds must be"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(cli, arguments, cause):
    np.save("bad.npy", bad := ROWS * [[1], [1], [1], [-1], [1]])
    sparse.save_npz("bad.npz", sparse.csr_array(bad))
    code, _, err = cli("distances", "--out", "d.npy", *arguments)
    assert code == 2 and cause in err and not list(Path().glob("d.*"))


def test_it_resumes_after_a_kill_and_after_its_time_is_up(cli):
    stops_after_a_block = (
        "import os, signal; from bench_ot._batch.journal import Journal as J; write = J.write;"
        "J.write = lambda *given: (write(*given), os.kill(os.getpid(), signal.SIGSTOP))"
    )
    with start(SLOW, stops_after_a_block) as process:
        try:
            assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1])
            code, _, err = cli(*SLOW)
            assert code == 2 and "another command is running" in err
        finally:
            process.kill()
    code, _, err = cli(*SLOW, "--max-seconds", 1e-9)
    assert code == 3 and "resumes" in err and not Path("d.npy").exists()
    code, out, _ = cli(*SLOW)
    assert code == 0 and "of them resumed" in out and not journals()
    wanted = bo.distances(CLOUDS[::8], "sqeuclidean", eta=1e-3)
    assert np.array_equal(np.load("d.npy")[::8, ::8], wanted)


@pytest.fixture
def stopped(cli, monkeypatch):
    """The journal of a command that got Ctrl-C after three blocks of 256 pairs."""
    solve_block = spreading.solve_block

    def three_only(work, number, *others):
        if number == 3:
            raise KeyboardInterrupt
        return solve_block(work, number, *others)

    with monkeypatch.context() as patch:
        patch.setattr(spreading, "solve_block", three_only)
        assert cli(*QUICK)[0] == 130
    return journals()[0]


@pytest.mark.parametrize(
    ("damage", "resumed"),
    [
        (lambda data: data, 768),
        (lambda data: data[:-1], 512),
        (lambda data: data + bytes(5000), 768),
        (lambda data: data[:3000] + bytes([data[3000] ^ 1]) + data[3001:], 256),
        (lambda data: b"\xff" * 4 + data[4:], 0),
    ],
)
def test_only_a_journals_sound_records_are_used(cli, stopped, damage, resumed):
    stopped.write_bytes(damage(stopped.read_bytes()))
    assert cli(*QUICK)[1].endswith(f", {resumed} of them resumed\n" if resumed else " pairs\n")
    assert np.array_equal(np.load("d.npy"), bo.distances(np.load("rows.npy"), bo.Grid(9), eta=0))


def test_other_work_leaves_a_journal_alone(cli, stopped):
    for flags in ["--eta", 0.1], ["--metric", "cityblock"], ["--divergence"], ["--max-passes", 999]:
        assert cli(*QUICK, *flags)[1].endswith(" pairs\n")
    rows = np.load("rows.npy")
    np.save("rows.npy", rows[::-1])
    assert cli(*QUICK)[1].endswith(" pairs\n")
    np.save("rows.npy", rows)
    assert "768 of them resumed" in cli(*QUICK)[1]


# Or a fast machine would finish before a worker could be killed.
HOLDS_BLOCKS = """
import os, time
from bench_ot._batch import matrix

def held(*given, solve=matrix.solve_block):
    while not os.path.exists("go"):
        time.sleep(0.02)
    return solve(*given)

matrix.solve_block = held
"""


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker_and_needs_no_shared_disk(tmp_path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    with cluster_of_two(elsewhere) as (cluster, workers), cluster.get_client() as client:
        client.run(exec, HOLDS_BLOCKS, {})
        with start([*SLOW, "--scheduler", cluster.scheduler_address]) as command:
            # The worker that holds the inputs, while it has a block.
            def busy_holder():
                states = list(cluster.scheduler.workers.values())
                return [
                    state.address
                    for state in states
                    if any("solve_block" in task.key for task in list(state.processing))
                    and state.has_what
                ]

            address = wait_for(busy_holder)[0]
            pid = client.run(os.getpid, workers=[address])[address]
            next(worker for worker in workers if worker.pid == pid).kill()
            assert not Path("d.npy").exists()
            (elsewhere / "go").touch()
            assert command.wait(PATIENCE) == 0
        wanted = bo.distances(CLOUDS[::8], "sqeuclidean", eta=1e-3)
        assert np.array_equal(np.load("d.npy")[::8, ::8], wanted)
        for cost in bo.Grid((3, 4)), cdist(POINTS, POINTS):
            here = bo.distances(ROWS, cost, eta=0.1, divergence=True)
            there = bo.distances(ROWS, cost, eta=0.1, divergence=True, client=client)
            assert np.array_equal(here, there) and client.status == "running"
        with pytest.warns(bo.ConvergenceWarning, match="max_seconds"):
            bo.distances(CLOUDS, "sqeuclidean", eta=1e-5, tol=0, max_seconds=0.05, client=client)
