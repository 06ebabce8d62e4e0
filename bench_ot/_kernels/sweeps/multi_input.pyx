"""Sweeps over one dense kernel that serves every input: two matrix products, fused by rows."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport exp

from bench_ot._kernels.core.rows cimport Rows
from bench_ot._kernels.core.simd cimport BLOCK, CHECK_ENTRIES, FLUSH, active, team

from bench_ot._kernels.core.simd import aligned

cdef enum:
    GROUP = 24  # rows that stay in the cache between the two products

cdef double TINY = exp(-FLUSH)


cdef class MultiInputKernel:
    """exp((row minimum - cost) / eta). Inputs lie along the vector lanes, BLOCK at a time."""

    cdef double[:, ::1] kernel, scalings, totals, row_sums
    cdef double[::1] tops
    cdef Py_ssize_t width
    cdef int threads

    def __init__(self, Rows rows, double eta, int threads, check_stop):
        self.width = rows.width
        self.threads = team(threads, 4.0 * rows.count * rows.padded)
        # One spare block a row keeps a column from falling into a single cache set.
        self.kernel = aligned(rows.count, rows.padded + BLOCK)
        self.scalings = aligned(rows.width, BLOCK)
        self.totals = aligned(self.threads, rows.width * BLOCK)
        self.row_sums = aligned(rows.count, BLOCK)
        self.tops = np.empty(rows.count)
        cdef double[:, ::1] spare = aligned(1, rows.padded, 0.0)
        cdef Py_ssize_t i, chunk = 1 + CHECK_ENTRIES // rows.effort
        cdef double* row
        for i in range(rows.count):
            if i % chunk == chunk - 1:
                check_stop()
            row = &self.kernel[i, 0]
            active().combine(-1.0 / eta, rows.row(0, i, row), 0.0, &spare[0, 0], row, rows.width)
            self.tops[i] = max(active().peak(row, rows.width), -1e300)
            active().exp_shifted(row, self.tops[i], -FLUSH, 1.0, row, rows.width)

    @property
    def row_tops(self):
        return np.asarray(self.tops)

    cdef void visit(self, int thread, Py_ssize_t first, const double* weights,
                    Py_ssize_t lanes, double power) noexcept nogil:
        cdef Py_ssize_t count = self.kernel.shape[0], stride = self.kernel.shape[1]
        cdef Py_ssize_t i, lane, rows = min(<Py_ssize_t>GROUP, count - first)
        cdef double[GROUP * BLOCK] factors
        cdef double* sums = &self.row_sums[first, 0]
        cdef double factor
        active().product(&self.kernel[first, 0], stride, 1, rows, self.width,
                         &self.scalings[0, 0], sums, False)
        if weights == NULL:
            return
        if 0.0 < power < 1.0:
            for i in range(rows * BLOCK):
                factors[i] = max(sums[i], TINY)
            active().log_shifted(factors, 1.0, 0.0, factors, rows * BLOCK)
            active().combine(power, factors, 0.0, factors, factors, rows * BLOCK)
            active().exp_shifted(factors, 0.0, -700.0, 1.0, factors, rows * BLOCK)
            sums = factors
        for i in range(rows):
            for lane in range(BLOCK):
                factor = weights[lane * count + first + i] if lane < lanes else 0.0
                if power and factor > 0.0:
                    factor /= max(sums[i * BLOCK + lane], TINY)
                factors[i * BLOCK + lane] = factor if factor > TINY else 0.0
        active().product(&self.kernel[first, 0], 1, stride, self.width, rows, factors,
                         &self.totals[thread, 0], True)

    def apply(self, const double[:, ::1] scalings, const double[:, ::1] weights, double power,
              check_stop):
        """Returns r = K scalings, and K^T (weights / r ** power)."""
        cdef Py_ssize_t inputs = scalings.shape[0], count = self.kernel.shape[0]
        cdef Py_ssize_t j, lane, lanes, first, group, groups = (count + GROUP - 1) // GROUP
        rows, columns = np.empty((inputs, count)), np.empty((inputs, self.width))
        cdef double[:, ::1] row_view = rows, column_view = columns
        cdef const double* chosen = NULL
        cdef double* total = &self.totals[0, 0]
        cdef int thread
        for first in range(0, inputs, BLOCK):
            if first:
                check_stop()
            lanes = min(<Py_ssize_t>BLOCK, inputs - first)
            if weights is not None:
                chosen = &weights[first, 0]
            self.totals[:, :] = 0.0
            with nogil:
                for j in range(self.width):
                    for lane in range(BLOCK):
                        self.scalings[j, lane] = scalings[first + lane, j] if lane < lanes else 0.0
                for thread in prange(self.threads, num_threads=self.threads):
                    for group in range(thread * groups // self.threads,
                                       (thread + 1) * groups // self.threads):
                        self.visit(thread, group * GROUP, chosen, lanes, power)
                for thread in range(1, self.threads):
                    active().combine(1.0, total, 1.0, &self.totals[thread, 0], total,
                                     self.width * BLOCK)
                active().strip_to_lines(&self.row_sums[0, 0], count, lanes, &row_view[first, 0])
                active().strip_to_lines(total, self.width, lanes, &column_view[first, 0])
        return rows, columns
