from enum import IntEnum

from bench_ot._kernels.core.metric import MetricCode
from bench_ot._support.arrays import Floats, Indices, Ints

def may_be_assigned(n: int, k: int) -> bool: ...
def is_small(n: int, k: int) -> bool: ...

class Ending(IntEnum):
    UNTRIED = 0
    SOLVED = 1
    DECLINED = 2
    OUT_OF_PASSES = 3
    STUCK = 4
    UNVERIFIED = 5

class Entries:
    n: int
    k: int
    def are_medium(self, n: int, k: int) -> bool: ...
    @staticmethod
    def of_matrix(matrix: Floats, is_padded: bool = False) -> Entries: ...
    @staticmethod
    def of_points(x: Floats, y: Floats, code: MetricCode, is_cloud: bool = False) -> Entries: ...
    @staticmethod
    def of_sparse(pointers: Indices, columns: Ints, values: Floats, width: int) -> Entries: ...
