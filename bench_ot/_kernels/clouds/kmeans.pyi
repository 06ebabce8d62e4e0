from collections.abc import Callable

from bench_ot._support.arrays import Floats, Indices

def seeds(points: Floats, uniforms: Floats, check_stop: Callable[[], None]) -> Floats: ...
def assign(
    points: Floats, centres: Floats, check_stop: Callable[[], None]
) -> tuple[Indices, Floats]: ...
