from collections.abc import Callable

from bench_ot._kernels.core.rows import Rows
from bench_ot._support.arrays import Floats, SparseRows

class AbsorbedKernel:
    built: bool
    is_single: bool
    density: float
    depth: float
    most_depth: float
    movement: float
    def __init__(
        self, rows: Rows, input: int, entries: int, threads: int, is_single: bool = False
    ) -> None: ...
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
