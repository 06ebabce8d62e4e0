from collections.abc import Sequence

from bench_ot._support.arrays import Floats

class StepBound:
    def __init__(self, usual: float, deepest: float, sides: Sequence[int]) -> None: ...
    def __call__(self, log_masses: Floats) -> float: ...
