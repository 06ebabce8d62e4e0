from bench_ot._support.arrays import Indices

class ApproximateCholesky:
    def __init__(self, degrees: Indices) -> None: ...
