"""Sums of drawn rows' softmaxes, or of their changes since a snapshot: a mini-batch's gradient."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, exp, log
from libc.string cimport memset

from bench_ot._kernels.core.rows cimport Rows, Scratch
from bench_ot._kernels.core.simd cimport (
    CHECK_ENTRIES, FLUSH, SparseRow, VectorOps, active, prefetch, team,
)

from bench_ot._kernels.core.rows import pad
from bench_ot._kernels.core.simd import aligned

cdef enum:
    PARTS = 3  # parts per thread, to balance cores of unequal speed; each has its own sums
    AHEAD = 4  # draws land anywhere in memory, so each is fetched while others are worked on

# Up to this span of v - snapshot, the row at v is found by rescaling the snapshot's, saving exps.
cdef double NEAR = 30.0


cdef class RowSums:
    """Its arrays are padded. Entries more than `depth` below their row's peak may be left out."""

    def __init__(self, Rows rows, Py_ssize_t inputs, double eta, double depth, int threads):
        self.rows, self.inputs, self.threads = rows, inputs, threads
        self.inverse_eta, self.depth = 1.0 / eta, depth
        self.scratch = Scratch(rows.padded, threads)
        self.scalings = aligned(inputs, rows.padded, 0.0)
        totals = aligned(PARTS * threads * inputs, rows.padded)
        self.totals = totals.reshape(-1, inputs, rows.padded)
        self.spans, self.tops = np.empty((2, inputs))

    cdef void set_potentials(self, const double* v, const double* snapshot) noexcept nogil:
        """Both must stay as they are while `add` is called. `snapshot` may be NULL."""
        cdef const VectorOps* ops = active()
        cdef Py_ssize_t a, k = self.rows.width, padded = self.rows.padded
        cdef double* scalings
        cdef double top
        self.v, self.snapshot = v, snapshot
        for a in range(self.inputs):
            self.spans[a] = INFINITY
            if snapshot != NULL:
                scalings = &self.scalings[a, 0]
                ops.combine(1.0, v + a * padded, -1.0, snapshot + a * padded, scalings, k)
                top = self.tops[a] = ops.peak(scalings, k)
                self.spans[a] = top - ops.lowest(scalings, k)
                ops.exp_shifted(scalings, top, -FLUSH, 1.0, scalings, k)

    cdef double growth(self, Py_ssize_t row, double change) noexcept nogil:
        """The factor on a row's mass, if its log-sum-exp has changed so much since the snapshot."""
        if self.fills != NULL:
            change = min(self.fills[row] + change, 0.0) - min(self.fills[row], 0.0)
        return exp(min(self.tilt * change, NEAR))

    cdef void visit(self, int thread, int part, const Py_ssize_t* draws, const double* scales,
                    Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef const VectorOps* ops = active()
        cdef Py_ssize_t t, a, i, later, n = self.rows.count, padded = self.rows.padded
        cdef SparseRow row = self.scratch.empty_row(thread)
        cdef double* total
        cdef double scale, growth, then = 0.0
        memset(&self.totals[part, 0, 0], 0, self.inputs * padded * sizeof(double))
        for t in range(start, stop):
            later = draws[min(t + AHEAD, stop - 1)]
            prefetch(self.rows.stored(later // n, later % n))
            a, i = draws[t] // n, draws[t] % n
            total, scale = &self.totals[part, a, 0], 1.0 if scales == NULL else scales[t]
            if self.spans[a] <= NEAR:
                self.scratch.absorb(thread, self.rows, a, i, self.snapshot + a * padded,
                                    self.inverse_eta, self.depth + self.spans[a], &row)
                growth = 1.0
                if self.tilt:
                    growth = ops.row_dot(&row, &self.scalings[a, 0]) / row.sum
                    growth = self.growth(draws[t], log(growth) + self.tops[a])
                    ops.row_add(&row, scale * (growth - 1.0) / row.sum, total)
                ops.row_add_change(&row, &self.scalings[a, 0], scale * growth, total)
                continue
            growth = 1.0
            if self.snapshot != NULL:
                self.scratch.absorb(thread, self.rows, a, i, self.snapshot + a * padded,
                                    self.inverse_eta, self.depth, &row)
                ops.row_add(&row, -scale / row.sum, total)
                then = row.top + log(row.sum) if self.tilt else 0.0
            self.scratch.absorb(thread, self.rows, a, i, self.v + a * padded, self.inverse_eta,
                                self.depth, &row)
            if self.tilt:
                growth = self.growth(draws[t], row.top + log(row.sum) - then)
            ops.row_add(&row, scale * growth / row.sum, total)

    cdef void add(self, const Py_ssize_t* draws, const double* scales, Py_ssize_t start,
                  Py_ssize_t stop, double* out) noexcept nogil:
        """Adds some of the draws, each times its scale unless `scales` is NULL."""
        cdef Py_ssize_t count = stop - start, size = self.inputs * self.rows.padded
        # A drawn row costs as much as several stored ones.
        cdef int part, parts = 1, threads = team(self.threads, 8.0 * count * self.rows.effort)
        if threads == 1:
            self.visit(0, 0, draws, scales, start, stop)
        else:
            parts = threads * (PARTS if count >= 8 * PARTS * threads * self.inputs else 1)
            for part in prange(parts, num_threads=threads, schedule="dynamic"):
                self.visit(threadid(), part, draws, scales, start + count * part // parts,
                           start + count * (part + 1) // parts)
        for part in range(parts):
            active().combine(1.0, out, 1.0, &self.totals[part, 0, 0], out, size)


cdef void score_rows(Rows rows, Scratch scratch, int thread, Py_ssize_t a, Py_ssize_t start,
                     Py_ssize_t stop, const double* v, const double* scaling, double inverse_eta,
                     double depth, const double* mu, double* out) noexcept nogil:
    cdef SparseRow row = scratch.empty_row(thread)
    cdef Py_ssize_t i
    for i in range(start, stop):
        if mu[i] > 0.0:
            scratch.absorb(thread, rows, a, i, v, inverse_eta, depth, &row)
            out[i] = max(active().row_curvature(&row, scaling), 0.0)


def curvatures(Rows rows, v, const double[:, ::1] mu, scaling, double eta, double depth,
               int threads, check_stop):
    """sum_j p_ij (1 - p_ij) scaling_j for each row with mass: the trace of its scaled Hessian."""
    result = np.zeros((mu.shape[0], rows.count))
    cdef double[:, ::1] out = result, potentials = pad(v), weights = pad(scaling[None])
    cdef Py_ssize_t a, start, count, chunk = 1 + CHECK_ENTRIES // rows.effort
    cdef int part
    threads = team(threads, <double>rows.count * rows.effort)
    cdef Scratch scratch = Scratch(rows.padded, threads)
    for a in range(mu.shape[0]):
        for start in range(0, rows.count, chunk):
            check_stop()
            count = min(chunk, rows.count - start)
            for part in prange(16 * threads, nogil=True, num_threads=threads, schedule="dynamic"):
                score_rows(rows, scratch, threadid(), a, start + count * part // (16 * threads),
                           start + count * (part + 1) // (16 * threads), &potentials[a, 0],
                           &weights[0, 0], 1.0 / eta, depth, &mu[a, 0], &out[a, 0])
    return result
