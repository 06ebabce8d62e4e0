from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bench_ot._kernels.graphs.arcs import Arcs
from bench_ot._support.arrays import Floats, Indices, Mask

def independent(tails: Indices, heads: Indices, candidates: Indices, count: int) -> Mask: ...
def have_detours(arcs: Arcs) -> Mask: ...
def table(
    tails: NDArray[np.intc],
    heads: NDArray[np.intc],
    lengths: Floats,
    climbing: int,
    count: int,
    sources: Indices,
    targets: Indices,
    check_stop: Callable[[], object],
) -> Floats: ...
