from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bench_ot._support.arrays import Floats, Indices

class Cholesky:
    flops: float
    entries: int
    def __init__(
        self,
        pointers: Indices,
        ends: NDArray[np.intc],
        places: Floats,
        leaf: int,
        check_stop: Callable[[], object],
    ) -> None: ...
    def factorise(self, d: Floats, share: float) -> bool: ...
    def solve(self, side: Floats) -> Floats: ...
