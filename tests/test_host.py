"""A solve leaves the process as it found it, and knows the limits that the process is under."""

import os
import re
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import bench_ot as bo
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._support import cgroups, machine
from tests.processes import PATIENCE

GB = 10**9


def python(code, folder):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("POT_BACKEND")}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


class Waits(Restarted):
    name = "waits"

    def __init__(self):
        self.inside, self.go = threading.Event(), threading.Event()

    def prepare(self, task, iterations):
        def call():
            self.inside.set()
            assert self.go.wait(PATIENCE)
            self.threads = blas_threads()
            return bo.Iterate(potentials=task.v0)

        return call


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.mark.parametrize("leaving", [(0, 1), (1, 0)])
def test_overlapping_solves_put_blas_and_the_warning_filters_back(leaving):
    problem, solvers = bo.Transport([1], [1], [[0]], eta=1), [Waits(), Waits()]
    threads = [
        threading.Thread(target=bo.solve, args=(problem, solver), kwargs={"threads": 1})
        for solver in solvers
    ]
    before = blas_threads(), list(warnings.filters)
    if before[0] == {1}:
        pytest.skip("BLAS has one thread anyway")
    for solver, thread in zip(solvers, threads, strict=True):
        thread.start()
        assert solver.inside.wait(PATIENCE)
    for turn in leaving:
        solvers[turn].go.set()
        threads[turn].join()
    assert [solver.threads for solver in solvers] == [{1}, {1}]
    assert (blas_threads(), warnings.filters) == before


def test_after_a_solve_another_thread_can_still_limit_blas():
    def limited():
        with threadpoolctl.threadpool_limits(3, "blas"):
            return blas_threads()

    bo.solve(bo.Transport([1], [1], [[0]], eta=1))
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {3}


def test_a_call_from_a_program_disables_none_of_pots_backends(cli, monkeypatch):
    for name in [name for name in os.environ if name.startswith("POT_BACKEND")]:
        monkeypatch.delenv(name)
    np.save("h.npy", np.eye(3)[:2])
    assert cli("transport", "h.npy", "--eta", 0, "--solver", "lp")[0] == 0
    assert not [name for name in os.environ if name.startswith("POT_BACKEND")]


@pytest.mark.slow
def test_pot_keeps_its_backends(tmp_path):
    pytest.importorskip("jax")
    code = (
        "import bench_ot as bo; bo.solve(bo.make_problem('squares', size=3, eta=0));"
        "import ot; print(ot.backend.get_available_backend_implementations())"
    )
    assert "JaxBackend" in python(code, tmp_path).stdout


@pytest.mark.parametrize(
    "kind", [bo.Barycenter, pytest.param(bo.DebiasedBarycenter, marks=pytest.mark.slow)]
)
def test_numpy_may_be_told_to_raise_on_everything(kind, tmp_path):
    x = np.linspace(0, 1, 60)
    bumps = np.exp(-(((x - np.c_[[0.2, 0.8, 0.5]]) / 0.015) ** 2))
    with np.errstate(all="raise"):
        before = np.geterr()
        for cost in (bo.Grid(60), bo.PointCloud(x), bo.Grid(60).block(0, 60)):
            result = bo.solve(kind(bumps, cost, eta=5e-4, weights=[1, 3, 1e-250]), tol=1e-4)
            result.save(tmp_path / "r.npz")
            for copy in (result, bo.load(tmp_path / "r.npz")):
                mean, plan = copy.to_dict()["barycenter"] @ x, copy.plan(2, rounded=True)
                assert mean == pytest.approx(0.65, abs=1e-3) and plan.max() > 0
                assert copy.apply(x, 0).max() > 0 and "img" not in copy._repr_html_()
        bo.compare(result.problem, tol=1e-2, repeats=1).report(tmp_path / "page.html")
        assert np.geterr() == before


@pytest.fixture
def groups(tmp_path, monkeypatch):
    def build(memberships, files):
        for name, text in {"memberships": memberships, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return min(cgroups.memory_rooms(0), default=None), min(cgroups.core_quotas(), default=None)

    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIPS", tmp_path / "memberships")
    return build


def test_a_jobs_limits_are_found_above_its_own_group(groups):
    job = "system.slice/slurmstepd.scope/job_7"
    files = {
        f"{job}/memory.max": GB,
        f"{job}/memory.current": 9 * GB // 10,
        f"{job}/memory.stat": f"anon {GB // 2}\ninactive_file {GB // 10}\nactive_file {GB // 10}",
        f"{job}/cpu.max": "350000 100000",
        f"{job}/step_0/user/memory.max": "max",
        f"{job}/step_0/user/cpu.max": "max 100000",
    }
    assert groups(f"0::/{job}/step_0/user", files) == (3 * GB // 10, 3)
    assert machine.available_memory() <= 3 * GB // 10


@pytest.mark.parametrize("own", ["docker/abc/", ""], ids=["on the host", "in a container"])
def test_version_one_limits_are_found(groups, own):
    files = {
        f"memory/{own}memory.limit_in_bytes": 2 * GB,
        f"memory/{own}memory.usage_in_bytes": GB,
        f"memory/{own}memory.stat": f"inactive_file 5\ntotal_inactive_file {GB // 4}",
        f"cpu,cpuacct/{own}cpu.cfs_quota_us": 200_000,
        f"cpu,cpuacct/{own}cpu.cfs_period_us": 100_000,
    }
    memberships = "5:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n1:name=systemd:/elsewhere"
    assert groups(memberships, files) == (5 * GB // 4, 2)


def test_no_limit_is_not_a_limit(groups):
    files = {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100_000, "memory.max": "max"}
    assert groups("3:cpu:/\n0::/", files) == (None, None)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_ulimit_gives_a_clear_error_and_a_smaller_kernel(tmp_path):
    code = """
import resource, psutil, numpy as np, bench_ot as bo
bo.solve(bo.make_problem("clouds", size=50), threads=1)
room = psutil.Process().memory_info().vms + 150_000_000
resource.setrlimit(resource.RLIMIT_AS, (room, room))
problem = bo.make_problem("clouds", size=4500, eta=0.1, dimension=5)
print(bo.solve(problem, tol=1e-3, threads=1).status)
bo.Transport(np.ones(4000), np.ones(4000), np.broadcast_to(1.0, (4000, 4000)), eta=1)
"""
    process = python(code, tmp_path)
    assert process.stdout == "converged\n"
    assert re.search(r"needs 0\.3 GB of memory and 0\.[12] GB is available", process.stderr)
