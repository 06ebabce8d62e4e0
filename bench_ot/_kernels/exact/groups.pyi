from bench_ot._support.arrays import Floats, Indices

def shared_out(
    groups: Indices, flows: Floats, starts: Indices, masses: Floats, roundoff_share: float
) -> tuple[Indices, Indices, Floats]: ...
