from collections.abc import Callable

from bench_ot._kernels.surfaces.tiles import Tiles
from bench_ot._support.arrays import Floats

WIDEST_RANGE: float

class ScaledTiles:
    widest: int
    def __init__(self, tiles: Tiles, rate: float, check_stop: Callable[[], None]) -> None: ...
    @property
    def nbytes(self) -> int: ...
    def row_lse(
        self, v: Floats, nudge: float, depth: float, threads: int, check_stop: Callable[[], None]
    ) -> Floats: ...
