from collections.abc import Sequence

from bench_ot._support.arrays import Floats

class GibbsSums: ...

class GridSums(GibbsSums):
    def __init__(self, shape: Sequence[int], rates: Sequence[float], metric: int) -> None: ...

class MatrixSums(GibbsSums):
    def __init__(self, exponents: Floats) -> None: ...
