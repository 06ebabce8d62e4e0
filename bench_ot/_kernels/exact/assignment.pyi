from enum import IntEnum

from bench_ot._kernels.core.rows import Rows
from bench_ot._support.arrays import Floats, Indices

class Stage(IntEnum):
    BIDDING = 0
    AUGMENTING = 1
    MATCHED = 2
    ABANDONED = 3

class Margin(IntEnum):
    OVERSHOOT = 3

class Assignment:
    def __init__(self, rows: Rows, start: Floats | None = None) -> None: ...
    @property
    def stage(self) -> int: ...
    @property
    def passes(self) -> float: ...
    def advance(self, entries: float) -> None: ...
    def solution(self) -> tuple[Floats, Indices, Indices, Floats]: ...
    def excess(self) -> float: ...
