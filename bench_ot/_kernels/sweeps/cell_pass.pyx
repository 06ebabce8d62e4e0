"""One pass over a cost whose rows and columns are sorted into cells. It stores no kernel.

A few rows at a time visit the column cells, and skip those that a bound shows to be negligible.
The pass can leave behind the rows' large entries, and the sums of the rest over each cell.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, M_LN2, M_LOG2E, exp, log
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from bench_ot._kernels.clouds.cell_points cimport CellPoints
from bench_ot._kernels.core.cells cimport (
    STRIP, TILE_DEPTH, TILE_HEIGHT_LIMIT, Selection, Tile, TileOps,
)
from bench_ot._kernels.core.simd cimport FLUSH, LANES, active

from bench_ot._kernels.core.simd import aligned

CELL_PADDING, TILE_HEIGHT, GREATEST_DEPTH = STRIP, TILE_HEIGHT_LIMIT, TILE_DEPTH

cdef enum:
    HEIGHT = TILE_HEIGHT_LIMIT
    SPARE = 4  # a row may list this many times its share of the room, if others have left it

cdef double HEADROOM = 10.0  # so that the columns' sums are rescaled only a few times
cdef double LEAST_SHARE = 1e-12  # of its row; no smaller entry is listed for the row's sake


cdef inline double log_below(double x) noexcept nogil:
    """A quick lower bound on ln(x), within ln(2) of it."""
    cdef int64_t bits
    memcpy(&bits, &x, sizeof(double))
    return M_LN2 * ((bits >> 52) - 1023)


cdef class CellPass:
    """Without `sum_columns` it finds only the rows' log-sum-exps, and in float64 their mean costs.

    `terms` are two arrays, (rows, column cells) and (row cells, columns), whose sum is at most the
    cost. `order` has, for each row cell, the order in which to visit the column cells. Only entries
    below e^-depth of their row's sum are skipped.
    """

    cdef const Py_ssize_t[::1] row_starts, column_starts
    cdef const Py_ssize_t[:, ::1] order
    cdef const double[:, ::1] row_terms, column_terms
    cdef const double[::1] v
    cdef double inverse_eta, depth
    cdef const TileOps* ops
    cdef Py_ssize_t cells, width, first_row, value_size
    cdef int threads
    cdef CellPoints points
    cdef const double[:, ::1] block
    cdef bint multiplies  # in float32
    # Each thread's scratch.
    cdef double[:, ::1] buffers, costs, gathered, peaks, exponents, list_values
    cdef float[:, ::1] packed_rows, split_terms
    cdef int[:, ::1] list_columns
    cdef unsigned char[:, ::1] tile_bytes
    # The rule for the rows.
    cdef const double[::1] log_weights
    cdef double exponent, ceiling
    # What is listed.
    cdef const double[::1] row_masses
    cdef const float[::1] column_thresholds
    cdef int rank
    cdef double least_top
    cdef Py_ssize_t room
    cdef Py_ssize_t[::1] used

    cdef readonly double[::1] row_lse, mean_costs, shifts, entry_values
    cdef readonly double[:, ::1] column_sums, row_sums
    cdef readonly int[::1] entry_columns
    cdef readonly Py_ssize_t[:, ::1] spans
    cdef readonly Py_ssize_t[::1] visited  # the pairs that each row cell has computed

    def __init__(self, starts, terms, order, v, double eta, double depth, bint single, int threads):
        self.row_starts, self.column_starts = starts
        self.row_terms, self.column_terms = terms
        self.order, self.v, self.inverse_eta, self.depth = order, v, 1.0 / eta, depth
        self.cells, self.width, self.threads = order.shape[1], len(v), threads
        self.ops = &active().cells.in_single if single else &active().cells.in_double
        self.value_size = sizeof(float) if single else sizeof(double)
        self.buffers = aligned(threads, HEIGHT * self.width * self.value_size // sizeof(double))
        self.peaks = aligned(threads, 2 * self.cells)
        self.exponents = aligned(threads, max(self.width, HEIGHT * self.cells))
        self.tile_bytes = np.empty((threads, self.cells * sizeof(Tile)), dtype=np.uint8)
        self.row_lse, self.mean_costs = np.zeros((2, self.row_terms.shape[0]))
        self.visited, self.log_weights = np.zeros(len(order), dtype=np.intp), None

    def read_from(self, block, Py_ssize_t first_row):
        """Takes the costs from an array of the rows that are visited next."""
        self.block, self.first_row = block, first_row

    def compute_from(self, CellPoints points):
        """If they are laid out for floats, the cost must be the terms plus a squared distance."""
        self.points, self.multiplies = points, points.packed_floats is not None
        if self.multiplies:
            self.packed_rows = np.zeros((self.threads, HEIGHT * points.dimension), dtype=np.float32)
            self.split_terms = aligned(self.threads, self.width).view(np.float32)
        else:
            self.costs = aligned(self.threads, HEIGHT * np.diff(self.column_starts).max())
            self.gathered = aligned(2 * self.threads, HEIGHT * (points.dimension + 1))

    def sum_columns(self, log_weights, double exponent, double ceiling):
        """A row's potential is the lesser of log_weight + (exponent - 1) row_lse and the ceiling.

        Each row cell's `column_sums` are in units of exp(its shift).
        """
        self.log_weights, self.exponent, self.ceiling = log_weights, exponent, ceiling
        self.column_sums = aligned(self.order.shape[0], self.width, 0.0)
        self.shifts = np.full(self.order.shape[0], -1e300)

    def list_entries(self, row_masses, column_thresholds, int rank, double least_top,
                     Py_ssize_t room):
        """Lists about `room` entries a row at most, and leaves them out of the sums.

        A row lists the entries above the `rank`-th of its lanes' peaks, unless all of its softmax
        is below `least_top`. `row_sums` gets the rest of the softmax, (column cells, rows).
        """
        count = self.row_lse.shape[0]
        self.row_masses, self.column_thresholds = row_masses, column_thresholds
        self.rank, self.least_top, self.room = rank, least_top, room
        self.list_values = aligned(self.threads, HEIGHT * SPARE * room)
        self.list_columns = np.empty((self.threads, HEIGHT * SPARE * room), dtype=np.intc)
        self.entry_values = np.empty(count * room + 1)
        self.entry_columns = np.empty(count * room + 1, dtype=np.intc)
        self.spans = np.zeros((count, 2), dtype=np.intp)
        self.used = np.asarray(self.row_starts) * room
        self.row_sums = np.zeros((self.cells, count))

    cdef void enter_cell(self, int thread, Py_ssize_t cell) noexcept nogil:
        """Finds the columns' part of each bound, and of each product's exponents."""
        cdef double* exponents = &self.exponents[thread, 0]
        cdef float* terms
        cdef Py_ssize_t other, j, first, stop
        cdef double top, term
        active().combine(1.0, &self.v[0], -self.inverse_eta, &self.column_terms[cell, 0],
                         exponents, self.width)
        for other in range(self.cells):
            first, stop = self.column_starts[other], self.column_starts[other + 1]
            self.peaks[thread, other] = active().peak(exponents + first, stop - first)
            if not self.multiplies:
                continue
            active().combine(1.0, exponents + first, -self.inverse_eta, &self.points.y_norms[first],
                             exponents + first, stop - first)
            top = max(active().peak(exponents + first, stop - first), -1e300)
            self.peaks[thread, self.cells + other] = top
            for j in range(first, stop):
                terms = &self.split_terms[thread, 2 * j - j % STRIP]
                term = M_LOG2E * (exponents[j] - top)
                terms[0] = <float>term
                terms[STRIP] = <float>(term - terms[0]) if term > -1e30 else 0.0

    cdef void compute(self, int thread, Py_ssize_t i, Py_ssize_t other, Tile* tile,
                      double* floors) noexcept nogil:
        cdef double[HEIGHT] offsets
        cdef Py_ssize_t r
        if self.points is None:
            self.ops.exp_costs(tile, &self.block[i - self.first_row, tile.first], self.width,
                               &self.v[0], self.inverse_eta, floors)
            return
        if not self.multiplies:
            self.points.fill(&self.gathered[2 * thread, 0], tile.rows, other, tile.first,
                             tile.length, &self.gathered[2 * thread + 1, 0], &self.costs[thread, 0])
            self.ops.exp_costs(tile, &self.costs[thread, 0], tile.length, &self.v[0],
                               self.inverse_eta, floors)
            return
        for r in range(tile.rows):
            offsets[r] = self.peaks[thread, self.cells + other] - self.inverse_eta * (
                self.row_terms[i + r, other] + self.points.x_norms[i + r])
            floors[r] -= offsets[r]
        active().cells.exp_products(tile, &self.packed_rows[thread, 0],
                                    &self.points.packed_floats[0], self.points.dimension,
                                    &self.split_terms[thread, 0], floors)
        for r in range(tile.rows):
            tile.tops[r] += offsets[r]

    cdef Py_ssize_t find_tiles(self, int thread, Py_ssize_t cell, Py_ssize_t i, Py_ssize_t rows,
                               double* best, Py_ssize_t* others) noexcept nogil:
        """Computes the tiles that matter, and returns their number.

        `best` gets a lower bound on each row's log-sum-exp that is at least its largest exponent.
        """
        cdef Tile* tiles = <Tile*>&self.tile_bytes[thread, 0]
        cdef char* free = <char*>&self.buffers[thread, 0]
        cdef double[HEIGHT] floors
        cdef Py_ssize_t r, place, other, count = 0
        cdef bint matters
        cdef Tile* tile
        for r in range(rows):
            best[r] = -1e300
        if self.multiplies:
            self.points.pack_rows(cell, i, rows, 2 * M_LOG2E * self.inverse_eta,
                                  &self.packed_rows[thread, 0])
        elif self.points is not None:
            self.points.gather(i, rows, &self.gathered[2 * thread, 0])
        for place in range(self.cells):
            other, matters = self.order[cell, place], False
            for r in range(rows):
                floors[r] = best[r] - self.depth
                matters |= (self.peaks[thread, other]
                            - self.inverse_eta * self.row_terms[i + r, other] >= floors[r])
            if not matters:
                continue
            tile = tiles + count
            tile.values, tile.rows, tile.first = free, rows, self.column_starts[other]
            tile.length = self.column_starts[other + 1] - tile.first
            self.visited[cell] += rows * tile.length
            self.compute(thread, i, other, tile, floors)
            matters = False
            for r in range(rows):
                if tile.sums[r] > 0.0:
                    best[r], matters = max(best[r], tile.tops[r] + log_below(tile.sums[r])), True
            if matters:
                free += HEIGHT * tile.length * self.value_size
                others[count] = other
                count += 1
        return count

    cdef void sum_rows(self, int thread, Py_ssize_t i, Py_ssize_t rows, Py_ssize_t count,
                       const double* best) noexcept nogil:
        cdef Tile* tiles = <Tile*>&self.tile_bytes[thread, 0]
        cdef double* factors = &self.exponents[thread, 0]
        cdef double[HEIGHT] totals, costs
        cdef Py_ssize_t r, t
        for t in range(count):
            for r in range(rows):
                factors[t * rows + r] = tiles[t].tops[r] - best[r]
        active().exp_shifted(factors, 0.0, -self.depth, 1.0, factors, count * rows)
        for r in range(rows):
            totals[r] = costs[r] = 0.0
        for t in range(count):
            for r in range(rows):
                totals[r] += factors[t * rows + r] * tiles[t].sums[r]
                if self.value_size == sizeof(double):
                    costs[r] += factors[t * rows + r] * tiles[t].costs[r]
        for r in range(rows):
            self.row_lse[i + r] = best[r] + log(totals[r])
            totals[r] = 1.0 / max(totals[r], 0.25)
            self.mean_costs[i + r] = costs[r] * totals[r]
        for t in range(count):
            for r in range(rows):
                tiles[t].shares[r] = factors[t * rows + r] * totals[r] * (tiles[t].sums[r] > 0.0)

    cdef void list_rows(self, int thread, Py_ssize_t cell, Py_ssize_t i, Py_ssize_t rows,
                        Py_ssize_t count, const Py_ssize_t* others) noexcept nogil:
        cdef Tile* tiles = <Tile*>&self.tile_bytes[thread, 0]
        cdef Selection selection
        cdef double[LANES] peaks
        cdef Py_ssize_t r, t, start
        cdef double top
        selection.room = min(((i + rows) * self.room - self.used[cell]) // rows, SPARE * self.room)
        selection.column_thresholds = &self.column_thresholds[0]
        selection.values = &self.list_values[thread, 0]
        selection.columns = &self.list_columns[thread, 0]
        for r in range(rows):
            top = 0.0
            for t in range(count):
                top = max(top, tiles[t].shares[r])
            selection.counts[r], selection.thresholds[r] = 0, INFINITY
            selection.masses[r] = self.row_masses[i + r]
            if top > self.least_top:
                self.ops.lane_peaks(tiles, count, r, LEAST_SHARE, peaks)
                selection.thresholds[r] = max(-active().lane_bound(peaks, self.rank), LEAST_SHARE)
        for t in range(count):
            self.ops.select(tiles + t, &selection)
            for r in range(rows):
                self.row_sums[others[t], i + r] = tiles[t].shares[r] * tiles[t].sums[r]
        for r in range(rows):
            start = self.spans[i + r, 0] = self.used[cell]
            self.spans[i + r, 1] = self.used[cell] = start + selection.counts[r]
            memcpy(&self.entry_values[start], selection.values + r * selection.room,
                   selection.counts[r] * sizeof(double))
            memcpy(&self.entry_columns[start], selection.columns + r * selection.room,
                   selection.counts[r] * sizeof(int))

    cdef void add_columns(self, int thread, Py_ssize_t cell, Py_ssize_t i, Py_ssize_t rows,
                          Py_ssize_t count) noexcept nogil:
        cdef Tile* tiles = <Tile*>&self.tile_bytes[thread, 0]
        cdef double* sums = &self.column_sums[cell, 0]
        cdef double[HEIGHT] masses
        cdef double lse, top = -INFINITY
        cdef Py_ssize_t r, t
        for r in range(rows):
            lse = self.row_lse[i + r]
            masses[r] = lse if lse == -INFINITY else min(
                self.log_weights[i + r] + self.exponent * lse, self.ceiling + lse)
            top = max(top, masses[r])
        if top > self.shifts[cell]:
            active().scale_flushed(sums, exp(max(self.shifts[cell] - top - HEADROOM, -FLUSH)),
                                   exp(-FLUSH), self.width)
            self.shifts[cell] = top + HEADROOM
        active().exp_shifted(masses, self.shifts[cell], -FLUSH, 1.0, masses, rows)
        for t in range(count):
            self.ops.add_columns(tiles + t, masses, sums)

    cdef bint has_mass(self, Py_ssize_t i, Py_ssize_t rows) noexcept nogil:
        return self.log_weights is None or active().peak(&self.log_weights[i], rows) > -INFINITY

    cdef void visit_rows(self, int thread, Py_ssize_t cell, Py_ssize_t start, Py_ssize_t stop,
                         Py_ssize_t* others) noexcept nogil:
        cdef double[HEIGHT] best
        cdef Py_ssize_t rows, count, i = start
        self.enter_cell(thread, cell)
        while i < stop:
            rows = min(<Py_ssize_t>HEIGHT, stop - i)
            if self.has_mass(i, rows):
                count = self.find_tiles(thread, cell, i, rows, best, others)
                self.sum_rows(thread, i, rows, count, best)
                if self.room:
                    self.list_rows(thread, cell, i, rows, count, others)
                if self.log_weights is not None:
                    self.add_columns(thread, cell, i, rows, count)
            i += rows

    def visit(self, const Py_ssize_t[:, ::1] runs):
        """Each run is a cell, and a start and a stop in its rows. The cells must differ.

        A cell's rows must be visited in order.
        """
        cdef Py_ssize_t[:, ::1] others = np.empty((self.threads, self.cells + 8), dtype=np.intp)
        cdef Py_ssize_t run
        for run in prange(runs.shape[0], nogil=True, num_threads=self.threads, schedule="dynamic"):
            self.visit_rows(threadid(), runs[run, 0], runs[run, 1], runs[run, 2],
                            &others[threadid(), 0])
