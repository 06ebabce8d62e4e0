from collections.abc import Sequence

from bench_ot._support.arrays import Floats

class Bins:
    def __init__(
        self, points: Floats, corner: Floats, spacing: float, sides: Sequence[int]
    ) -> None: ...
    def fill(self, values: Floats, threads: int) -> Floats: ...
    def read(self, nodes: Floats, threads: int) -> Floats: ...
