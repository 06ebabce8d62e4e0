from collections.abc import Callable

from bench_ot._support.arrays import Floats, Indices

def optimum(
    x: Floats,
    a: Floats,
    y: Floats,
    b: Floats,
    power: float,
    period: float,
    check_stop: Callable[[], object],
) -> tuple[Indices, Indices, Floats, Floats]: ...

class Samples:
    def __init__(
        self,
        places: Floats,
        rows: Indices,
        order: Indices | None = None,
        weights: Floats | None = None,
        totals: Floats | None = None,
        weight_rows: Indices | None = None,
    ) -> None: ...

def distances(
    sources: Samples,
    targets: Samples,
    power: float,
    period: float,
    check_stop: Callable[[], object],
) -> Floats: ...
