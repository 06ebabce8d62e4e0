"""What this machine can give: cores, memory, and a BLAS that does not fight our threads."""

import functools
import os
import platform
import sys
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from bench_ot._kernels import simd
from bench_ot._support.arrays import integer

ALWAYS_FITS = 2**26  # bytes; not worth asking the system about


def _cgroup_numbers(name: str) -> list[int]:
    try:
        return [int(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    except (OSError, ValueError):  # no such limit, or "max"
        return []


@functools.cache
def cores() -> int:
    """The cores that this process may use, container quotas included."""
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    quota = _cgroup_numbers("cpu.max")
    return max(1, min(count, quota[0] // quota[1])) if len(quota) == 2 else count


def resolve_threads(threads: int | None) -> int:
    if threads is None:
        wanted = os.environ.get("OMP_NUM_THREADS", "")
        threads = min(cores(), int(wanted)) if wanted.isdigit() and int(wanted) else cores()
    if integer(threads, "threads") > 1024:
        raise ValueError(f"threads must be at most 1024, not {threads}")
    return int(threads) if simd.HAS_OPENMP else 1


def available_memory() -> int:
    import psutil

    available = psutil.virtual_memory().available
    for limit in _cgroup_numbers("memory.max"):
        available = min(available, limit - psutil.Process().memory_info().rss)
    return available


def memory_shortfall(needed: float, what: str) -> str | None:
    """Says so if `needed` bytes would not fit."""
    if needed <= ALWAYS_FITS or needed <= (available := available_memory()):
        return None
    return (
        f"{what} needs {needed / 1e9:,.1f} GB of memory and {available / 1e9:.1f} GB is available"
    )


def require_memory(needed: float, what: str, advice: str) -> None:
    if shortfall := memory_shortfall(needed, what):
        raise ValueError(f"{shortfall}; {advice}")


@functools.lru_cache(maxsize=1)
def _thread_pools(loaded_modules: int) -> Any:
    # The search is slow, and only an import can bring another library in.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def blas_threads(threads: int) -> AbstractContextManager[Any]:
    return _thread_pools(len(sys.modules)).limit(limits=threads)


@functools.cache
def cpu_name() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
    except OSError:
        lines = []
    facts = {
        key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)
    }
    if "model name" not in facts:
        return platform.processor() or platform.machine()
    return f"{facts['model name']} (family {facts.get('cpu family')}, model {facts.get('model')})"
