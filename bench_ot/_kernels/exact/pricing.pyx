"""One pass over a cost's rows at given column potentials, for the pairs of least reduced cost."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY
from libc.string cimport memcpy

from bench_ot._kernels.core.rows cimport Rows
from bench_ot._kernels.core.simd cimport CHECK_ENTRIES, LANES, active, team

from bench_ot._kernels.core.rows import pad
from bench_ot._kernels.core.simd import aligned

cdef enum:
    GROUP = 16  # so many rows are computed together, if computing them is the slow part


cdef class Pricing:
    """After `run`, `minima` has each row's least reduced cost.

    Of each row it keeps the best `count` pairs, at most LANES, or up to twice as many if that
    spares sorting them.
    """

    cdef Rows rows
    cdef Py_ssize_t input, group
    cdef int count, most, parts
    cdef double[:, ::1] g, scratch, ranked, column_minima, column_rows
    cdef int[:, ::1] found
    cdef double[::1] minima_
    cdef int[:, ::1] columns  # each row's best, and then -1
    cdef readonly object minima

    def __init__(self, Rows rows, Py_ssize_t input, g, int count, int threads):
        self.rows, self.input, self.count, self.most = rows, input, count, 2 * count
        self.group = GROUP if rows.effort > rows.padded else 1
        self.parts = team(threads, 0.25 * rows.count * rows.effort)
        self.g = pad(g[None])
        self.scratch = aligned(self.parts, self.group * rows.padded)
        self.minima_ = self.minima = np.empty(rows.count)
        if count:
            self.ranked = aligned(self.parts, self.most + 16)
            self.found = np.empty((self.parts, 2 * rows.padded + 16), dtype=np.intc)
            self.column_minima = aligned(self.parts, rows.padded, np.inf)
            self.column_rows = aligned(self.parts, rows.padded, -1.0)
            self.columns = np.full((rows.count, self.most), -1, dtype=np.intc)

    cdef void keep_best(self, int part, Py_ssize_t i, const double* cost,
                        Py_ssize_t found) noexcept nogil:
        cdef double* ranked = &self.ranked[part, 0]
        cdef int* columns = &self.columns[i, 0]
        cdef const int* listed = &self.found[part, 0]
        cdef int j, place, kept = 0
        cdef double reduced
        if found <= self.most:
            memcpy(columns, listed, found * sizeof(int))
            return
        # Rows start at different places, so that ties do not send them all to the same columns.
        cdef Py_ssize_t _, at = (i * 1000003) % found
        for _ in range(found):
            j = listed[at]
            at = at + 1 if at + 1 < found else 0
            reduced = cost[j] - self.g[0, j]
            if kept < self.count:
                kept += 1
            elif reduced >= ranked[kept - 1]:
                continue
            place = kept - 1
            while place and ranked[place - 1] > reduced:
                ranked[place], columns[place] = ranked[place - 1], columns[place - 1]
                place -= 1
            ranked[place], columns[place] = reduced, j

    cdef void visit(self, int part, Py_ssize_t i, const double* cost) noexcept nogil:
        cdef double[LANES] lanes
        cdef Py_ssize_t padded = self.rows.padded
        cdef const double* g = &self.g[0, 0]
        active().lane_minima(cost, g, padded, lanes)
        self.minima_[i] = active().lowest(lanes, LANES)
        if not self.count or self.minima_[i] == INFINITY:
            return
        cdef double bound = active().lane_bound(lanes, self.count)
        self.keep_best(part, i, cost,
                       active().columns_within(cost, g, bound, padded, &self.found[part, 0]))
        active().update_minima(cost, self.minima_[i], i, padded, &self.column_minima[part, 0],
                               &self.column_rows[part, 0])

    cdef void visit_rows(self, int part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t i, end
        cdef const double* costs
        while start < stop:
            end = min(start + self.group, stop)
            costs = self.rows.group(self.input, start, end, &self.scratch[part, 0])
            for i in range(start, end):
                self.visit(part, i, costs + (i - start) * self.rows.padded)
            start = end

    def run(self, check_stop):
        cdef Py_ssize_t start, share, count = self.rows.count
        cdef Py_ssize_t groups = 1 + CHECK_ENTRIES // GROUP // self.rows.effort
        cdef Py_ssize_t chunk = self.parts * GROUP * groups
        cdef int part
        for start in range(0, count, chunk):
            if start:
                check_stop()
            share = (min(chunk, count - start) + self.parts - 1) // self.parts
            for part in prange(self.parts, nogil=True, num_threads=self.parts):
                self.visit_rows(part, start + part * share, min(start + (part + 1) * share, count))
        return self

    cdef Py_ssize_t best_row(self, Py_ssize_t j) noexcept nogil:
        """Returns the column's row of least reduced cost, or -1 if that pair is listed already."""
        cdef int part, best = 0
        for part in range(1, self.parts):
            if self.column_minima[part, j] < self.column_minima[best, j]:
                best = part
        cdef Py_ssize_t i = <Py_ssize_t>self.column_rows[best, j]
        for part in range(self.most if i >= 0 else 0):
            if self.columns[i, part] == j:
                return -1
        return i

    def shortlists(self):
        """Returns each row's best columns, followed by -1 if it has fewer than others."""
        return np.asarray(self.columns)

    def pairs(self):
        """The rows, columns and costs of each row's best pairs, and of each column's."""
        ends = np.empty((2, self.rows.count * self.most + self.rows.width), dtype=np.intp)
        cdef Py_ssize_t[::1] rows = ends[0], columns = ends[1]
        cdef Py_ssize_t i, j, used = 0
        for i in range(self.rows.count):
            for j in range(self.most):
                if self.columns[i, j] < 0:
                    break
                rows[used], columns[used] = i, self.columns[i, j]
                used += 1
        for j in range(self.rows.width):
            rows[used], columns[used] = self.best_row(j), j
            used += rows[used] >= 0
        ends = ends[0, :used], ends[1, :used]
        return *ends, self.rows.pair_costs(self.input, *ends)
