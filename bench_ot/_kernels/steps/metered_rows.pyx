"""The row operations for users' solvers. They check arguments, count work and hide the padding."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.string cimport memcpy, memset

from bench_ot._kernels.core.rows cimport Rows
from bench_ot._kernels.core.simd cimport CHECK_ENTRIES, STEP_DEPTH, SparseRow, active
from bench_ot._kernels.steps.row_sums cimport RowSums
from bench_ot.row_operations cimport RowOperations

from bench_ot._kernels.core.simd import aligned


cdef class MeteredRows(RowOperations):
    """Charges the meter in bulk, since a Python call for each row would cost more than the row."""

    cdef RowSums sums
    cdef object meter
    cdef double[:, ::1] v, snapshot, total
    cdef const unsigned char[::1] has_mass
    cdef double row_passes
    cdef Py_ssize_t pending, allowance, chunk

    def __init__(self, Rows rows, mu, double eta, int threads, meter):
        self.m, self.n, self.k = len(mu), rows.count, rows.width
        self.sums, self.meter = RowSums(rows, self.m, eta, STEP_DEPTH, threads), meter
        self.v, self.snapshot, self.total = [aligned(self.m, self.k, 0.0) for _ in range(3)]
        self.has_mass = (mu > 0).ravel().view(np.uint8)
        self.row_passes = 1.0 / np.count_nonzero(mu)
        self.chunk = 1 + CHECK_ENTRIES // (4 * rows.effort)

    def settle(self):
        """Returns the passes not yet charged. The meter asks before it is read or charged."""
        cdef Py_ssize_t pending = self.pending
        self.pending = self.allowance = 0
        return pending * self.row_passes

    cdef int charge(self, const Py_ssize_t* draws, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t t
        for t in range(count):
            if not (0 <= draws[t] < self.m * self.n and self.has_mass[draws[t]]):
                with gil:
                    raise ValueError(f"the draw {draws[t]} is not a * n + i for a row with mass")
        if self.pending + count <= self.allowance:
            self.pending += count
            return 0
        with gil:
            PyErr_CheckSignals()
            self.meter.charge(count * self.row_passes)
            self.allowance = int(min(self.chunk, self.meter.defer_charges(self) / self.row_passes))
        return 0

    cdef int copy_in(self, const double* given, Py_ssize_t inputs, double* padded) except -1 nogil:
        cdef Py_ssize_t a
        if not active().dot(given, given, inputs * self.k) < 1e300:
            with gil:
                raise FloatingPointError("the potentials are no longer finite")
        for a in range(inputs):
            memcpy(padded + a * self.v.shape[1], given + a * self.k, self.k * sizeof(double))
        return 0

    cdef void softmax_at(self, Py_ssize_t draw, const double* v, double* out) noexcept nogil:
        cdef SparseRow row = self.sums.scratch.empty_row(0)
        self.sums.scratch.absorb(0, self.sums.rows, draw // self.n, draw % self.n, v,
                                 self.sums.inverse_eta, STEP_DEPTH, &row)
        memset(&self.total[0, 0], 0, self.total.shape[1] * sizeof(double))
        active().row_add(&row, 1.0 / row.sum, &self.total[0, 0])
        memcpy(out, &self.total[0, 0], self.k * sizeof(double))

    cdef int softmax(self, Py_ssize_t draw, const double* v, double* out) except -1 nogil:
        self.charge(&draw, 1)
        self.copy_in(v, 1, &self.v[0, 0])
        self.softmax_at(draw, &self.v[0, 0], out)
        return 0

    cdef int sum_rows(self, const Py_ssize_t* draws, Py_ssize_t count, const double* v,
                      const double* snapshot, const double* scales, double* out) except -1 nogil:
        cdef Py_ssize_t a, part, done = 0
        self.copy_in(v, self.m, &self.v[0, 0])
        if snapshot != NULL:
            self.copy_in(snapshot, self.m, &self.snapshot[0, 0])
            snapshot = &self.snapshot[0, 0]
        self.sums.set_potentials(&self.v[0, 0], snapshot)
        memset(&self.total[0, 0], 0, self.m * self.total.shape[1] * sizeof(double))
        while done < count:
            part = min(self.chunk, count - done)
            self.charge(draws + done, part)
            self.sums.add(draws, scales, done, done + part, &self.total[0, 0])
            done += part
        for a in range(self.m):
            memcpy(out + a * self.k, &self.total[a, 0], self.k * sizeof(double))
        return 0

    def softmaxes(self, const double[:, ::1] v, const Py_ssize_t[::1] draws):
        result = np.empty((draws.shape[0], self.k))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t t
        with nogil:
            self.copy_in(&v[0, 0], self.m, &self.v[0, 0])
            for t in range(draws.shape[0]):
                self.charge(&draws[t], 1)
                self.softmax_at(draws[t], &self.v[draws[t] // self.n, 0], &out[t, 0])
        return result

    def sums_of(self, const double[:, ::1] v, const Py_ssize_t[::1] draws,
                const double[:, ::1] snapshot, const double[::1] scales):
        result = np.empty((self.m, self.k))
        cdef double[:, ::1] out = result
        cdef const double* reference = NULL
        cdef const double* factors = NULL
        if snapshot is not None:
            reference = &snapshot[0, 0]
        if scales is not None:
            factors = &scales[0]
        with nogil:
            self.sum_rows(&draws[0], draws.shape[0], &v[0, 0], reference, factors, &out[0, 0])
        return result
