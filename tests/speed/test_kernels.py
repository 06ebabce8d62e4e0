"""pytest-benchmark on the kernels. Times are recorded, never asserted."""

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._solvers import registry
from benchmarks.kernels import KERNELS
from benchmarks.scripts.kernel_speed import new_task


@pytest.mark.parametrize("kernel", [name for name in KERNELS if "eta=0," not in KERNELS[name][0]])
def test_one_step(benchmark, vector_path, kernel):
    family, solver, _ = KERNELS[kernel]
    task = new_task(bo.make_problem(family))
    run = registry.resolve(solver).start(task, np.random.default_rng(0))
    first = task.sweep(next(run).potentials / task.eta)
    last = benchmark.pedantic(next, (run,), rounds=5, warmup_rounds=1)
    assert task.sweep(last.potentials / task.eta).dual > first.dual
