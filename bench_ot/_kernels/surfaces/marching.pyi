from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bench_ot._support.arrays import Floats, Indices

class Corners:
    def __init__(self, vertices: Floats, faces: Indices) -> None: ...

class Table:
    def __init__(self, columns: Indices, expected: int) -> None: ...
    def finished(self) -> tuple[Indices, NDArray[np.intc], NDArray[np.float32]]: ...

class Front:
    def __init__(self, mesh: Corners) -> None: ...
    def rows(self, sources: Indices, check_stop: Callable[[], None]) -> Floats: ...
    def sample(self, spacing: float, check_stop: Callable[[], None]) -> Indices: ...
    def balls(
        self, sources: Indices, radius: float, check_stop: Callable[[], None]
    ) -> tuple[Indices, NDArray[np.intc], Floats]: ...
    def fill(
        self,
        sources: Indices,
        radius: float,
        unit: float,
        tables: list[Table],
        check_stop: Callable[[], None],
    ) -> None: ...
