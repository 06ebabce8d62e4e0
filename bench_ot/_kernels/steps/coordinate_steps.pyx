"""The steps of the methods that update one line, a row or a column of the plan, at a time.

Vectors hold the rows' entries and then the columns', each part padded. A line is computed from the
potentials on demand, so nothing underflows and no kernel is stored. Callers keep each call short,
so that Ctrl-C is seen between calls.
"""

import numpy as np

from libc.math cimport exp, log, sqrt

from bench_ot._kernels.core.rows cimport Rows, Scratch
from bench_ot._kernels.core.simd cimport BLOCK, STEP_DEPTH, SparseRow, VectorOps, active


cdef class CoordinateSteps:
    cdef Rows rows, columns
    cdef Scratch scratch
    cdef const double[::1] wanted
    cdef double inverse_eta
    cdef readonly Py_ssize_t split, size

    def __init__(self, Rows rows, Rows columns, wanted, double eta):
        self.rows, self.columns = rows, columns
        self.split = columns.padded
        self.size = columns.padded + rows.padded
        self.scratch = Scratch(self.size)
        self.wanted = wanted
        self.inverse_eta = 1.0 / eta

    cdef SparseRow line(self, Py_ssize_t index, const double* x) noexcept nogil:
        cdef SparseRow row = self.scratch.empty_row(0)
        if index < self.split:
            self.scratch.absorb(0, self.rows, 0, index, x + self.split, self.inverse_eta,
                                STEP_DEPTH, &row)
        else:
            self.scratch.absorb(0, self.columns, 0, index - self.split, x, self.inverse_eta,
                                STEP_DEPTH, &row)
        return row

    def scores(self, double[::1] sums, double power):
        """Scores every line from its sum."""
        result = np.empty(self.size)
        cdef double[::1] out = result
        cdef int[::1] starts = np.arange(0, self.size, BLOCK, dtype=np.intc)
        cdef SparseRow everything = SparseRow(&sums[0], &starts[0], starts.shape[0], 0.0, 0.0)
        active().rescore(&everything, 0.0, power, &self.wanted[0], &sums[0], &out[0])
        return result

    def rescale(self, double[::1] x, double[::1] sums, double[::1] scores, Py_ssize_t steps,
                const double[::1] uniforms, double power):
        """Makes one line exact at each step: the worst, or given `uniforms` a drawn one.

        Returns how many rows and how many columns were updated.
        """
        cdef const VectorOps* ops = active()
        cdef Py_ssize_t t, index, other, rows = 0, columns = 0
        cdef double lse, change
        cdef SparseRow row
        with nogil:
            for t in range(steps):
                if uniforms is None:
                    index = ops.best_score(&scores[0], self.size)
                else:
                    index = ops.draw_score(&scores[0], self.size, uniforms[t],
                                           &self.scratch.floats[0, 0])
                if index < 0:
                    break
                row = self.line(index, &x[0])
                lse = row.top + log(row.sum)
                change = self.wanted[index] - exp(x[index] + lse)
                x[index] = log(self.wanted[index]) - lse
                sums[index] = self.wanted[index]
                scores[index] = 0.0
                other = self.split if index < self.split else 0
                ops.rescore(&row, change / row.sum, power, &self.wanted[other], &sums[other],
                            &scores[other])
                rows += index < self.split
                columns += index >= self.split
        return rows, columns

    def descend(self, double[::1] x, double[::1] z, const Py_ssize_t[::1] draws, double theta,
                double smoothness):
        """APDRCD's accelerated coordinate steps. Returns the next theta."""
        cdef Py_ssize_t t, index, lines = self.rows.count + self.columns.count
        cdef double slope
        cdef SparseRow row
        with nogil:
            for t in range(draws.shape[0]):
                index = draws[t]
                active().combine(1.0 - theta, &x[0], theta, &z[0], &x[0], self.size)
                row = self.line(index, &x[0])
                slope = exp(x[index] + row.top) * row.sum - self.wanted[index]
                x[index] -= slope / smoothness
                z[index] -= slope / (lines * smoothness * theta)
                theta *= 0.5 * (sqrt(theta * theta + 4.0) - theta)
        return theta
