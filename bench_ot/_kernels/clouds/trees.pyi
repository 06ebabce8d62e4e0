from collections.abc import Callable

from bench_ot._support.arrays import Floats, Indices

def tree_order(points: Floats, check_stop: Callable[[], None]) -> Indices: ...

class Extremes:
    def __init__(
        self, x: Floats, y: Floats, metric: int, check_stop: Callable[[], None]
    ) -> None: ...
    def find(self, largest: bool) -> float: ...
