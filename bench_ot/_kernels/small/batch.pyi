from collections.abc import Callable
from enum import IntFlag

from bench_ot._engine.accuracy import Accuracy
from bench_ot._geometry.line import Circle, Line
from bench_ot._kernels.small.packed import Ending, Entries
from bench_ot._kernels.small.simd_batch import SharedKernel
from bench_ot._support.arrays import Floats, Indices

class Keep(IntFlag):
    NOTHING = 0
    POTENTIALS = 1
    PLANS = 2
    ROW_GRADIENTS = 3
    GRADIENTS = 4

class Policy:
    def __init__(self, **thresholds: float) -> None: ...

class Batch:
    def __init__(self, policy: Policy | None = None) -> None: ...
    def __len__(self) -> int: ...
    def add(
        self,
        entries: Entries,
        a: Floats,
        b: Floats,
        eta: float,
        softness: tuple[float, float],
        start: Floats | None = None,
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
    def add_on_a_line(self, curve: Line | Circle, a: Floats, b: Floats) -> None: ...
    def add_pairs_on_a_line(
        self,
        curve: Line | Circle,
        sources: tuple[Indices, Floats, Floats, Indices],
        targets: tuple[Indices, Floats, Floats, Indices],
        left: Indices,
        right: Indices,
    ) -> None: ...
    def allot(self, keep: Keep) -> tuple[Floats, Floats, Indices]: ...
    def endings(self) -> list[Ending]: ...
    def run(
        self,
        tol: float,
        accuracy: Accuracy | None,
        passes: float,
        threads: int,
        poll: Callable[[], None],
        shared: SharedKernel | None,
        memory: float,
    ) -> None: ...

class Stepper:
    is_stuck: bool
    def __init__(self, batch: Batch, passes: float = 0.0, memory: float = 0.0) -> None: ...
    def advance(self, passes: float) -> tuple[float, float]: ...
    def potential_error(self) -> float: ...
    @property
    def potentials(self) -> Floats: ...
