from bench_ot._support.arrays import Floats, Indices, Ints

def softmax(
    pointers: Indices,
    columns: Ints,
    costs: Floats,
    v: Floats,
    eta: float,
    shares: Floats,
    threads: int,
) -> Floats: ...
