from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bench_ot._support.arrays import Floats, Indices

class Tiles:
    widest: int
    largest: float
    widest_range: float
    def __init__(
        self,
        starts: Indices,
        blocks: NDArray[np.intc],
        tiles: NDArray[np.float32],
        symmetrise: bool,
        check_stop: Callable[[], None],
    ) -> None: ...
    @property
    def nbytes(self) -> int: ...
    def summarise(self) -> Tiles: ...
    def arrays(self) -> tuple[Indices, NDArray[np.intc], NDArray[np.float32]]: ...
    def transposed(self, check_stop: Callable[[], None]) -> Tiles: ...
    def row_lse(
        self, v: Floats, rate: float, depth: float, threads: int, check_stop: Callable[[], None]
    ) -> Floats: ...
