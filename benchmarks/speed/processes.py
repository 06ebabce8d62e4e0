"""Measures each row in a new process, which has its table's cores and no more."""

import importlib.metadata
import multiprocessing
import os
import platform
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import bench_ot as bo
from bench_ot._bench.families.dotmark import DotmarkMissing
from bench_ot._kernels.core import simd
from bench_ot._support import machine
from benchmarks.speed import runner
from benchmarks.speed.rows import Row, Unavailable
from benchmarks.speed.tables import TABLES

PACKAGES = [
    "numpy",
    "scipy",
    "highspy",
    "POT",
    "ott-jax",
    "jax",
    "regot",
    "geomloss",
    "mdot-tnt",
    "torch",
]
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def _machine() -> str:
    found = {each.name: each.version for each in importlib.metadata.distributions()}
    versions = ", ".join(f"{name} {found[name]}" for name in PACKAGES if name in found)
    return (
        f"{machine.cpu_name()}, {machine.cores()} cores, vector path `{simd.current_path()}`. "
        f"bench_ot {bo.__version__}, Python {platform.python_version()}, {versions}."
    )


def _row(table: str, label: str) -> Row:
    return next(row for row in TABLES[table].rows if row.label == label)


def _timed(table: str, label: str, cases: Sequence[str]) -> dict[str, runner.Timed]:
    if sys.platform == "linux":  # JAX sizes its thread pool by the cores that it may run on
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: TABLES[table].cores])
    warnings.simplefilter("error", bo.ConvergenceWarning)  # a miss of ours is never a time
    try:
        return {name: runner.timed(_row(table, label), name) for name in cases}
    except (DotmarkMissing, ModuleNotFoundError) as absent:
        raise Unavailable(str(absent)) from None


def measure(table: str, label: str) -> dict[str, Any]:
    """Where memory is shown, each case has a process of its own."""
    row, timed = _row(table, label), {}
    for cases in [[x] for x in row.cases] if TABLES[table].shows_memory else [list(row.cases)]:
        context = multiprocessing.get_context("spawn")
        with mock.patch.dict(os.environ, ONE_THREAD), ProcessPoolExecutor(1, context) as pool:
            timed |= pool.submit(_timed, table, label, cases).result()
    return {"machine": _machine(), "lines": runner.summary(row, timed)}
