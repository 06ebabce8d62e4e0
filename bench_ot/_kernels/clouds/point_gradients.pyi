from bench_ot._kernels.core.metric import MetricCode
from bench_ot._support.arrays import Floats, Indices

def add_gradients(
    code: MetricCode,
    x: Floats,
    y: Floats,
    rows: Indices,
    columns: Indices,
    masses: Floats,
    on_x: Floats,
    on_y: Floats,
) -> None: ...
