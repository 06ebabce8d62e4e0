"""The sums of `Tiles` with one exponential for each tile, and not for each entry.

A tile holds exp(-cost) divided by its largest entry, and a block of a vector likewise. An entry is
the upper half of a double, which has the size of a float and the range of a double. A row that is
so light that underflow could matter to it is summed again, entry by entry.
"""

import numpy as np

cimport cython
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, exp, log
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy

from bench_ot._kernels.core.simd cimport CHECK_ENTRIES, active, team


cdef extern from "tile_products.h" nogil:
    ctypedef struct TileList:
        const uint32_t* tiles
        const int* blocks
        const int* listed
        const double* factors
        const double* x
        Py_ssize_t count
        double nudge

    double ROUGH_LOG(double half)

    ctypedef struct ProductOps:
        void (*add_products)(const TileList*, double*) noexcept nogil
        Py_ssize_t (*list_between)(const double*, Py_ssize_t, double, double, int*) noexcept nogil

    ProductOps product_ops_for(const char* path)

cdef enum:
    SIDE = 8
    RUN = 16  # exponentials are quickest in whole runs
    TILES_AT_ONCE = 2048

WIDEST_RANGE = 680.0  # of the exponents within a tile
cdef double FLOOR = -690.0  # the least exponent of any factor
cdef double LIGHT = exp(FLOOR + 50)  # nothing that underflows matters to a larger sum
cdef double FIRST_DEPTH = 12.0  # the tiles within this of the best show which others matter
cdef double LOWEST = -1e300


cdef struct Pass:
    # One input's potentials, as they are and as exponentials below their blocks' peaks.
    const double* v
    const double* x
    const double* peaks
    double depth, nudge
    # A thread's scratch, with a place for each tile of a strip.
    double* bounds
    double* factors
    int* listed


cdef inline double widened(uint32_t half) noexcept nogil:
    cdef uint64_t bits = <uint64_t>half << 32
    cdef double value = 0.0
    memcpy(&value, &bits, sizeof(double))
    return value


cdef inline double rough_log(uint32_t half) noexcept nogil:
    return ROUGH_LOG(half) if half else -INFINITY


@cython.final
cdef class ScaledTiles:
    """It overwrites the entries of `tiles`, whose range times `rate` is at most WIDEST_RANGE."""

    cdef const Py_ssize_t[::1] starts
    cdef const int[::1] blocks
    cdef const uint32_t[:, :, ::1] tiles
    cdef double[::1] least  # each tile's least exponent
    cdef ProductOps ops
    cdef readonly Py_ssize_t widest

    def __init__(self, tiles, double rate, check_stop):
        self.starts, self.blocks, costs = tiles.arrays()
        self.tiles = halves = costs.view(np.uint32)
        self.least = least = np.empty(len(costs))
        self.widest = tiles.widest
        cdef double[:, :, ::1] exponents
        for start in range(0, len(costs), TILES_AT_ONCE):
            check_stop()
            part = slice(start, start + TILES_AT_ONCE)
            exponents = values = np.multiply(costs[part], -rate, dtype=np.float64)
            least[part] = -values.max(axis=(1, 2), initial=LOWEST)
            values += least[part, None, None]
            active().exp_shifted(&exponents[0, 0, 0], 0.0, FLOOR, 1.0, &exponents[0, 0, 0],
                                 values.size)
            halves[part] = values.view(np.uint64) >> np.uint64(32)

    @property
    def nbytes(self):
        return self.tiles.nbytes + self.least.nbytes + self.blocks.nbytes

    cdef void add_between(self, const Pass* job, Py_ssize_t strip, double low, double high,
                          double* sums) noexcept nogil:
        """Adds the tiles whose bounds are above `low`, and no higher than `high`."""
        cdef Py_ssize_t at, first = self.starts[strip]
        cdef Py_ssize_t count = self.ops.list_between(job.bounds, self.starts[strip + 1] - first,
                                                      low, high, job.listed)
        for at in range(count):
            job.factors[at] = job.bounds[job.listed[at]]
        active().exp_shifted(job.factors, 0.0, FLOOR, 1.0, job.factors, (count + RUN - 1) & -RUN)
        cdef TileList found = TileList(&self.tiles[first, 0, 0], &self.blocks[first], job.listed,
                                       job.factors, job.x, count, job.nudge)
        self.ops.add_products(&found, sums)

    cdef double sum_row(self, const Pass* job, Py_ssize_t strip, Py_ssize_t row, double shift,
                        double* total) noexcept nogil:
        """Sums one row relative to about its largest exponent, which it returns.

        The bounds have been lowered by `shift`.
        """
        cdef Py_ssize_t t, j, first = self.starts[strip], stop = self.starts[strip + 1]
        cdef double top = LOWEST / 2, exponent, own
        for t in range(first, stop):
            if job.bounds[t - first] + shift > top:
                for j in range(SIDE):
                    exponent = job.v[SIDE * self.blocks[t] + j] - (1 + job.nudge) * self.least[t]
                    top = max(top, exponent + rough_log(self.tiles[t, j, row]))
        total[0] = 0.0
        for t in range(first, stop):
            if job.bounds[t - first] + shift - top > -job.depth:
                for j in range(SIDE):
                    exponent = job.v[SIDE * self.blocks[t] + j] - (1 + job.nudge) * self.least[t]
                    own = rough_log(self.tiles[t, j, row])
                    if exponent - top + own > -job.depth - 1:
                        total[0] += (exp(min(exponent - top, 709.0)) * (1 + job.nudge * own)
                                     * widened(self.tiles[t, j, row]))
        return top

    cdef void sum_strip(self, Pass job, Py_ssize_t strip, double* tops,
                        double* sums) noexcept nogil:
        """Finds eight rows' sums, each divided by the exponential of its top."""
        cdef Py_ssize_t t, row, first = self.starts[strip], count = self.starts[strip + 1] - first
        cdef const int* blocks = &self.blocks[first]
        cdef const double* least = &self.least[first]
        for t in range(count):
            job.bounds[t] = job.peaks[blocks[t]] - (1 + job.nudge) * least[t]
        cdef double top = active().peak(job.bounds, count), lightest = 1.0
        if top < LOWEST / 2:
            return
        for t in range(count, count + 3):
            job.bounds[t] = -INFINITY
        for t in range(count):
            job.bounds[t] -= top
        self.add_between(&job, strip, -FIRST_DEPTH, 0.0, sums)
        for row in range(SIDE):
            lightest = min(lightest, sums[row])
        self.add_between(&job, strip, max(log(lightest) - job.depth, FLOOR), -FIRST_DEPTH, sums)
        for row in range(SIDE):
            tops[row] = top
            if sums[row] < LIGHT:
                tops[row] = self.sum_row(&job, strip, row, top, sums + row)

    def row_lse(self, const double[:, ::1] v, double nudge, double depth, int threads, check_stop):
        """As `Tiles.row_lse`, at its own rate times 1 + nudge, for a tiny nudge."""
        cdef Py_ssize_t inputs = v.shape[0], strips = self.starts.shape[0] - 1
        cdef Py_ssize_t start, stop, strip, a, j, own
        cdef double[:, ::1] peaks = np.empty((inputs, v.shape[1] // SIDE)), x = np.empty_like(v)
        cdef double peak
        for a in range(inputs):
            for strip in range(peaks.shape[1]):
                peak = LOWEST
                for j in range(SIDE * strip, SIDE * (strip + 1)):
                    peak = max(peak, v[a, j])
                for j in range(SIDE * strip, SIDE * (strip + 1)):
                    x[a, j] = v[a, j] - peak
                peaks[a, strip] = peak
        active().exp_shifted(&x[0, 0], 0.0, FLOOR, 1.0, &x[0, 0], inputs * v.shape[1])
        threads = team(threads, <double>inputs * self.tiles.shape[0] * SIDE * SIDE)
        result = np.zeros((inputs, SIDE * strips))
        cdef double[:, ::1] sums = result, tops = np.zeros_like(result)
        cdef double[:, :, ::1] spare = np.zeros((threads, 2, self.widest // SIDE + RUN))
        cdef int[:, ::1] listed = np.empty((threads, self.widest // SIDE + RUN), dtype=np.intc)
        cdef Py_ssize_t chunk = threads + 8 * CHECK_ENTRIES // (inputs * SIDE * self.widest)
        self.ops = product_ops_for(active().name)
        for start in range(0, strips, chunk):
            check_stop()
            stop = min(start + chunk, strips)
            for strip in prange(start, stop, nogil=True, num_threads=threads, schedule="guided"):
                own = threadid()
                for a in range(inputs):
                    self.sum_strip(Pass(&v[a, 0], &x[a, 0], &peaks[a, 0], depth, nudge,
                                        &spare[own, 0, 0], &spare[own, 1, 0], &listed[own, 0]),
                                   strip, &tops[a, SIDE * strip], &sums[a, SIDE * strip])
        active().log_shifted(&sums[0, 0], 1.0, 0.0, &sums[0, 0], inputs * SIDE * strips)
        result += tops
        return result
