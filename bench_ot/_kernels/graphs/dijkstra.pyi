from collections.abc import Callable

from bench_ot._kernels.graphs.arcs import Arcs
from bench_ot._support.arrays import Floats, Indices

class Search:
    def __init__(self, arcs: Arcs) -> None: ...
    def table(
        self, sources: Indices, targets: Indices, check_stop: Callable[[], object]
    ) -> Floats: ...
    def pairs(
        self, sources: Indices, targets: Indices, check_stop: Callable[[], object]
    ) -> Floats: ...

def nearest(
    arcs: Arcs, sources: Indices, starts: Floats, check_stop: Callable[[], object]
) -> tuple[Floats, Indices, Indices]: ...
