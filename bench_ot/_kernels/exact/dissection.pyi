from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bench_ot._support.arrays import Floats, Indices

class Dissection:
    order: NDArray[np.intc]
    starts: list[int]
    parents: list[int]
    def __init__(
        self,
        pointers: Indices,
        members: NDArray[np.intc],
        places: Floats,
        leaf: int,
        check_stop: Callable[[], object],
    ) -> None: ...
