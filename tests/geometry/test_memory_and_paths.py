import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._geometry.clouds import cloud
from bench_ot._kernels.core import algebra, simd
from bench_ot._kernels.newton import banded
from tests.processes import PATIENCE


def peak_bytes(problem, solver):
    tracemalloc.start()
    try:
        with pytest.warns(bo.ConvergenceWarning):
            result = bo.solve(problem, solver, tol=0, max_passes=7)
        assert result.status == "max_passes"
        assert np.isfinite([result.gap, result.transport_cost]).all()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "solver", ["pdasgd-bc", "pdasgd-bc:output=averaged", "ibp", "apgd-bc", "sgd-bc", "auto"]
)
def test_a_grid_never_holds_n_by_k(solver):
    assert peak_bytes(bo.make_problem("shapes", size=64), solver) < 4096**2  # a byte an entry


def test_a_large_cloud_keeps_to_its_allowance(monkeypatch):
    monkeypatch.setattr(cloud, "STORED_ENTRIES", 100_000)
    assert peak_bytes(bo.make_problem("clouds", size=3000), "auto") < 3000**2


def test_exp_and_log_are_good_to_a_few_ulp(vector_path):
    x = np.r_[0, -np.random.default_rng(0).uniform(0, 700, 10_001), -np.inf, -800][None]
    values = algebra.exp_rows(x, -705)[0]
    np.testing.assert_allclose(values[:, :-1], np.exp(x[:, :-1]), rtol=1e-15)
    assert values[0, -1] == 0
    algebra.log_in_place(values)
    np.testing.assert_allclose(values[:, :-1], x[:, :-1], rtol=1e-15, atol=1e-15)


def test_banded_cholesky_matches_numpy(vector_path):
    rng = np.random.default_rng(0)
    lower = np.tril(np.triu(rng.normal(size=(40, 40)), -12)) + 6 * np.eye(40)
    matrix, sides = lower @ lower.T, rng.normal(size=(3, 40))
    band = np.array([np.pad(np.diag(matrix, -d), (0, d)) for d in range(13)]).T.copy()
    expected = np.linalg.solve(matrix, sides.T).T
    assert not banded.factorise(-band)
    assert banded.factorise(band)
    banded.solve(band, sides)
    np.testing.assert_allclose(sides, expected, atol=1e-12)


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=PATIENCE
    )


@pytest.mark.parametrize("path", simd.available_paths())
def test_a_vector_path_can_be_forced(path):
    listing = python("from bench_ot.cli import main; main(['list'])", BENCH_OT_VECTOR_PATH=path)
    assert f"vector path: {path}" in listing.stdout


def test_an_impossible_vector_path_is_named():
    assert "no vector path 'sse9'" in python("import bench_ot", BENCH_OT_VECTOR_PATH="sse9").stderr


def test_a_forked_child_can_solve_after_its_parent_used_threads():
    code = (
        "import os, bench_ot as bo\n"
        "solve = lambda: bo.solve(bo.make_problem('shapes', size=96), threads=2).converged\n"
        "solve()\n"
        "if os.fork() == 0: print(solve(), flush=True); os._exit(0)\n"
        "os.wait()"
    )
    assert python(code).stdout == "True\n"


@pytest.mark.skipif(not simd.HAS_OPENMP or sys.platform != "linux", reason="needs GNU OpenMP")
@pytest.mark.parametrize(("parent_has_pool", "new_threads"), [(True, False), (False, True)])
def test_a_child_that_imports_us_late_uses_threads_only_if_it_can(parent_has_pool, new_threads):
    code = f"""
import ctypes, os, signal
if {parent_has_pool}:
    nothing = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: None)
    ctypes.CDLL("libgomp.so.1").GOMP_parallel(nothing, None, 2, 0)
if os.fork() == 0:
    signal.alarm(60)
    import bench_ot as bo
    problem, before = bo.make_problem("random-costs", size=700), os.listdir("/proc/self/task")
    converged = bo.solve(problem, threads=2).converged
    print(converged, len(os.listdir("/proc/self/task")) > len(before), flush=True)
    os._exit(0)
os.wait()
"""
    assert python(code, OPENBLAS_NUM_THREADS="1").stdout == f"True {new_threads}\n"
