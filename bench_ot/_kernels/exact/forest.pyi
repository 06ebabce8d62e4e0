from bench_ot._support.arrays import Floats, Indices

def without_cycles(
    tails: Indices, heads: Indices, flows: Floats, count: int
) -> tuple[Indices, Indices, Floats]: ...
def rebalanced(
    rows: Indices, columns: Indices, masses: Floats, totals: Floats, lacking: Floats, share: float
) -> Floats: ...
def most_flow(
    tails: Indices, heads: Indices, masses: Floats, roundoff_share: float, roundoff: float
) -> tuple[Floats, Floats]: ...
def paths(
    tails: Indices, heads: Indices, flows: Floats, supplies: Floats
) -> tuple[Indices, Indices, Floats]: ...
