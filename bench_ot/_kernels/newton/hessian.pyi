from collections.abc import Callable

from bench_ot._support.arrays import Floats, SparseRows

class Hessian:
    entries_visited: float
    def __init__(
        self, plan: SparseRows, masses: Floats, diagonal: Floats, weights: Floats | None
    ) -> None: ...
    def solve(
        self, right_side: Floats, tolerance: float, limit: int, check_stop: Callable[[], None]
    ) -> tuple[Floats, int]: ...
