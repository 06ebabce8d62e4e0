from typing import Any

from bench_ot._kernels.core.metric import MetricCode

class CellPoints:
    def __init__(self, code: MetricCode, rows: Any, columns: Any, for_floats: bool) -> None: ...
