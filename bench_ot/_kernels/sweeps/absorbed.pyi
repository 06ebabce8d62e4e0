from collections.abc import Callable

from bench_ot._kernels.core.rows import Rows
from bench_ot._support.arrays import Floats, SparseRows

class AbsorbedKernel:
    built: bool
    density: float
    def __init__(self, rows: Rows, input: int, entries: int, threads: int) -> None: ...
    def forget(self) -> None: ...
    def sweep(
        self,
        v: Floats,
        u: Floats | None,
        masses: bool,
        eta: float,
        depth: float,
        row_lse: Floats,
        log_columns: Floats,
        check_stop: Callable[[], None],
        tilt: float = 1.0,
    ) -> int: ...
    def large_entries(
        self, threshold: float, limit: int, check_stop: Callable[[], None]
    ) -> SparseRows | None: ...
