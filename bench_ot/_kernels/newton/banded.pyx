"""Cholesky for a symmetric band matrix.

LAPACK has this, but importing SciPy to reach it takes longer than most solves.
Row j of a band holds the matrix's column j, from the diagonal down.
"""

from libc.math cimport sqrt

from bench_ot._kernels.core.simd cimport active


cdef bint factorise_band(double* band, Py_ssize_t size, Py_ssize_t height) noexcept nogil:
    cdef Py_ssize_t j, d, reach
    cdef double* column
    for j in range(size):
        column = band + j * height
        if not column[0] > 0.0:
            return False
        reach = min(height, size - j)
        active().combine(1.0 / sqrt(column[0]), column, 0.0, column, column, reach)
        for d in range(1, reach):
            active().combine(1.0, column + d * height, -column[d], column + d, column + d * height,
                             reach - d)
    return True


cdef void solve_band(const double* factor, Py_ssize_t size, Py_ssize_t height, double* sides,
                     Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t a, j, below
    cdef const double* column
    cdef double* x
    for j in range(size):
        column, below = factor + j * height, min(height, size - j) - 1
        for a in range(count):
            x = sides + a * size + j
            x[0] /= column[0]
            active().combine(1.0, x + 1, -x[0], column + 1, x + 1, below)
    for j in range(size - 1, -1, -1):
        column, below = factor + j * height, min(height, size - j) - 1
        for a in range(count):
            x = sides + a * size + j
            x[0] = (x[0] - active().dot(x + 1, column + 1, below)) / column[0]


def factorise(double[:, ::1] band):
    """Overwrites the band with its lower factor. False if it is not positive definite."""
    return factorise_band(&band[0, 0], band.shape[0], band.shape[1])


def solve(const double[:, ::1] factor, double[:, ::1] sides):
    """Overwrites each row of `sides` with its solution."""
    solve_band(&factor[0, 0], factor.shape[0], factor.shape[1], &sides[0, 0], sides.shape[0])
