class RowOperations:
    m: int
    n: int
    k: int
