from collections.abc import Callable

from bench_ot._support.arrays import Floats, Indices

def sort(values: Floats) -> tuple[Floats, Indices] | tuple[None, None]: ...
def sort_runs(
    values: Floats, bounds: Indices, check_stop: Callable[[], object]
) -> tuple[Floats, Indices]: ...
