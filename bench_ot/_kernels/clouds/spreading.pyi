from collections.abc import Callable, Sequence

from bench_ot._support.arrays import Floats

class Spreader:
    def __init__(
        self,
        places: Floats,
        offsets: Floats,
        sides: Sequence[int],
        reaches: Sequence[float],
        rate: float,
        thetas: Sequence[float],
        patch_side: int,
        threads: int,
    ) -> None: ...
    def spread(self, v: Floats, check_stop: Callable[[], None]) -> Floats: ...
    def gather(self, field: Floats, check_stop: Callable[[], None]) -> Floats: ...
