from collections.abc import Callable

from bench_ot._support.arrays import Floats, Indices

class Merge:
    def __init__(
        self, bounds: Indices, x: Floats, masses: Floats, weights: Floats, y: Floats, power: float
    ) -> None: ...
    def barycenter(self, check_stop: Callable[[], object]) -> Floats: ...
    def potentials(self, start: int) -> Floats: ...
