from bench_ot._support.arrays import Floats, Indices

def merge(
    a: Floats, b: Floats, roundoff_share: float, roundoff: float
) -> tuple[Indices, Indices, Floats]: ...
def potentials(
    x: Floats, y: Floats, rows: Indices, columns: Indices, power: float, start: int
) -> Floats: ...
