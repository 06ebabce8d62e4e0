from collections.abc import Callable, Sequence

from bench_ot._support.arrays import Floats

class Convolution:
    def __init__(
        self, shape: Sequence[int], rates: Sequence[float], metric: int, threads: int
    ) -> None: ...
    def __call__(self, x: Floats, check_stop: Callable[[], None]) -> Floats: ...
    def sweep(
        self,
        v: Floats,
        masses: Floats,
        log_masses: Floats,
        tilt: float,
        check_stop: Callable[[], None],
    ) -> tuple[Floats, Floats]: ...
