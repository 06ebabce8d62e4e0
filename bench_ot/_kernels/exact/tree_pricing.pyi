from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bench_ot._kernels.core.metric import MetricCode
from bench_ot._support.arrays import Floats

class TreePricing:
    def __init__(self, y: Floats, code: MetricCode) -> None: ...
    def cheapest(
        self, x: Floats, g: Floats, count: int, threads: int, check_stop: Callable[[], None]
    ) -> tuple[Floats, NDArray[np.intc]]: ...
