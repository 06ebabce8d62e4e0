"""Fills padded cost matrices: from a user's array, or from a cost that stores none."""

from libc.math cimport INFINITY

from bench_ot._kernels.core.rows cimport MATRICES, Rows
from bench_ot._kernels.core.simd cimport active


def copy_padded(const double[:, :] given, double[:, ::1] out):
    """Returns the least, the largest and the largest finite entry. NaN counts as -inf.

    The rows of `given` are contiguous. It may be the first columns of `out`.
    """
    cdef double[3] extremes = [INFINITY, -INFINITY, -INFINITY]
    cdef Py_ssize_t i, j
    with nogil:
        for i in range(given.shape[0]):
            active().copy_extremes(&given[i, 0], &out[i, 0], given.shape[1], extremes)
            for j in range(given.shape[1], out.shape[1]):
                out[i, j] = INFINITY
    return extremes[0], extremes[1], extremes[2]


def is_stored(Rows rows):
    return rows.metric == MATRICES


def compute_rows(Rows rows, Py_ssize_t start, Py_ssize_t stop, double[:, ::1] matrix):
    """Writes some rows of a cost that is not stored to their places in the matrix."""
    with nogil:
        rows.group(0, start, stop, &matrix[start, 0])
