from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bench_ot._kernels.core.rows import Rows
from bench_ot._support.arrays import Floats, Indices

class Pricing:
    minima: Floats
    def __init__(self, rows: Rows, input: int, g: Floats, count: int, threads: int) -> None: ...
    def run(self, check_stop: Callable[[], None]) -> Pricing: ...
    def shortlists(self) -> NDArray[np.intc]: ...
    def pairs(self) -> tuple[Indices, Indices, Floats]: ...
