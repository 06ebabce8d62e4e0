from collections.abc import Callable

from bench_ot._kernels.core.rows import Rows
from bench_ot._support.arrays import Floats

def curvatures(
    rows: Rows,
    v: Floats,
    mu: Floats,
    metric: Floats,
    eta: float,
    depth: float,
    threads: int,
    poll: Callable[[], None],
) -> Floats: ...
