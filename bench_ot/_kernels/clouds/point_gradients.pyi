from bench_ot._support.arrays import Floats, Indices

def add_gradients(
    metric: int,
    x: Floats,
    y: Floats,
    rows: Indices,
    columns: Indices,
    masses: Floats,
    on_x: Floats,
    on_y: Floats,
) -> None: ...
