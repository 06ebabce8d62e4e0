"""GMRES without restarts, within the run's memory budget."""

from collections.abc import Callable

import numpy as np

from bench_ot._support import memory
from bench_ot._support.arrays import Floats


def one_cycle(
    product: Callable[[Floats], Floats], right_side: Floats, products: int, rtol: float, atol: float
) -> tuple[Floats, bool]:
    """Returns the solution, and whether it misses the tolerance.

    Each product keeps a vector, so there are fewer than `products` if memory is short.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    shape, size = right_side.shape, right_side.size
    matrix = LinearOperator(
        (size, size), lambda x: product(x.reshape(shape)).ravel(), dtype=np.float64
    )
    most = max(int(memory.room(8 * size * products) / (8 * size)), 10)
    x, missed = gmres(matrix, right_side.ravel(), rtol=rtol, atol=atol, restart=most, maxiter=1)
    return x.reshape(shape), bool(missed)
