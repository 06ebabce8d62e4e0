"""The rows of a cost, read from stored matrices or computed on demand."""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy

from bench_ot._kernels.core.metric cimport MetricCode, fill_costs, is_product
from bench_ot._kernels.core.simd cimport ARC, BLOCK, SQEUCLIDEAN, SparseRow, active

from bench_ot._kernels.core.simd import aligned, padded

cdef enum:
    PANEL_ENTRIES = 2048  # of the other points' coordinates, which stay in the first cache


cdef class Rows:
    @staticmethod
    def of_matrices(stack, Py_ssize_t width):
        """From a (matrices, rows, padded) array whose padding is +inf."""
        cdef Rows rows = Rows()
        rows.stack = stack
        rows.matrices, rows.count, rows.padded = stack.shape
        rows.width = width
        rows.effort = rows.padded
        rows.metric = MATRICES
        return rows

    @staticmethod
    def of_sparse(pointers, columns, values, Py_ssize_t width):
        """From compressed rows, with a row of `pointers` for each matrix; the rest is +inf."""
        cdef Rows rows = Rows()
        rows.pointers, rows.columns, rows.values = pointers, columns, values
        rows.matrices, rows.count, rows.width = len(pointers), pointers.shape[1] - 1, width
        rows.effort = rows.padded = padded(width)
        rows.metric = SPARSE
        return rows

    @staticmethod
    def of_points(x, y, MetricCode code, bint in_tree_order=False):
        """From two stacks of clouds, each with one cloud or with one for each input."""
        cdef Rows rows = Rows()
        rows.matrices = max(len(x), len(y))
        rows.count, dimension = x.shape[1:]
        rows.width = y.shape[1]
        rows.padded = padded(rows.width)
        rows.effort = rows.padded * (1 + dimension // 8 + (code.metric.norm == ARC)
                                     + (code.metric.exponent != 1.0))
        rows.code, rows.metric = code, code.metric.norm
        rows.points, rows.targets = np.ascontiguousarray(x), np.ascontiguousarray(y)
        rows.prunes = (in_tree_order and dimension <= 3 and is_product(&code.metric)
                       and rows.metric == SQEUCLIDEAN and code.metric.exponent == 1.0)
        # Points at infinity give the padding its infinite cost.
        rows.others = in_blocks(rows.targets, np.zeros(dimension), INFINITY)[0]
        return rows

    cdef const double* stored(self, Py_ssize_t a, Py_ssize_t i) noexcept nogil:
        """Points to a row's stored data, which is what to prefetch before asking for the row."""
        if self.metric >= 0:
            return &self.points[a if self.points.shape[0] > 1 else 0, i, 0]
        if self.metric == SPARSE:
            return &self.values[self.pointers[a if self.matrices > 1 else 0, i]]
        return &self.stack[a if self.matrices > 1 else 0, i, 0]

    cdef void fill(self, Py_ssize_t a, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t first,
                   Py_ssize_t length, double* out, Py_ssize_t stride) noexcept nogil:
        """Computes some rows of a cloud, `stride` apart, at whole blocks of columns."""
        cdef Py_ssize_t dimension = self.points.shape[2]
        fill_costs(&self.code.metric, self.stored(a, start), stop - start,
                   &self.others[a if self.others.shape[0] > 1 else 0, first * dimension],
                   dimension, length, out, stride)

    cdef const double* row(self, Py_ssize_t a, Py_ssize_t i, double* scratch) noexcept nogil:
        cdef Py_ssize_t j
        if self.metric == MATRICES:
            return self.stored(a, i)
        if self.metric == SPARSE:
            a = a if self.matrices > 1 else 0
            for j in range(self.padded):
                scratch[j] = INFINITY
            for j in range(self.pointers[a, i], self.pointers[a, i + 1]):
                scratch[self.columns[j]] = self.values[j]
            return scratch
        self.fill(a, i, i + 1, 0, self.padded, scratch, 0)
        return scratch

    cdef double cost(self, Py_ssize_t a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        """Returns one entry, with the same bits as in its row."""
        cdef double[BLOCK] costs
        cdef Py_ssize_t first = j - j % BLOCK
        if self.metric == MATRICES:
            return self.stored(a, i)[j]
        if self.metric == SPARSE:
            a = a if self.matrices > 1 else 0
            for first in range(self.pointers[a, i], self.pointers[a, i + 1]):
                if self.columns[first] == j:
                    return self.values[first]
            return INFINITY
        self.fill(a, i, i + 1, first, BLOCK, costs, 0)
        return costs[j - first]

    cdef const double* group(self, Py_ssize_t a, Py_ssize_t start, Py_ssize_t stop,
                             double* scratch) noexcept nogil:
        """Returns consecutive rows, `padded` apart. In many dimensions that beats one by one."""
        cdef Py_ssize_t i, j = 0, panel = self.padded
        if self.metric == MATRICES:
            return self.stored(a, start)
        if self.metric == SPARSE:
            for i in range(start, stop):
                self.row(a, i, scratch + (i - start) * self.padded)
            return scratch
        if self.points.shape[2] > 3:
            panel = BLOCK * (1 + PANEL_ENTRIES // (BLOCK * self.points.shape[2]))
        while j < self.padded:
            self.fill(a, start, stop, j, min(panel, self.padded - j), scratch + j, self.padded)
            j += panel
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

    def pair_costs(self, Py_ssize_t a, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] columns):
        result = np.empty(len(rows))
        cdef double[::1] out = result
        cdef Py_ssize_t entry
        with nogil:
            for entry in range(rows.shape[0]):
                out[entry] = self.cost(a, rows[entry], columns[entry])
        return result


def in_blocks(const double[:, :, ::1] clouds, const double[::1] centre, double filler):
    """Packs each cloud minus the centre as (block, coordinate, point), with its squared norms."""
    cdef Py_ssize_t a, j, d, count = clouds.shape[1], dimension = clouds.shape[2]
    cdef Py_ssize_t width = padded(count)
    results = aligned(clouds.shape[0], width * dimension), aligned(clouds.shape[0], width)
    cdef double[:, ::1] packed = results[0], norms = results[1]
    cdef double* point
    cdef double value, norm
    with nogil:
        for a in range(clouds.shape[0]):
            for j in range(width):
                point, norm = &packed[a, (j - j % BLOCK) * dimension + j % BLOCK], 0.0
                for d in range(dimension):
                    value = clouds[a, j, d] - centre[d] if j < count else filler
                    point[d * BLOCK] = value
                    norm += value * value
                norms[a, j] = norm if j < count else INFINITY
    return results


cdef class Scratch:
    """Room for each thread to work on one row."""

    def __init__(self, Py_ssize_t length, int threads=1):
        self.floats = aligned(3 * threads, length)
        self.integers = np.empty((threads, length // BLOCK + 32), dtype=np.intc)

    cdef SparseRow empty_row(self, int thread) noexcept nogil:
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
