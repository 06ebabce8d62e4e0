from bench_ot._kernels.core.rows import Rows
from bench_ot._support.arrays import Floats, Indices

class SampledSteps:
    def __init__(self, rows: Rows, eta: float) -> None: ...
    def descend(
        self,
        local: Floats,
        lagged: Floats,
        offset: Floats,
        weights: Floats,
        common: Floats | None,
        draws: Indices,
        steps: Floats,
        lags: Floats,
    ) -> None: ...
    def sag(
        self,
        v: Floats,
        table: Floats,
        total: Floats,
        alpha: Floats,
        beta: Floats,
        draws: Indices,
        step: float,
    ) -> None: ...
    def mirror(
        self,
        state: Floats,
        snapshot: Floats,
        gradient: Floats,
        draws: Indices,
        tau: float,
        step: float,
    ) -> None: ...
