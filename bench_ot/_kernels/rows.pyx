"""Rows of a cost: read from stored matrices, or computed from points when asked for."""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy

from bench_ot._kernels.simd cimport BLOCK, SparseRow, active

from bench_ot._kernels.simd import METRICS, aligned, padded


cdef class Rows:
    @staticmethod
    def of_matrices(stack, Py_ssize_t width):
        """From a (matrices, rows, padded) array whose padding is +inf."""
        cdef Rows rows = Rows()
        rows.stack = stack
        rows.matrices, rows.count, rows.padded = stack.shape
        rows.width = width
        rows.effort = rows.padded
        rows.metric = -1
        return rows

    @staticmethod
    def of_points(x, y, metric):
        """From two stacks of clouds, each with one cloud or with one for each input."""
        cdef Rows rows = Rows()
        rows.matrices = max(len(x), len(y))
        rows.count, dimension = x.shape[1:]
        rows.width = y.shape[1]
        rows.padded = padded(rows.width)
        rows.effort = rows.padded * (1 + dimension // 8)
        rows.metric = METRICS[metric]
        rows.points = np.ascontiguousarray(x)
        # Points at infinity give the padding its infinite cost.
        spread = np.full((len(y), rows.padded, dimension), np.inf)
        spread[:, :rows.width] = y
        others = aligned(len(y), spread[0].size)
        others[:] = spread.reshape(-1, BLOCK, dimension).transpose(0, 2, 1).reshape(len(y), -1)
        rows.others = others
        return rows

    cdef const double* stored(self, Py_ssize_t a, Py_ssize_t i) noexcept nogil:
        """What a row is made from, and so what to prefetch before asking for it."""
        if self.metric >= 0:
            return &self.points[a if self.points.shape[0] > 1 else 0, i, 0]
        return &self.stack[a if self.matrices > 1 else 0, i, 0]

    cdef const double* row(self, Py_ssize_t a, Py_ssize_t i, double* scratch) noexcept nogil:
        if self.metric < 0:
            return self.stored(a, i)
        active().point_costs(self.metric, self.stored(a, i),
                             &self.others[a if self.others.shape[0] > 1 else 0, 0],
                             self.points.shape[2], self.padded, scratch)
        return scratch

    def block(self, Py_ssize_t a, Py_ssize_t start, Py_ssize_t stop):
        result = np.empty((stop - start, self.width))
        cdef double[:, ::1] out = result, scratch = aligned(1, self.padded)
        cdef Py_ssize_t i
        with nogil:
            for i in range(start, stop):
                memcpy(&out[i - start, 0], self.row(a, i, &scratch[0, 0]),
                       self.width * sizeof(double))
        return result

    def mean_costs(self, Py_ssize_t a, Py_ssize_t start, Py_ssize_t stop, v, double eta):
        """Each row's cost, averaged under softmax(v - cost / eta)."""
        result = np.zeros(stop - start)
        cdef double[::1] out = result
        cdef double[:, ::1] potential = pad(v[None])
        cdef Scratch scratch = Scratch(self.padded)
        cdef SparseRow row = scratch.blank(0)
        cdef const double* cost
        cdef Py_ssize_t i, entry
        cdef double total
        with nogil:
            for i in range(start, stop):
                cost = self.row(a, i, &scratch.floats[0, 0])
                active().absorb(cost, &potential[0, 0], 1.0 / eta, INFINITY, self.padded,
                                &scratch.floats[1, 0], &row)
                total = 0.0
                for entry in range(row.blocks * BLOCK):
                    if row.values[entry] > 0.0:  # inf * 0 counts as 0
                        total += row.values[entry] * cost[row.columns[entry // BLOCK]
                                                          + entry % BLOCK]
                if row.blocks:
                    out[i - start] = total / row.sum
        return result


cdef class Scratch:
    """Room for each thread to work on one row."""

    def __init__(self, Py_ssize_t length, int threads=1):
        self.floats = aligned(3 * threads, length)
        self.integers = np.empty((threads, length // BLOCK + 32), dtype=np.intc)

    cdef SparseRow blank(self, int thread) noexcept nogil:
        cdef SparseRow row
        row.values = &self.floats[3 * thread + 2, 0]
        row.columns = &self.integers[thread, 0]
        row.blocks = 0
        row.top = row.sum = 0.0
        return row

    cdef void absorb(self, int thread, Rows rows, Py_ssize_t a, Py_ssize_t i, const double* v,
                     double inverse_eta, double depth, SparseRow* row) noexcept nogil:
        active().absorb(rows.row(a, i, &self.floats[3 * thread, 0]), v, inverse_eta, depth,
                        rows.padded, &self.floats[3 * thread + 1, 0], row)


def pad(values):
    """An aligned copy of a 2-D array, its rows padded with zeros."""
    result = aligned(values.shape[0], values.shape[1], 0.0)
    result[:, :values.shape[1]] = values
    return result
