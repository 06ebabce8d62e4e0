"""Log-sum-exps over a sparse matrix of costs that is stored in 8 x 8 tiles.

Every row is summed relative to its own largest term, so the potentials may span any range.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY

from bench_ot._kernels.core.simd cimport CHECK_ENTRIES, FLUSH, active, team


cdef extern from "strip_terms.h" nogil:
    ctypedef struct Strip:
        const float* tiles
        const float* summaries
        const int* blocks
        Py_ssize_t count
        const double* v
        const double* peaks
        double rate, depth

    ctypedef Py_ssize_t (*StripTerms)(const Strip*, int*, double*, double*) noexcept nogil
    StripTerms strip_terms_for(const char* path)

cdef enum:
    SIDE = 8


cdef class Tiles:
    """It takes over the arrays of a `marching.Table`. Vectors are padded to whole tiles."""

    cdef const Py_ssize_t[::1] starts
    cdef const int[::1] blocks
    cdef float[:, :, ::1] tiles, summaries
    cdef readonly Py_ssize_t widest  # the most entries in a row
    cdef readonly double largest  # of the finite entries
    cdef readonly double widest_range  # of those within a tile

    def __init__(self, starts, blocks, tiles, bint symmetrise, check_stop):
        """With `symmetrise`, each entry becomes the mean of itself and its mirror image."""
        self.starts, self.blocks, self.tiles = starts, blocks, tiles
        self.summaries = None
        self.widest = SIDE * np.diff(starts).max()
        cdef Py_ssize_t[::1] unmatched = np.array(starts)
        cdef Py_ssize_t strip, t
        for strip in range(len(starts) - 1):
            check_stop()
            for t in range(self.starts[strip], self.starts[strip + 1]):
                if symmetrise and t >= unmatched[strip]:
                    self.mirror(strip, t, unmatched)
                self.measure(t)

    cdef void mirror(self, Py_ssize_t strip, Py_ssize_t t,
                     Py_ssize_t[::1] unmatched) noexcept nogil:
        """Strips are visited in order, so each one's mirror images are met in order too."""
        cdef Py_ssize_t i, j, other = self.blocks[t], stop = self.starts[other + 1]
        cdef Py_ssize_t image = t if other == strip else unmatched[other]
        cdef float mean
        while other > strip and image < stop and self.blocks[image] < strip:
            self.clear(image)
            image += 1
        if other < strip or image == stop or self.blocks[image] != strip:
            self.clear(t)
        else:
            for j in range(SIDE):
                for i in range(SIDE):
                    mean = (self.tiles[t, j, i] + self.tiles[image, i, j]) / 2
                    self.tiles[t, j, i] = self.tiles[image, i, j] = mean
            image += 1
        if other > strip:
            unmatched[other] = image

    cdef void clear(self, Py_ssize_t t) noexcept nogil:
        cdef Py_ssize_t at
        for at in range(SIDE * SIDE):
            (&self.tiles[t, 0, 0])[at] = INFINITY

    cdef void measure(self, Py_ssize_t t) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef float entry, least, most, lowest = INFINITY, largest = 0
        for j in range(SIDE):
            least, most = INFINITY, 0
            for i in range(SIDE):
                entry = self.tiles[t, j, i]
                least, most = min(least, entry), max(most, entry if entry < INFINITY else 0)
            lowest, largest = min(lowest, least), max(largest, most)
        self.largest = max(self.largest, largest)
        self.widest_range = max(self.widest_range, largest - lowest)

    def summarise(self):
        """Prepares for `row_lse`. Tiles that are only to be scaled need not."""
        tiles = np.asarray(self.tiles)
        self.summaries = summaries = np.repeat(tiles[:, :1], 2, axis=1)
        for j in range(1, SIDE):
            np.minimum(summaries[:, 1], tiles[:, j], out=summaries[:, 1])
        return self

    def arrays(self):
        return np.asarray(self.starts), np.asarray(self.blocks), np.asarray(self.tiles)

    @property
    def nbytes(self):
        return self.tiles.nbytes + self.summaries.nbytes + self.blocks.nbytes

    def transposed(self, check_stop):
        blocks, strips = np.asarray(self.blocks), np.arange(len(self.starts) - 1, dtype=np.intc)
        order, starts = np.argsort(blocks, kind="stable"), np.r_[0, np.bincount(blocks).cumsum()]
        cdef Py_ssize_t[::1] sources = order
        cdef float[:, :, ::1] tiles = np.empty_like(self.tiles)
        cdef Py_ssize_t t, i, j
        for t in range(len(order)):
            for j in range(SIDE):
                for i in range(SIDE):
                    tiles[t, j, i] = self.tiles[sources[t], i, j]
        return Tiles(starts, strips.repeat(np.diff(self.starts))[order], tiles, False, check_stop)

    cdef void sum_strip(self, const Strip* strip, StripTerms list_terms, int* listed, double* terms,
                        double* tops, double* sums) noexcept nogil:
        cdef Py_ssize_t i, _, count = list_terms(strip, listed, terms, tops)
        cdef double[SIDE] totals = [0, 0, 0, 0, 0, 0, 0, 0]
        active().exp_shifted(terms, 0.0, -FLUSH, 1.0, terms, SIDE * count)
        for _ in range(count):
            totals[0], totals[1] = totals[0] + terms[0], totals[1] + terms[1]
            totals[2], totals[3] = totals[2] + terms[2], totals[3] + terms[3]
            totals[4], totals[5] = totals[4] + terms[4], totals[5] + terms[5]
            totals[6], totals[7] = totals[6] + terms[6], totals[7] + terms[7]
            terms += SIDE
        for i in range(SIDE):
            sums[i] = totals[i]

    def row_lse(self, const double[:, ::1] v, double rate, double depth, int threads, check_stop):
        """Returns ln sum_j exp(v_j - rate C_ij), less the terms `depth` below a row's largest."""
        cdef Py_ssize_t inputs = v.shape[0], strips = self.starts.shape[0] - 1
        cdef Py_ssize_t start, stop, strip, a, j, first
        cdef double[:, ::1] peaks = np.empty((inputs, v.shape[1] // SIDE))
        cdef double peak
        for a in range(inputs):
            for strip in range(peaks.shape[1]):
                peak = v[a, SIDE * strip]
                for j in range(1, SIDE):
                    peak = max(peak, v[a, SIDE * strip + j])
                peaks[a, strip] = peak
        threads = team(threads, <double>inputs * self.tiles.shape[0] * SIDE * SIDE)
        result, totals = np.empty((inputs, SIDE * strips)), np.empty((inputs, SIDE * strips))
        cdef double[:, ::1] tops = result, sums = totals
        cdef double[:, ::1] terms = np.empty((threads, SIDE * (self.widest + SIDE)))
        cdef int[:, ::1] listed = np.empty((threads, self.widest + 16), dtype=np.intc)
        cdef StripTerms list_terms = strip_terms_for(active().name)
        cdef Py_ssize_t chunk = threads + 4 * CHECK_ENTRIES // (inputs * SIDE * self.widest)
        cdef Strip part
        for start in range(0, strips, chunk):
            check_stop()
            stop = min(start + chunk, strips)
            for strip in prange(start, stop, nogil=True, num_threads=threads, schedule="guided"):
                first = self.starts[strip]
                for a in range(inputs):
                    part = Strip(&self.tiles[first, 0, 0], &self.summaries[first, 0, 0],
                                 &self.blocks[first], self.starts[strip + 1] - first, &v[a, 0],
                                 &peaks[a, 0], rate, depth)
                    self.sum_strip(&part, list_terms, &listed[threadid(), 0], &terms[threadid(), 0],
                                   &tops[a, SIDE * strip], &sums[a, SIDE * strip])
        with np.errstate(divide="ignore"):
            result += np.log(totals, out=totals)
        return result
