"""One input's rows, for threads that each read some in order, in the fastest way that there is.

In many dimensions they are made a tile at a time, by a matrix product if the metric allows. In few,
a tree finds the blocks that matter. Costs agree with `Rows.row` to a few ulp, not to the bit.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals

from bench_ot._kernels.core.simd cimport (
    EUCLIDEAN, POLL_ENTRIES, SQEUCLIDEAN, TILE_ROWS, SparseRow, active,
)

from bench_ot._kernels.core.rows import in_blocks, pad
from bench_ot._kernels.core.simd import aligned

cdef enum:
    TILED_FROM = 4  # dimensions
    MULTIPLIED_FROM = 12
    TILE_ENTRIES = 4000000
    MOST_HEIGHT = 48
    CENTRE_SAMPLE = 15
    PRUNING = 32  # how many more rows a tree is trusted with between two polls


cdef class Reader:
    def __init__(self, Rows rows, Py_ssize_t input, int parts):
        self.rows, self.input, self.scratch = rows, input, Scratch(rows.padded, parts)
        self.rows_a_poll = POLL_ENTRIES // rows.effort
        if rows.metric < 0:
            return
        cdef Py_ssize_t dimension = rows.points.shape[2], own = input % rows.targets.shape[0]
        if dimension < TILED_FROM:
            if rows.prunes:
                self.boxes = Boxes(rows.targets[own], rows.others[own])
                self.rows_a_poll *= PRUNING
            return
        self.height = min(TILE_ENTRIES // rows.padded, <Py_ssize_t>MOST_HEIGHT)
        self.height = TILE_ROWS * max(self.height // TILE_ROWS, 1)
        self.tiles = aligned(parts, self.height * rows.padded)
        self.held = np.zeros((parts, 16), dtype=np.intp)  # a cache line or two for each
        self.multiplies = rows.metric in (SQEUCLIDEAN, EUCLIDEAN) and dimension >= MULTIPLIED_FROM
        if self.multiplies:
            self.work = aligned(parts, self.height * (dimension + 1))
            self.prepare_products()

    cdef prepare_products(self):
        cdef Rows rows = self.rows
        if rows.centred is None:
            # A median, since an outlier would take a mean far from all the points.
            sample = np.asarray(rows.targets[0])[::1 + rows.width // CENTRE_SAMPLE]
            middle = np.sort(np.ascontiguousarray(sample.T))[:, len(sample) // 2].copy()
            rows.centred = middle, *in_blocks(rows.targets, middle, 0.0)
        cdef Py_ssize_t own = self.input % rows.targets.shape[0]
        cdef const double[::1] centre = rows.centred[0]
        cdef const double[:, ::1] packed = rows.centred[1], norms = rows.centred[2]
        self.products = Products(&rows.targets[own, 0, 0], &centre[0], &packed[own, 0],
                                 &norms[own, 0], rows.points.shape[2], rows.padded, rows.metric)

    cdef void fill(self, int part, Py_ssize_t start, Py_ssize_t stop, double* out) noexcept nogil:
        if self.multiplies:
            active().product_costs(&self.products, self.rows.stored(self.input, start),
                                   stop - start, &self.work[part, 0], out)
        else:
            self.rows.group(self.input, start, stop, out)

    cdef const double* costs(self, int part, Py_ssize_t i) noexcept nogil:
        if not self.height:
            return self.rows.row(self.input, i, &self.scratch.floats[3 * part, 0])
        cdef Py_ssize_t* held = &self.held[part, 0]
        if not held[0] <= i < held[1]:
            held[0] = i
            held[1] = min(i - i % self.height + self.height, self.rows.count)
            self.fill(part, held[0], held[1], &self.tiles[part, 0])
        return &self.tiles[part, (i - held[0]) * self.rows.padded]

    cdef void aim(self, const double* v, double inverse_eta, int threads) noexcept nogil:
        """`v` is padded, and must stay as it is while rows are absorbed."""
        self.v, self.inverse_eta = v, inverse_eta
        if self.boxes is not None:
            self.boxes.aim(v, inverse_eta, threads)

    cdef const double* absorb(self, int part, Py_ssize_t i, double depth,
                              SparseRow* row) noexcept nogil:
        """Returns the row's costs, which hold at the blocks that were kept."""
        cdef double* near = &self.scratch.floats[3 * part, 0]
        cdef double* exponents = &self.scratch.floats[3 * part + 1, 0]
        if self.boxes is not None:
            active().absorb_near(&self.boxes.tree, self.rows.stored(self.input, i), depth, near,
                                 exponents, row)
            return near
        cdef const double* costs = self.costs(part, i)
        active().absorb(costs, self.v, self.inverse_eta, depth, self.rows.padded, exponents, row)
        return costs

    def block(self, Py_ssize_t start, Py_ssize_t stop):
        """Padded rows of a cloud in many dimensions."""
        result = aligned(stop - start + TILE_ROWS, self.rows.padded)
        cdef double[:, ::1] out = result
        cdef Py_ssize_t first = start
        with nogil:
            while first < stop:
                self.fill(0, first, min(first + self.height, stop), &out[first - start, 0])
                first += self.height
        return result[:stop - start]

    def minima(self, g, poll):
        """Of each row's costs less g."""
        result = np.empty(self.rows.count)
        cdef double[::1] out = result
        cdef double[:, ::1] potential = pad(g[None])
        cdef SparseRow row = self.scratch.blank(0)
        cdef Py_ssize_t i
        self.aim(&potential[0, 0], 1.0, 1)
        for i in range(self.rows.count):
            if i % (self.rows_a_poll + 1) == 0:
                PyErr_CheckSignals()
                poll()
            self.absorb(0, i, -1.0, &row)
            out[i] = -row.top
        return result
