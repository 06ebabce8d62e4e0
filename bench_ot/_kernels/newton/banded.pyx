"""Cholesky for a symmetric band matrix.

LAPACK has this, but importing SciPy to reach it takes longer than most solves.
Row j of a band holds the matrix's column j, from the diagonal down.
"""

from libc.math cimport sqrt

from bench_ot._kernels.core.simd cimport active


def factorise(double[:, ::1] band):
    """Overwrites the band with its lower factor. False if it is not positive definite."""
    cdef Py_ssize_t j, d, reach, size = band.shape[0]
    cdef double* column
    for j in range(size):
        column = &band[j, 0]
        if not column[0] > 0.0:
            return False
        reach = min(band.shape[1], size - j)
        active().combine(1.0 / sqrt(column[0]), column, 0.0, column, column, reach)
        for d in range(1, reach):
            active().combine(1.0, &band[j + d, 0], -column[d], column + d, &band[j + d, 0],
                             reach - d)
    return True


def solve(const double[:, ::1] factor, double[:, ::1] sides):
    """Overwrites each row of `sides` with its solution."""
    cdef Py_ssize_t a, j, below, size = factor.shape[0], height = factor.shape[1]
    cdef double* x
    for j in range(size):
        below = min(height, size - j) - 1
        for a in range(sides.shape[0]):
            x = &sides[a, j]
            x[0] /= factor[j, 0]
            active().combine(1.0, x + 1, -x[0], &factor[j, 0] + 1, x + 1, below)
    for j in range(size - 1, -1, -1):
        below = min(height, size - j) - 1
        for a in range(sides.shape[0]):
            x = &sides[a, j]
            x[0] = (x[0] - active().dot(x + 1, &factor[j, 0] + 1, below)) / factor[j, 0]
