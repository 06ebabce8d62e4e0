"""The steps of the methods that draw one row at a time. Arrays are padded, and updated in place.

Callers keep each call short, so that Ctrl-C is seen between calls.
"""

from libc.string cimport memcpy

from bench_ot._kernels.core.rows cimport Rows, Scratch
from bench_ot._kernels.core.simd cimport STEP_DEPTH, SparseRow, VectorOps, active

from bench_ot._kernels.core.simd import aligned


cdef class SampledSteps:
    cdef Rows rows
    cdef Scratch scratch
    cdef double[:, ::1] work
    cdef double inverse_eta

    def __init__(self, Rows rows, double eta):
        self.rows = rows
        self.scratch = Scratch(rows.padded)
        self.work = aligned(2, rows.padded, 0.0)
        self.inverse_eta = 1.0 / eta

    cdef SparseRow softmax(self, Py_ssize_t a, Py_ssize_t i, const double* v) noexcept nogil:
        cdef SparseRow row = self.scratch.empty_row(0)
        self.scratch.absorb(0, self.rows, a, i, v, self.inverse_eta, STEP_DEPTH, &row)
        return row

    def descend(self, double[:, ::1] local, double[:, ::1] lagged, double[::1] offset,
                const double[::1] weights, const double[::1] common, const Py_ssize_t[::1] draws,
                const double[::1] steps, const double[::1] lags):
        """Stochastic gradient steps on v_a = local_a + w_a offset.

        The offset follows `common` (transport's beta) or, without one, keeps sum_a w_a v_a fixed.
        Each change to `local`, times its lag, is added to `lagged`: that gives the iterates' mean.
        """
        cdef const VectorOps* ops = active()
        cdef Py_ssize_t t, a, k = self.rows.padded, n = self.rows.count
        cdef double step, norm = ops.dot(&weights[0], &weights[0], weights.shape[0])
        cdef double* v = &self.work[0, 0]
        cdef SparseRow row
        with nogil:
            for t in range(draws.shape[0]):
                a = draws[t] // n
                ops.combine(1.0, &local[a, 0], weights[a], &offset[0], v, k)
                row = self.softmax(a, draws[t] % n, v)
                step = steps[t] / row.sum
                ops.row_add(&row, -step, &local[a, 0])
                ops.row_add(&row, -step * lags[t], &lagged[a, 0])
                if common is None:
                    ops.row_add(&row, step * weights[a] / norm, &offset[0])
                else:
                    ops.combine(1.0, &offset[0], steps[t], &common[0], &offset[0], k)

    def sag(self, double[::1] v, double[:, ::1] table, double[::1] total,
            const double[::1] alpha, const double[::1] beta, const Py_ssize_t[::1] draws,
            double step):
        cdef const VectorOps* ops = active()
        cdef Py_ssize_t t, i, k = self.rows.padded
        cdef SparseRow row
        with nogil:
            for t in range(draws.shape[0]):
                i = draws[t]
                row = self.softmax(0, i, &v[0])
                ops.combine(1.0, &total[0], -1.0, &table[i, 0], &total[0], k)
                ops.combine(-alpha[i], &beta[0], 0.0, &beta[0], &table[i, 0], k)
                ops.row_add(&row, alpha[i] / row.sum, &table[i, 0])
                ops.combine(1.0, &total[0], 1.0, &table[i, 0], &total[0], k)
                ops.combine(1.0, &v[0], -step, &total[0], &v[0], k)

    def mirror(self, double[:, ::1] state, const double[::1] snapshot,
               const double[::1] gradient, const Py_ssize_t[::1] draws, double tau, double step):
        """PDASMD's inner steps. The rows of `state` are y, z and the running sum of y."""
        cdef const VectorOps* ops = active()
        cdef Py_ssize_t t, k = self.rows.padded
        cdef double* v = &self.work[0, 0]
        cdef double* estimate = &self.work[1, 0]
        cdef SparseRow row
        with nogil:
            for t in range(draws.shape[0]):
                ops.combine(0.5 - tau, &state[0, 0], tau, &state[1, 0], v, k)
                ops.combine(1.0, v, 0.5, &snapshot[0], v, k)
                memcpy(estimate, &gradient[0], k * sizeof(double))
                row = self.softmax(0, draws[t], v)
                ops.row_add(&row, 1.0 / row.sum, estimate)
                row = self.softmax(0, draws[t], &snapshot[0])
                ops.row_add(&row, -1.0 / row.sum, estimate)
                ops.combine(1.0, &state[1, 0], -step / (9.0 * tau), estimate, &state[1, 0], k)
                ops.sign_step(v, estimate, 1.0 / 9.0, &state[0, 0], k)
                ops.combine(1.0, &state[2, 0], 1.0, &state[0, 0], &state[2, 0], k)
