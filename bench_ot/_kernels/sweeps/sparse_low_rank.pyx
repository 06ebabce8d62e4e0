"""Products with a matrix that is sparse plus, on each block of two cells, of rank one."""

import numpy as np

from cython.parallel cimport prange

from bench_ot._kernels.core.simd cimport active, team

cdef enum:
    PARTS = 8  # the sparse part's columns are summed in at most so many parts


cdef class SparseLowRank:
    """Its block (I, J) is the outer product of left[J, rows of I] and right[I, columns of J].

    Row i also has the entries from spans[i, 0] to spans[i, 1]. `right` is scaled in place, so that
    each of its blocks sums to 1.
    """

    cdef const Py_ssize_t[::1] row_starts, column_starts
    cdef const Py_ssize_t[:, ::1] spans
    cdef const int[::1] columns
    cdef const double[::1] values
    cdef const double[:, ::1] left
    cdef double[:, ::1] right, totals
    cdef int threads
    cdef const int[::1] labels  # each column's cell
    cdef readonly Py_ssize_t size  # how many numbers it holds

    def __init__(self, starts, entries, left, right, int threads):
        self.row_starts, self.column_starts = starts
        self.spans, self.columns, self.values = entries
        self.left, self.right = left, right
        self.totals = np.zeros((self.right.shape[0], self.left.shape[0]))
        cdef Py_ssize_t cell, other, j, first, length
        cdef double total
        for cell in range(self.totals.shape[0]):
            for other in range(self.totals.shape[1]):
                first = self.column_starts[other]
                length, total = self.column_starts[other + 1] - first, 0.0
                if active().peak(&self.right[cell, first], length) > 1e-280:
                    for j in range(first, first + length):
                        total += self.right[cell, j]
                    active().scale_flushed(&self.right[cell, first], 1.0 / total, 1e-100 * total,
                                           length)
                    self.size += length + self.row_starts[cell + 1] - self.row_starts[cell]
                self.totals[cell, other] = total
        self.size += np.diff(self.spans).sum()
        self.threads = team(threads, self.size)
        cells = np.arange(self.totals.shape[1], dtype=np.intc)
        self.labels = cells.repeat(np.diff(self.column_starts))

    cdef double right_dot(self, Py_ssize_t cell, Py_ssize_t other, const double* x) noexcept nogil:
        cdef Py_ssize_t first = self.column_starts[other]
        return active().dot(&self.right[cell, first], x + first,
                            self.column_starts[other + 1] - first)

    cdef void multiply_cell(self, Py_ssize_t cell, const double* x, double* out) noexcept nogil:
        cdef Py_ssize_t i, other, entry, stop
        cdef Py_ssize_t first = self.row_starts[cell], last = self.row_starts[cell + 1]
        cdef const int* columns = &self.columns[0]
        cdef const double* values = &self.values[0]
        cdef double a, b, c, d
        for i in range(first, last):
            entry, stop = self.spans[i, 0], self.spans[i, 1]
            a = b = c = d = 0.0
            while entry + 4 <= stop:
                a += values[entry] * x[columns[entry]]
                b += values[entry + 1] * x[columns[entry + 1]]
                c += values[entry + 2] * x[columns[entry + 2]]
                d += values[entry + 3] * x[columns[entry + 3]]
                entry += 4
            for entry in range(entry, stop):
                a += values[entry] * x[columns[entry]]
            out[i] = (a + b) + (c + d)
        for other in range(self.totals.shape[1]):
            if self.totals[cell, other]:
                active().combine(1.0, out + first, self.right_dot(cell, other, x),
                                 &self.left[other, first], out + first, last - first)

    def times(self, const double[::1] x):
        result = np.empty(self.spans.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t cell
        for cell in prange(self.totals.shape[0], nogil=True, num_threads=self.threads,
                           schedule="dynamic"):
            self.multiply_cell(cell, &x[0], &out[0])
        return result

    cdef void add_cell(self, Py_ssize_t cell, const double* y, double* out) noexcept nogil:
        cdef Py_ssize_t i, other, entry, start
        cdef Py_ssize_t first = self.row_starts[cell], last = self.row_starts[cell + 1]
        cdef const int* columns = &self.columns[0]
        cdef const double* values = &self.values[0]
        cdef double factor
        for i in range(first, last):
            factor = y[i]
            for entry in range(self.spans[i, 0], self.spans[i, 1]):
                out[columns[entry]] += factor * values[entry]
        for other in range(self.totals.shape[1]):
            if self.totals[cell, other]:
                start = self.column_starts[other]
                factor = active().dot(&self.left[other, first], y + first, last - first)
                active().combine(1.0, out + start, factor, &self.right[cell, start], out + start,
                                 self.column_starts[other + 1] - start)

    def transposed_times(self, const double[::1] y):
        cdef int part, parts = min(self.threads, <int>PARTS)
        result = np.zeros((parts, self.right.shape[1]))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t turn, cells = self.totals.shape[0]
        for part in prange(parts, nogil=True, num_threads=parts):
            for turn in range((cells - part + parts - 1) // parts):
                self.add_cell(turn * parts + part, &y[0], &out[part, 0])
        return result.sum(axis=0) if parts > 1 else result[0]

    def cell_sums(self, const double[::1] x, const double[::1] y):
        """Returns diag(y) times it times diag(x), summed over each column cell, (cells, rows)."""
        result = np.zeros((self.left.shape[0], self.left.shape[1]))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t cell, other, i, entry
        cdef double factor
        with nogil:
            for cell in range(self.totals.shape[0]):
                for other in range(self.totals.shape[1]):
                    if self.totals[cell, other]:
                        factor = self.right_dot(cell, other, &x[0])
                        for i in range(self.row_starts[cell], self.row_starts[cell + 1]):
                            out[other, i] = factor * y[i] * self.left[other, i]
                for i in range(self.row_starts[cell], self.row_starts[cell + 1]):
                    for entry in range(self.spans[i, 0], self.spans[i, 1]):
                        other = self.columns[entry]
                        out[self.labels[other], i] += y[i] * self.values[entry] * x[other]
        return result

    def squares(self, const double[::1] y):
        """Returns each column's sum of its listed entries' squares, weighted by y."""
        result = np.zeros(self.right.shape[1])
        cdef double[::1] out = result
        cdef Py_ssize_t i, entry
        with nogil:
            for i in range(self.spans.shape[0]):
                for entry in range(self.spans[i, 0], self.spans[i, 1]):
                    out[self.columns[entry]] += y[i] * self.values[entry] * self.values[entry]
        return result
