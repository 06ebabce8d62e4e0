"""What the measuring scripts share: stopwatches, and tables written into docs/."""

import importlib
import math
import multiprocessing
import os
import re
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bench_ot._support import host

DOCS = Path(__file__).parents[2] / "docs"


def best_seconds(call: Callable[[], object], repeats: int = 5, budget: float = 2.0) -> float:
    """The fastest of a few calls: on a shared machine, noise only ever adds time."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)


def best_in_turns(calls: Mapping[str, Callable[[], object]], turns: int = 9) -> dict[str, float]:
    """The same for calls that take turns, so that all see the machine at the same speeds."""
    times = [[best_seconds(call, 1) for call in calls.values()] for _ in range(turns)]
    return dict(zip(calls, map(min, zip(*times, strict=True)), strict=True))


@contextmanager
def on_one_core() -> Iterator[None]:
    """For a process of its own, since JAX sizes its thread pool by the cores that it may run on."""
    if sys.platform == "linux":
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    importlib.import_module("ot")  # so that SciPy's BLAS is limited too
    importlib.import_module("torch").set_num_threads(1)
    with host.blas_threads(1):
        yield


def _with_peak(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    answer, unit = call(*arguments), 1 if sys.platform == "darwin" else 1024
    return answer, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def in_own_process(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The call's answer, and that process's peak resident memory in bytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_peak, call, *arguments).result()


def thread_gains(seconds_on: Callable[[int], float], turns: int) -> str:
    """Of two threads in one solve; and of two solves at once, which is all that the cores give."""
    in_one, apart = [], []
    with ThreadPoolExecutor(2) as pool:
        for _ in range(turns):
            one, two = seconds_on(1), seconds_on(2)
            in_one.append(one / two)
            apart.append(sum(one / seconds for seconds in pool.map(seconds_on, [1, 1])))
    return f"{statistics.median(in_one):.2f} of {statistics.median(apart):.2f}"


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs))


def figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, section: str, text: str) -> None:
    """Replaces what stands between <!-- section --> and <!-- end --> on a page of the manual."""
    print(f"\n{text}\n", flush=True)
    path = DOCS / page
    marked = re.compile(rf"(<!-- {section} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, count = marked.subn(lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text())
    if count != 1:
        raise ValueError(f"{path} should have one place marked {section!r}, and has {count}")
    path.write_text(updated)
