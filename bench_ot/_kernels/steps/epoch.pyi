from collections.abc import Callable

from bench_ot._kernels.core.rows import Rows
from bench_ot._support.arrays import Floats, Indices

class Epoch:
    def __init__(self, rows: Rows, weights: Floats | None, start: Floats, eta: float) -> None: ...
    def restart(self, start: Floats) -> None: ...
    def run(
        self,
        snapshot: Floats,
        snapshot_lse: Floats,
        gradient: Floats,
        column_steps: Floats,
        coefficients: tuple[float, float, float],
        draws: Indices,
        sample_at: int,
        check_stop: Callable[[], None],
    ) -> tuple[Floats, Floats | None]: ...
