"""Sweeps over one input's Gibbs kernel, with a recent potential (the anchor) absorbed in it.

Rows are stored block-sparse while there is room, and the rest are rebuilt at each sweep. So
dense, sparse and matrix-free sweeps are one loop. Its entries may be rounded to float32, as
c/single_ops.h describes.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, NAN, exp, fabs, log

from bench_ot._kernels.core.reader cimport Reader
from bench_ot._kernels.core.rows cimport Rows
from bench_ot._kernels.core.simd cimport (
    BLOCK, FLUSH, FULL_ROWS, MARGIN, SparseRow, active, team,
)
from bench_ot._kernels.core.single cimport SINGLE_DEPTH, RowOps

from bench_ot._kernels.core.simd import aligned

cdef enum:
    # Threads take rows in turns, which evens out their loads. Short rows come in longer turns, or
    # the threads would fight over the cache lines of the rows' sums.
    GROUP = 48
    TURN_ENTRIES = 131072
    # Cores differ in speed. Where column sums are cheap to keep, each thread has several parts to
    # pick from. A part has sums of its own, so the bits do not depend on who took it.
    PARTS = 8

cdef enum Weights:
    NONE, MASSES, POTENTIALS

cdef double TINY = exp(-FLUSH)
cdef double HEADROOM = 10.0  # so that sums are rescaled only a few times a sweep


cdef struct Part:
    # One part of a sweep, on cache lines of its own.
    Py_ssize_t used, blocks, rows
    double weight, shift
    double[16] spacer


cdef class AbsorbedKernel:
    cdef Rows rows
    cdef Reader reader
    cdef const RowOps* ops
    cdef Py_ssize_t room, group
    cdef int threads, parts
    cdef double inverse_eta
    cdef double tilt, top  # of this sweep; the latter is the largest drift
    cdef double[:, ::1] values, columns_total
    cdef double[::1] anchor, drift, scalings  # drift is v - anchor, and scalings its exp
    cdef double[:, ::1] previous  # the v of the last sweep of rows alone, and of the last full one
    cdef int[:, ::1] columns
    cdef Py_ssize_t[::1] starts, lengths
    cdef double[::1] tops, sums
    cdef unsigned char[::1] state_bytes
    cdef Part* states
    cdef bint building
    cdef readonly bint built, is_single
    cdef readonly double density, depth, most_depth
    cdef readonly double movement  # of v since the last sweep, if the entries are in float32

    def __init__(self, Rows rows, Py_ssize_t input, Py_ssize_t entries, int threads,
                 bint is_single=False):
        """It takes at most the memory of about `entries` kernel entries in float64."""
        cdef Py_ssize_t width = rows.padded // BLOCK
        self.rows, self.is_single, self.ops = rows, is_single, &active().single.rows[is_single]
        self.most_depth = SINGLE_DEPTH if is_single else FLUSH
        # A stored entry is swept in an eighth of the time that it takes to make one.
        self.threads = team(threads, (0.125 if entries else 1.0) * rows.count * rows.effort)
        self.parts = self.threads
        if self.threads > 1 and rows.count >= PARTS * self.threads * max(rows.padded, 4 * GROUP):
            self.parts *= PARTS
        self.reader = Reader(rows, input, self.parts)
        self.group = min(TURN_ENTRIES // rows.padded, rows.count // (32 * self.parts))
        self.group = GROUP * max(self.group // GROUP, 1)
        self.room = entries // BLOCK * (2 * BLOCK + 1) // (2 * self.ops.block_size + 1)
        self.room = min(self.room, (rows.count + self.group * (self.parts - 1)) * width)
        self.room //= self.parts
        self.values = aligned(self.parts, self.room * self.ops.block_size + 1)
        self.columns = np.empty((self.parts, self.room + 1), dtype=np.intc)
        self.columns_total = aligned(self.parts, rows.padded)
        self.anchor, self.drift, self.scalings = aligned(3, rows.padded, 0.0)
        self.previous = np.zeros((2, rows.width if is_single else 0))
        self.starts = np.empty(rows.count, dtype=np.intp)
        self.lengths = np.empty(rows.count, dtype=np.intp)
        self.tops = np.empty(rows.count)
        self.sums = np.empty(rows.count)
        self.state_bytes = np.zeros(self.parts * sizeof(Part), dtype=np.uint8)
        self.states = <Part*>&self.state_bytes[0]

    def forget(self):
        self.built = False

    cdef bint is_reusable(self, const double* v, double inverse_eta) noexcept nogil:
        """Says whether the stored rows give exact sums at v, and sets `drift`."""
        cdef double low = INFINITY, high = -INFINITY, drift
        cdef Py_ssize_t j
        if not self.built or inverse_eta != self.inverse_eta:
            return False
        for j in range(self.rows.width):
            if v[j] == -INFINITY and self.anchor[j] == -INFINITY:
                self.drift[j] = -INFINITY
                continue
            drift = self.drift[j] = v[j] - self.anchor[j]
            low = min(low, drift)
            high = max(high, drift)
        return 0.0 <= high - low <= self.depth - MARGIN - log(self.rows.width)

    cdef void anchor_at(self, const double* v, double inverse_eta, double depth) noexcept nogil:
        cdef Py_ssize_t j
        cdef int part
        for j in range(self.rows.width):
            self.anchor[j] = active().single.in_octaves(v[j]) if self.is_single else v[j]
            self.drift[j] = v[j] - self.anchor[j] if v[j] > -INFINITY else -INFINITY
        for j in range(self.rows.count):
            self.starts[j] = -1
        for part in range(self.parts):
            self.states[part].used = 0
        self.reader.set_potentials(&self.anchor[0], inverse_eta, self.threads)
        self.inverse_eta = inverse_eta
        self.depth = min(depth, self.most_depth)
        self.built = False

    cdef void absorb(self, int part, Py_ssize_t i, SparseRow* row) noexcept nogil:
        cdef double* out = row.values
        if not self.is_single:
            self.reader.absorb(part, i, self.depth, row)
        elif self.reader.boxes is None:
            self.ops.absorb(self.reader.costs(part, i), &self.anchor[0], self.inverse_eta,
                            self.depth, self.rows.padded,
                            &self.reader.scratch.floats[3 * part + 1, 0], row)
        else:  # the search gives float64, which would overrun the last rows' room
            row.values = self.reader.scratch.empty_row(part).values
            self.reader.absorb(part, i, self.depth, row)
            active().single.narrow(row, out)

    cdef SparseRow fetch(self, int part, Py_ssize_t i) noexcept nogil:
        cdef Part* state = &self.states[part]
        cdef SparseRow row = self.reader.scratch.empty_row(part)
        cdef Py_ssize_t start = self.starts[i]
        cdef bint storing = self.building and state.used + self.rows.padded // BLOCK <= self.room
        if storing:
            start = state.used
        if start >= 0:
            row.values = &self.values[part, start * self.ops.block_size]
            row.columns = &self.columns[part, start]
            if not storing:
                row.blocks = self.lengths[i]
                return row
        self.absorb(part, i, &row)
        self.tops[i] = row.top
        if storing:
            self.starts[i] = start
            self.lengths[i] = row.blocks
            state.used += row.blocks
        return row

    cdef void make_room(self, int part, double log_weight) noexcept nogil:
        """Rescales a part's column sums so that a row of this weight cannot overflow them."""
        cdef Part* state = &self.states[part]
        cdef double* total = &self.columns_total[part, 0]
        cdef double factor
        if log_weight > state.shift:
            factor = exp(max(state.shift - log_weight - HEADROOM, -FLUSH))
            factor = factor if factor > TINY else 0.0
            active().combine(factor, total, 0.0, total, total, self.rows.padded)
            state.weight *= factor
            state.shift = log_weight + HEADROOM

    cdef double prepare(self, int part, Py_ssize_t i, const double* u, Weights kind) noexcept nogil:
        """Returns a summed row's weight in the column sums, or for potentials its logarithm."""
        if kind == MASSES:
            return u[i] / self.sums[i]
        cdef double log_weight = u[i] + self.tilt * self.tops[i]
        if self.tilt != 1.0:
            log_weight += (self.tilt - 1.0) * (log(max(self.sums[i], 1e-300)) + self.top)
        self.make_room(part, log_weight)
        return log_weight

    cdef double weigh(self, int part, double weight, Weights kind) noexcept nogil:
        if kind == POTENTIALS:
            weight = exp(max(weight - self.states[part].shift, -FLUSH))
        weight = weight if weight > TINY else 0.0
        self.states[part].weight += weight
        return weight

    cdef void visit(self, int part, Py_ssize_t i, const double* u, Weights kind) noexcept nogil:
        if (kind == MASSES and u[i] == 0.0) or (kind == POTENTIALS and u[i] == -INFINITY):
            self.sums[i] = self.tops[i] = 0.0
            self.starts[i] = -1
            return
        cdef SparseRow row = self.fetch(part, i)
        self.states[part].blocks += row.blocks
        self.states[part].rows += 1
        cdef bint is_summed = self.building and not self.is_single
        self.sums[i] = row.sum if is_summed else self.ops.dot(&row, &self.scalings[0])
        if kind == NONE or row.blocks == 0:
            return
        cdef double weight = self.weigh(part, self.prepare(part, i, u, kind), kind)
        self.ops.add(&row, weight, &self.columns_total[part, 0])

    cdef bint visit_full_rows(self, int part, Py_ssize_t i, const double* u,
                              Weights kind) noexcept nogil:
        """Takes the next few rows together, if they are all stored in full."""
        cdef Py_ssize_t r, padded = self.rows.padded
        cdef double[FULL_ROWS] weights
        for r in range(i, i + FULL_ROWS):
            if self.starts[r] < 0 or self.lengths[r] * BLOCK < padded:
                return False
        cdef const double* values = &self.values[part, self.starts[i] * self.ops.block_size]
        self.ops.full_dots(values, padded, &self.scalings[0], &self.sums[i])
        self.states[part].blocks += FULL_ROWS * self.lengths[i]
        self.states[part].rows += FULL_ROWS
        if kind == NONE:
            return True
        for r in range(FULL_ROWS):
            weights[r] = self.prepare(part, i + r, u, kind)
        for r in range(FULL_ROWS):
            weights[r] = self.weigh(part, weights[r], kind)
        self.ops.full_add(values, padded, weights, &self.columns_total[part, 0])
        return True

    cdef void visit_turns(self, int part, Py_ssize_t start, Py_ssize_t stop, const double* u,
                          Weights kind) noexcept nogil:
        cdef Py_ssize_t i, end, first = start + part * self.group
        while first < stop:
            i, end = first, min(first + self.group, stop)
            while i < end:
                if i + FULL_ROWS <= end and self.visit_full_rows(part, i, u, kind):
                    i += FULL_ROWS
                else:
                    self.visit(part, i, u, kind)
                    i += 1
            first += self.parts * self.group

    cdef Py_ssize_t collect(self, double top, Weights kind, double* out) noexcept nogil:
        cdef Py_ssize_t j, inexact = 0, width = self.rows.width
        cdef double* total = &self.columns_total[0, 0]
        cdef double shift = -top, weight = 0.0, factor = 1.0, trusted
        cdef int part
        if kind == POTENTIALS:
            shift = -1e300
            for part in range(self.parts):
                shift = max(shift, self.states[part].shift)
        for part in range(self.parts):
            if kind == POTENTIALS:
                factor = exp(self.states[part].shift - shift)
            weight += factor * self.states[part].weight
            active().combine(part > 0, total, factor, &self.columns_total[part, 0], total,
                             width)
        trusted = exp(MARGIN) * (weight * exp(-self.depth) + self.rows.count * TINY)
        active().log_shifted(total, 1.0, shift, out, width)
        for j in range(width):
            if self.drift[j] == -INFINITY:
                out[j] = -INFINITY
            elif total[j] > trusted:
                out[j] += self.drift[j]
            else:
                out[j] = NAN
                inexact += 1
        return inexact

    cdef void note_movement(self, const double* v, bint has_columns) noexcept nogil:
        """The mean change of v, apart from a constant. Columns count by their mass, if known."""
        cdef double* weights = &self.columns_total[0, 0]
        cdef double* changes = &self.previous[<int>has_columns, 0]
        cdef double total = 1e-300, mean = 0.0, deviation = 0.0
        cdef Py_ssize_t j, width = self.rows.width
        for j in range(width):
            changes[j] = v[j] - changes[j]
            changes[j] = changes[j] if fabs(changes[j]) < INFINITY else 0.0
            weights[j] = weights[j] * self.scalings[j] if has_columns else 1.0
            total += weights[j]
            mean += weights[j] * changes[j]
        mean /= total
        for j in range(width):
            deviation += weights[j] * fabs(changes[j] - mean)
            changes[j] = v[j]
        self.movement = deviation / total

    def sweep(self, const double[::1] v, const double[::1] u, bint masses, double eta,
              double depth, double[::1] row_lse, double[::1] log_columns, check_stop,
              double tilt=1.0):
        """Fills the row log-sums and, given row masses or potentials u, the log column sums.

        A column too light to trust is left as NaN; the number of those is returned. `depth`
        is how far below its peak a row is kept, if the kernel has to be rebuilt. With potentials,
        the logarithm of a row's mass is u + tilt * row_lse.
        """
        cdef Weights kind = NONE if u is None else MASSES if masses else POTENTIALS
        cdef const double* weights = NULL
        if u is not None:
            weights = &u[0]
        cdef Py_ssize_t i, start, count = self.rows.count, blocks = 0, visited = 0
        cdef Py_ssize_t turn = self.group * self.parts
        cdef Py_ssize_t chunk = turn * (1 + self.threads * self.reader.rows_per_check // turn)
        cdef int part
        self.building = not self.is_reusable(&v[0], 1.0 / eta)
        if self.building:
            self.anchor_at(&v[0], 1.0 / eta, depth)
        cdef double top = max(active().peak(&self.drift[0], self.rows.width), -1e300)
        active().exp_shifted(&self.drift[0], top, -FLUSH, 1.0, &self.scalings[0],
                             self.rows.width)
        self.columns_total[:, :] = 0.0
        self.tilt, self.top = tilt, top
        for part in range(self.parts):
            self.states[part].blocks = self.states[part].rows = 0
            self.states[part].weight = 0.0
            self.states[part].shift = -1e300
        for start in range(0, count, chunk):
            if start:
                check_stop()
            for part in prange(self.parts, nogil=True, num_threads=self.threads,
                               schedule="dynamic"):
                self.visit_turns(part, start, min(start + chunk, count), weights, kind)
        for part in range(self.parts):
            blocks += self.states[part].blocks
            visited += self.states[part].rows
        self.density = blocks * BLOCK / max(1.0, <double>visited * self.rows.padded)
        if self.building and visited == count and self.density == 1.0:
            self.depth = self.most_depth  # nothing was dropped
        self.building = False
        self.built = True
        active().log_shifted(&self.sums[0], 1.0, top, &row_lse[0], count)
        for i in range(count):
            row_lse[i] += self.tops[i]
        cdef Py_ssize_t inexact = 0 if kind == NONE else self.collect(top, kind, &log_columns[0])
        if self.is_single:
            self.note_movement(&v[0], kind != NONE)
        return inexact

    def large_entries(self, double threshold, Py_ssize_t limit, check_stop):
        """Returns the last sweep's softmax above a threshold as CSR, or None past `limit`."""
        cdef Py_ssize_t i, entry, used = 0, count = self.rows.count
        cdef Py_ssize_t chunk = 1 + self.reader.rows_per_check // 4
        pointers = np.zeros(count + 1, dtype=np.intp)
        values = np.empty(limit + self.rows.padded + 1)
        columns = np.empty(len(values), dtype=np.intc)
        cdef Py_ssize_t[::1] ends = pointers
        cdef double[::1] found = values
        cdef int[::1] where = columns
        cdef SparseRow row
        cdef double scale
        for i in range(count):
            if i % chunk == chunk - 1:
                check_stop()
            if self.sums[i] > 0.0:
                row = self.fetch((i // self.group) % self.parts, i)
                used += self.ops.select(&row, &self.scalings[0], threshold * self.sums[i],
                                        &found[used], &where[used])
                if used > limit:
                    return None
                scale = 1.0 / self.sums[i]
                for entry in range(ends[i], used):
                    found[entry] *= scale
            ends[i + 1] = used
        return pointers, columns[:used], values[:used]
