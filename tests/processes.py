"""For tests that start, watch and kill processes."""

import subprocess
import sys
import time
from contextlib import contextmanager

import psutil
import pytest


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def start(arguments):
    return subprocess.Popen([sys.executable, "-m", "bench_ot", *arguments])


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
