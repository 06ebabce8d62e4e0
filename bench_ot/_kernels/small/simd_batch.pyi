from collections.abc import Sequence

from bench_ot._support.arrays import Floats

class SharedKernel:
    def __init__(self, costs: Sequence[Floats], eta: float, scale: float) -> None: ...
