from collections.abc import Callable

from bench_ot._kernels.core.rows import Rows
from bench_ot._support.arrays import Floats

class MultiInputKernel:
    def __init__(
        self, rows: Rows, eta: float, threads: int, check_stop: Callable[[], None]
    ) -> None: ...
    @property
    def row_tops(self) -> Floats: ...
    def apply(
        self, scalings: Floats, weights: Floats | None, power: float, check_stop: Callable[[], None]
    ) -> tuple[Floats, Floats]: ...
