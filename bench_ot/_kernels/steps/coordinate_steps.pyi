from bench_ot._kernels.core.rows import Rows
from bench_ot._support.arrays import Floats, Indices

class CoordinateSteps:
    split: int
    size: int
    def __init__(self, rows: Rows, columns: Rows, wanted: Floats, eta: float) -> None: ...
    def scores(self, sums: Floats, power: float) -> Floats: ...
    def rescale(
        self,
        x: Floats,
        sums: Floats,
        scores: Floats,
        steps: int,
        uniforms: Floats | None,
        power: float,
    ) -> tuple[int, int]: ...
    def descend(
        self, x: Floats, z: Floats, draws: Indices, theta: float, smoothness: float
    ) -> float: ...
