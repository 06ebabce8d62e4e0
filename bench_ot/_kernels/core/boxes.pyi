from bench_ot._support.arrays import Floats

class Boxes:
    def __init__(self, points: Floats, others: Floats) -> None: ...
