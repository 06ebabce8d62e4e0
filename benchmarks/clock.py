"""The stopwatch of the gate and of the speed tables. As a script, it times importing a module."""

import importlib
import sys
import time
from collections.abc import Callable
from pathlib import Path

Call = Callable[[], object]
SCHEDULER = Path("/proc/thread-self/schedstat")


class Seconds(float):
    """What a call returns if it has timed itself, as one must that works in another process."""


def without_waiting() -> float:
    """Wall time, less this thread's waits for a free core. Unlike CPU time, it counts sleep."""
    waited = int(SCHEDULER.read_text().split()[1]) if sys.platform == "linux" else 0
    return time.perf_counter() - 1e-9 * waited


def seconds(call: Call, clock: Callable[[], float] = time.perf_counter) -> float:
    started, answer = clock(), call()
    return answer if isinstance(answer, Seconds) else clock() - started


if __name__ == "__main__":
    print(seconds(lambda: importlib.import_module(sys.argv[1]), without_waiting))
