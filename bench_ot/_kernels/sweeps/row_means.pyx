"""Means under each row's softmax: of the columns' values, or of the row's own costs."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport log
from libc.string cimport memcpy, memset

from bench_ot._kernels.core.reader cimport Reader
from bench_ot._kernels.core.rows cimport Rows
from bench_ot._kernels.core.simd cimport BLOCK, MARGIN, SparseRow, active, team

from bench_ot._kernels.core.rows import pad
from bench_ot._kernels.core.simd import aligned, padded

cdef enum:
    GROUP = 48
    PANEL = 256  # columns whose values stay in the first cache
    SPARSE_BELOW = 8  # a row that keeps under 1 / SPARSE_BELOW of its blocks is summed alone
    MOST_PENDING = 4000000  # entries

# A value may be far larger than the mean, and its weight must still count.
cdef double DEPTH = MARGIN + 20


cdef class RowMeans:
    """`values` is (k, channels), or None for the costs. A row with no partner has means of 0."""

    cdef Reader reader
    cdef double[:, ::1] potential, pending, products, sums
    cdef double[:, :, ::1] strips
    cdef double[::1] logs
    cdef Py_ssize_t channels, height, length
    cdef double depth
    cdef int threads

    def __init__(self, Rows rows, Py_ssize_t input, v, double eta, values, int threads):
        self.threads = team(threads, <double>rows.count * rows.effort)
        self.reader, self.potential = Reader(rows, input, self.threads), pad(v[None])
        self.reader.set_potentials(&self.potential[0, 0], 1.0 / eta, self.threads)
        self.depth, self.length = DEPTH + log(rows.width), rows.padded
        self.logs = np.empty(rows.count)
        self.channels = 0 if values is None else values.shape[1]
        self.sums = aligned(rows.count, max(self.channels, 1), 0.0) if self.channels else (
            np.zeros((rows.count, 1)))
        if not self.channels:
            return
        dense = np.zeros((rows.padded, padded(self.channels)))
        dense[:rows.width, :self.channels] = values
        self.strips = np.ascontiguousarray(dense.reshape(rows.padded, -1, BLOCK).swapaxes(0, 1))
        self.height = max(1, min(<Py_ssize_t>GROUP, MOST_PENDING // rows.padded))
        self.pending = aligned(self.threads, self.height * (rows.padded + BLOCK))
        self.products = aligned(self.threads, self.height * BLOCK)

    @property
    def row_lse(self):
        return np.asarray(self.logs)

    @property
    def means(self):
        return np.asarray(self.sums)[:, :max(self.channels, 1)]

    cdef void add_costs(self, Py_ssize_t i, const SparseRow* row,
                        const double* costs) noexcept nogil:
        cdef Py_ssize_t block, lane
        cdef double[BLOCK] totals
        cdef double weight
        memset(totals, 0, sizeof(totals))
        for block in range(row.blocks):
            for lane in range(BLOCK):
                weight = row.values[block * BLOCK + lane]
                if weight > 0.0:  # inf * 0 counts as 0
                    totals[lane] += weight * costs[row.columns[block] + lane]
        for lane in range(BLOCK):
            self.sums[i, 0] += totals[lane]

    cdef void add_blocks(self, Py_ssize_t i, const SparseRow* row) noexcept nogil:
        cdef Py_ssize_t block, strip
        for strip in range(self.strips.shape[0]):
            for block in range(row.blocks):
                active().product(row.values + block * BLOCK, 0, 1, 1, BLOCK,
                                 &self.strips[strip, row.columns[block], 0],
                                 &self.sums[i, strip * BLOCK], True)

    cdef void add_pending(self, int thread, const Py_ssize_t* which,
                          Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t r, strip, first
        cdef double* products = &self.products[thread, 0]
        for strip in range(self.strips.shape[0]):
            first = 0
            while first < self.length:
                active().product(&self.pending[thread, first], self.length + BLOCK, 1, count,
                                 min(<Py_ssize_t>PANEL, self.length - first),
                                 &self.strips[strip, first, 0], products, first > 0)
                first += PANEL
            for r in range(count):
                memcpy(&self.sums[which[r], strip * BLOCK], products + r * BLOCK,
                       BLOCK * sizeof(double))

    cdef void visit(self, int thread, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef SparseRow row = self.reader.scratch.empty_row(thread)
        cdef Py_ssize_t[GROUP] waiting
        cdef double[GROUP] totals
        cdef Py_ssize_t i, block, channel, count = 0
        cdef const double* costs
        cdef double* dense
        for i in range(start, stop):
            costs = self.reader.absorb(thread, i, self.depth, &row)
            self.logs[i], totals[i - start] = row.top + log(row.sum), max(row.sum, 1e-300)
            if not self.channels:
                self.add_costs(i, &row, costs)
            elif row.blocks * BLOCK * SPARSE_BELOW < self.length:
                self.add_blocks(i, &row)
            else:
                dense = &self.pending[thread, count * (self.length + BLOCK)]
                memset(dense, 0, self.length * sizeof(double))
                for block in range(row.blocks):
                    memcpy(dense + row.columns[block], row.values + block * BLOCK,
                           BLOCK * sizeof(double))
                waiting[count] = i
                count += 1
            if count and (count == self.height or i + 1 == stop):
                self.add_pending(thread, waiting, count)
                count = 0
        for i in range(start, stop):
            for channel in range(self.sums.shape[1]):
                self.sums[i, channel] /= totals[i - start]

    def run(self, check_stop):
        cdef Py_ssize_t start, stop, group, count = self.logs.shape[0]
        cdef Py_ssize_t groups = (count + GROUP - 1) // GROUP
        cdef Py_ssize_t effort = GROUP * (1 + self.channels // 32)
        cdef Py_ssize_t chunk = self.threads * (1 + self.reader.rows_per_check // effort)
        for start in range(0, groups, chunk):
            check_stop()
            stop = min(start + chunk, groups)
            for group in prange(start, stop, nogil=True, num_threads=self.threads,
                                schedule="dynamic"):
                self.visit(threadid(), group * GROUP, min((group + 1) * GROUP, count))
        return self
