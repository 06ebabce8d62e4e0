from collections.abc import Callable

from bench_ot._kernels.core.rows import Rows
from bench_ot._support.arrays import Floats

def curvatures(
    rows: Rows,
    v: Floats,
    mu: Floats,
    scaling: Floats,
    eta: float,
    depth: float,
    threads: int,
    check_stop: Callable[[], None],
) -> Floats: ...
