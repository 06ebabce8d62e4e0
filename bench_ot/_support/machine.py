"""The cores, the memory and the processor that are available to this process."""

import contextlib
import functools
import os
import platform
import subprocess
import sys
from pathlib import Path

from bench_ot._kernels.core import simd
from bench_ot._support import cgroups
from bench_ot._support.arrays import integer

ALWAYS_FITS = 2**26  # bytes; not worth asking the system about


@functools.cache
def cores() -> int:
    """Counts the cores that this process may use, within its control groups' quotas."""
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return max(1, min([count, *cgroups.core_quotas()]))


def resolve_threads(threads: int | None) -> int:
    if threads is None:
        wanted = os.environ.get("OMP_NUM_THREADS", "")
        threads = min(cores(), int(wanted)) if wanted.isdigit() and int(wanted) else cores()
    if integer(threads, "threads") > 1024:
        raise ValueError(f"threads must be at most 1024, not {threads}")
    return int(threads) if simd.HAS_OPENMP else 1


def available_memory() -> int:
    """Returns the bytes that are left under every limit: RAM, control groups and `ulimit`."""
    import resource

    import psutil

    rooms, used = [psutil.virtual_memory().available], psutil.Process().memory_info()
    rooms += cgroups.memory_rooms(used.rss)
    for kind, taken in [
        (resource.RLIMIT_AS, used.vms),
        (resource.RLIMIT_DATA, getattr(used, "data", used.rss)),
    ]:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append(limit - taken)
    return max(min(rooms), 0)


def memory_shortfall(needed: float, what: str) -> str | None:
    """Returns a message if `needed` bytes would not fit."""
    if needed <= ALWAYS_FITS or needed <= (available := available_memory()):
        return None
    return (
        f"{what} needs {needed / 1e9:,.1f} GB of memory and {available / 1e9:.1f} GB is available"
    )


def require_memory(needed: float, what: str, advice: str) -> None:
    if shortfall := memory_shortfall(needed, what):
        raise ValueError(f"{shortfall}; {advice}")


def load() -> float | None:
    """Returns the load average over the last minute."""
    try:
        return round(os.getloadavg()[0], 2)
    except OSError:
        return None


def describe_cpu(cpuinfo: str) -> str | None:
    """Parses /proc/cpuinfo. ARM chips have no name there, and may mix several kinds of core."""
    kinds = []
    for block in cpuinfo.split("\n\n"):
        lines = (line.partition(":") for line in block.splitlines())
        facts = {key.strip(): value.strip() for key, _, value in lines}
        if "CPU part" in facts:
            numbers = ("implementer", "part", "variant", "revision")
            kinds.append("ARM " + ", ".join(f"{n} {facts.get(f'CPU {n}')}" for n in numbers))
        elif "model name" in facts:
            family, model = facts.get("cpu family"), facts.get("model")
            kinds.append(f"{facts['model name']} (family {family}, model {model})")
    return " and ".join(dict.fromkeys(kinds)) or None


@functools.cache
def cpu_name() -> str:
    name = None
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        if sys.platform == "darwin":
            command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            name = subprocess.run(
                command, capture_output=True, text=True, check=True
            ).stdout.strip()
        else:
            name = describe_cpu(Path("/proc/cpuinfo").read_text())
    return name or platform.processor() or platform.machine()
