"""What the gate asks of one build. As a script, it answers each line of its standard input."""

import functools
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import bench_ot as bo
from benchmarks import clock
from benchmarks.cases import CASES, HARDER, WITHOUT_PASSES, harder
from benchmarks.workloads import BATCHES, MEMORY, TIMED

SIZES = [72, 144]
IMPORTING = "import bench_ot"
SOLVE_MANY = ["small kernel", "small kernel, exact", "solve_many"]


def _least_budget(name: str) -> int:
    """A matrix of distances or a gradient reports no passes, but it keeps to `max_passes`."""
    call, too_few, enough = BATCHES[name](), 0, 1024
    call(max_passes=enough)
    while enough > too_few + 1:
        try:
            call(max_passes=(middle := (too_few + enough) // 2))
            enough = middle
        except bo.ConvergenceWarning:
            too_few = middle
    return enough


def _in_all(name: str) -> float:
    return sum(result.passes for result in TIMED[name]()())


PASSES: dict[str, Callable[[], float | None]] = {
    **{
        f"{name}, n = {size}": lambda case=case, size=size: case.run(size).passes()
        for name, case in CASES.items()
        for size in SIZES
        if case.solver not in WITHOUT_PASSES
    },
    **{name: lambda name=name: harder(name).passes() for name in HARDER},
    **{name: functools.partial(_in_all, name) for name in SOLVE_MANY},
    **{name: functools.partial(_least_budget, name) for name in BATCHES},
}


def passes(name: str) -> float | None:
    return PASSES[name]()


@functools.lru_cache(1)
def _warm(name: str) -> clock.Call:
    (call := TIMED[name]())()
    return call


def milliseconds(name: str) -> float:
    return 1e3 * clock.seconds(_warm(name), clock.without_waiting)


def _peak() -> float:
    """Not `getrusage`'s, which starts from the parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def megabytes(name: str) -> float:
    """By how much the peak grows, in a process that has done nothing else."""
    before = _peak()
    if name == IMPORTING:
        return before
    MEMORY[name]()()
    return _peak() - before


def package(name: str) -> str:
    return str(Path(bo.__file__).parents[1])


def _answer(measure: str, name: str) -> dict[str, Any]:
    try:
        return {"value": globals()[measure](name)}
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(_answer(*json.loads(line))), flush=True)
