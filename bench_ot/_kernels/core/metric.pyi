from bench_ot._support.arrays import Floats

class MetricCode:
    norm: int
    def __init__(self, norm: int, exponent: float = 1.0, periods: Floats | None = None) -> None: ...
