from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bench_ot._kernels.small.bottlenecks import StepBound
from bench_ot._kernels.small.coarse_grid import CoarseGrid
from bench_ot._kernels.small.gibbs_sums import GibbsSums
from bench_ot._support.arrays import Floats

class Barycenters:
    barycenters: Floats
    passes: Floats
    row_lse: Floats
    row_means: Floats
    z: Floats
    y: Floats
    def __init__(
        self, mu: Floats, weights: Floats, v: Floats, max_passes: float, threads: int
    ) -> None: ...
    def solve(
        self,
        kernel: GibbsSums,
        coarse: CoarseGrid | None,
        tol: float,
        factor: float,
        check_stop: Callable[[], None],
    ) -> NDArray[np.bool_]: ...
    def differentiate(
        self,
        kernel: GibbsSums,
        coarse: CoarseGrid | None,
        bound: StepBound,
        p: Floats,
        check_stop: Callable[[], None],
    ) -> NDArray[np.bool_]: ...
