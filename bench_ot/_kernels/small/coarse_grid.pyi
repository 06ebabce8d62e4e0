from collections.abc import Sequence

from bench_ot._support.arrays import Floats, Indices

class CoarseGrid:
    def __init__(
        self,
        hats: Sequence[Floats],
        stencils: Sequence[Sequence[Floats]],
        layout: tuple[Indices, Indices, int],
        mass_term: float,
    ) -> None: ...
