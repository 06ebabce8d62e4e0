"""Reads one input's cost rows, for threads that each take some of them in order.

In many dimensions rows are computed a tile at a time, by a matrix product if the metric allows. In
few, a tree finds the significant blocks. Costs agree with `Rows.row` to a few ulp, not to the bit.
"""

import numpy as np

from bench_ot._kernels.core.metric cimport apply_exponent, is_product
from bench_ot._kernels.core.simd cimport CHECK_ENTRIES, TILE_ROWS, SparseRow, active

from bench_ot._kernels.core.rows import in_blocks
from bench_ot._kernels.core.simd import aligned

cdef enum:
    TILED_FROM = 4  # dimensions
    MULTIPLIED_FROM = 12
    TILE_ENTRIES = 4000000
    MOST_HEIGHT = 48
    CENTRE_SAMPLE = 15
    PRUNING = 32  # with a tree, so many times more rows are read between two checks


cdef class Reader:
    def __init__(self, Rows rows, Py_ssize_t input, int parts):
        self.rows, self.input, self.scratch = rows, input, Scratch(rows.padded, parts)
        self.rows_per_check = CHECK_ENTRIES // rows.effort
        if rows.metric < 0:
            return
        cdef Py_ssize_t dimension = rows.points.shape[2], cloud = input % rows.targets.shape[0]
        if dimension < TILED_FROM:
            if rows.prunes:
                self.boxes = Boxes(rows.targets[cloud], rows.others[cloud])
                self.rows_per_check *= PRUNING
            return
        self.height = min(TILE_ENTRIES // rows.padded, <Py_ssize_t>MOST_HEIGHT)
        self.height = TILE_ROWS * max(self.height // TILE_ROWS, 1)
        self.tiles = aligned(parts, self.height * rows.padded)
        self.cached = np.zeros((parts, 16), dtype=np.intp)  # a cache line or two for each
        self.multiplies = is_product(&rows.code.metric) and dimension >= MULTIPLIED_FROM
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
        cdef Py_ssize_t cloud = self.input % rows.targets.shape[0]
        cdef const double[::1] centre = rows.centred[0]
        cdef const double[:, ::1] packed = rows.centred[1], norms = rows.centred[2]
        self.products = Products(&rows.targets[cloud, 0, 0], &centre[0], &packed[cloud, 0],
                                 &norms[cloud, 0], rows.points.shape[2], rows.padded, rows.metric)

    cdef void fill(self, int part, Py_ssize_t start, Py_ssize_t stop, double* out) noexcept nogil:
        if self.multiplies:
            active().product_costs(&self.products, self.rows.stored(self.input, start),
                                   stop - start, &self.work[part, 0], out)
            apply_exponent(&self.rows.code.metric, out, (stop - start) * self.rows.padded)
        else:
            self.rows.group(self.input, start, stop, out)

    cdef const double* costs(self, int part, Py_ssize_t i) noexcept nogil:
        if not self.height:
            return self.rows.row(self.input, i, &self.scratch.floats[3 * part, 0])
        cdef Py_ssize_t* cached = &self.cached[part, 0]
        if not cached[0] <= i < cached[1]:
            cached[0] = i
            cached[1] = min(i - i % self.height + self.height, self.rows.count)
            self.fill(part, cached[0], cached[1], &self.tiles[part, 0])
        return &self.tiles[part, (i - cached[0]) * self.rows.padded]

    cdef void set_potentials(self, const double* v, double inverse_eta, int threads) noexcept nogil:
        """`v` is padded, and must stay as it is while rows are absorbed."""
        self.v, self.inverse_eta = v, inverse_eta
        if self.boxes is not None:
            self.boxes.set_potentials(v, inverse_eta, threads)

    cdef const double* absorb(self, int part, Py_ssize_t i, double depth,
                              SparseRow* row) noexcept nogil:
        """Computes a truncated Gibbs row, and returns its costs, valid at the kept blocks."""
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
        """Returns padded cost rows of a cloud in many dimensions."""
        result = aligned(stop - start + TILE_ROWS, self.rows.padded)
        cdef double[:, ::1] out = result
        cdef Py_ssize_t first = start
        with nogil:
            while first < stop:
                self.fill(0, first, min(first + self.height, stop), &out[first - start, 0])
                first += self.height
        return result[:stop - start]
