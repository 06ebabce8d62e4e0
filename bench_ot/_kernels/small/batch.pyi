from collections.abc import Callable
from enum import IntFlag
from typing import Any

from bench_ot._kernels.small.packed import Entries
from bench_ot._kernels.small.simd_batch import SharedKernel
from bench_ot._support.arrays import Floats, Indices

MEASURES: int

class Keep(IntFlag):
    NOTHING = 0
    POTENTIALS = 1
    PLANS = 2

class Batch:
    verdicts: Floats
    details: Floats
    starts: Indices
    def add(
        self, entries: Entries, a: Floats, b: Floats, eta: float, softness: tuple[float, float]
    ) -> None: ...
    def add_pairs(
        self,
        entries: Entries,
        sources: tuple[Indices, Indices, Floats],
        targets: tuple[Indices, Indices, Floats],
        left: Indices,
        right: Indices,
        eta: float,
        softness: tuple[float, float],
        starts: Floats | None,
        baselines: Floats | None,
    ) -> None: ...
    def run(
        self,
        tol: float,
        accuracy: Any,
        passes: float,
        keep: Keep,
        threads: int,
        poll: Callable[[], None],
        shared: SharedKernel | None = None,
    ) -> Batch: ...

class Steps:
    is_stuck: bool
    def __init__(
        self,
        entries: Entries,
        a: Floats,
        b: Floats,
        eta: float,
        softness: tuple[float, float],
        start: Floats | None,
    ) -> None: ...
    def advance(self, passes: float) -> tuple[float, float]: ...
    def potential_error(self) -> float: ...
    @property
    def potentials(self) -> Floats: ...
