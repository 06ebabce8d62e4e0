"""For tests that start, watch and kill processes."""

import subprocess
import sys
import time
from contextlib import contextmanager

import psutil
import pytest

PATIENCE = 300  # seconds, after which a process has hung on any machine


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def ends_within(process, cpu_seconds):
    """Counts the process's CPU time, so that a busy machine does not cut the wait short."""
    used = psutil.Process(process.pid).cpu_times
    end = sum(used()[:2]) + cpu_seconds
    wait_for(lambda: has_ended(process.pid) or sum(used()[:2]) > end)
    return has_ended(process.pid)


def start(arguments, prelude="pass"):
    code = f"{prelude}; import runpy; runpy.run_module('bench_ot', run_name='__main__')"
    return subprocess.Popen([sys.executable, "-c", code, *arguments])


@contextmanager
def cluster_of_two(folder):
    """A Dask cluster, and its workers' processes. They run in `folder`, and are not revived."""
    distributed, host = pytest.importorskip("distributed"), "127.0.0.1"
    with distributed.LocalCluster(n_workers=0, host=host, dashboard_address=f"{host}:0") as cluster:
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        flags = ["--host", host, "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        workers = [subprocess.Popen([*worker, *flags], cwd=folder) for _ in range(2)]
        try:
            wait_for(lambda: len(cluster.scheduler.workers) == 2)
            yield cluster, workers
        finally:
            for process in workers:
                process.kill()
                process.wait()
