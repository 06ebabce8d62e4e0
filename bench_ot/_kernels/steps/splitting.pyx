"""The splitting methods' steps, each one pass over an input's state, which it changes in place."""

import numpy as np

from cython.parallel cimport prange

from bench_ot._kernels.core.rows cimport Rows
from bench_ot._kernels.core.simd cimport SplitRow, active, team

from bench_ot._kernels.core.simd import aligned

cdef enum Method:
    CLIPPED, HALPERN, PROJECTED


cdef class Splitting:
    """`state` has a row for each of `chosen`. K is `scale` times the cost less `lowest`.

    A step leaves its sums in `row_sums` and `column_sums`; c/splitting.h says of what.
    """

    cdef Rows rows
    cdef Py_ssize_t input
    cdef int parts
    cdef double lowest, scale, share
    cdef const Py_ssize_t[::1] chosen
    cdef const double[::1] u
    cdef double[:, ::1] state_, anchor, scratch, columns, changes
    cdef double[::1] v, row_sums_, levels
    cdef readonly object state, row_sums, column_sums

    def __init__(self, Rows rows, Py_ssize_t input, chosen, double lowest, int threads):
        self.rows, self.input, self.chosen, self.lowest = rows, input, chosen, lowest
        self.parts = team(threads, 0.5 * len(chosen) * rows.effort)
        self.state_ = state = aligned(len(chosen), rows.width, 0.0)
        self.state = state[:, :rows.width]
        self.scratch = aligned(self.parts, rows.padded)
        self.columns = aligned(self.parts, rows.padded)
        self.changes = aligned(self.parts, 1)
        self.v, self.levels = aligned(1, rows.width, 0.0)[0], np.zeros(len(chosen))
        self.row_sums_ = self.row_sums = np.zeros(len(chosen))

    cdef void visit(self, int part, Method method) noexcept nogil:
        cdef Py_ssize_t i, count = self.chosen.shape[0]
        cdef SplitRow row = SplitRow(NULL, &self.columns[part, 0], NULL, &self.v[0], 0.0,
                                     self.scale, self.scale * self.lowest, self.rows.padded)
        for i in range(part * count // self.parts, (part + 1) * count // self.parts):
            row.state, row.u = &self.state_[i, 0], self.u[i]
            row.cost = self.rows.row(self.input, self.chosen[i], &self.scratch[part, 0])
            if method == CLIPPED:
                self.row_sums_[i] = active().clipped_step(&row)
            elif method == HALPERN:
                self.row_sums_[i] = active().halpern_step(&row, &self.anchor[i, 0], self.share,
                                                          &self.changes[part, 0])
            else:
                active().projected_step(&row, &self.levels[i])

    cdef step(self, Method method, u, const double[::1] v, double scale):
        cdef int part
        self.u, self.scale = u, max(scale, 1e-300)  # the padding's cost is infinite
        self.v[:self.rows.width] = v
        self.columns[:, :] = 0.0
        self.changes[:, :] = 0.0
        for part in prange(self.parts, nogil=True, num_threads=self.parts):
            self.visit(part, method)
        self.column_sums = np.add.reduce(self.columns.base)[:self.rows.width]

    def clipped_step(self, u, v, double scale):
        self.step(CLIPPED, u, v, scale)

    def projected_step(self, masses, v, double scale):
        self.step(PROJECTED, masses, v, scale)

    def set_anchor(self):
        self.anchor = np.array(self.state_)

    def halpern_step(self, u, v, double scale, double share):
        """`share` is the anchor's. Returns the squared length of the step without it."""
        self.share = share
        self.step(HALPERN, u, v, scale)
        return sum([self.changes[part, 0] for part in range(self.parts)])
