from collections.abc import Callable

from bench_ot._kernels.core.rows import Rows
from bench_ot._support.arrays import Floats, Indices

class BatchEpoch:
    def __init__(self, rows: Rows, start: Floats, eta: float, threads: int) -> None: ...
    def constrain(self, weights: Floats) -> None: ...
    def soften(self, tilt: float, softness: float, wanted: Floats) -> None: ...
    def cap(self, fills: Floats) -> None: ...
    def restart(self, start: Floats) -> None: ...
    def run(
        self,
        snapshot: Floats,
        gradient: Floats,
        column_steps: Floats,
        steps: object,
        draws: Indices,
        scales: Floats | None,
        sample_at: int,
        check_stop: Callable[[], None],
    ) -> tuple[Floats, Floats | None]: ...
