from collections.abc import Callable

from bench_ot._kernels.core.rows import Rows
from bench_ot._support.arrays import Floats

class RowMeans:
    row_lse: Floats
    means: Floats
    def __init__(
        self, rows: Rows, input: int, v: Floats, eta: float, values: Floats | None, threads: int
    ) -> None: ...
    def run(self, check_stop: Callable[[], None]) -> RowMeans: ...
