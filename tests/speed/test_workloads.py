"""pytest-benchmark on the workloads. It also runs on the base's build, so it needs no conftest."""

import numpy as np
import pytest

import bench_ot as bo
from benchmarks.clock import Seconds
from benchmarks.workloads import BATCHES, CALLS, KERNELS, TIMED

QUICK = [next(iter(group)) for group in (KERNELS, BATCHES, CALLS)]
NAMES = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in TIMED]


def work_of(answer):
    if isinstance(answer, list):
        return [work_of(each) for each in answer]
    if isinstance(answer, bo.Result):
        return answer.passes
    if isinstance(answer, Seconds):
        return answer > 0
    return answer if isinstance(answer, np.ndarray) else repr(answer)


@pytest.mark.parametrize("name", NAMES)
def test_each_call_does_the_same_work(benchmark, name):
    try:
        call = TIMED[name]()
    except NotImplementedError as absent:
        pytest.skip(str(absent))
    first = call()
    np.testing.assert_equal(work_of(benchmark.pedantic(call, rounds=5)), work_of(first))
