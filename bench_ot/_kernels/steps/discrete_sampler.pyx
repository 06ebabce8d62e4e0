"""Draws indices by their masses, in constant time each (a guide table: Chen and Asau, 1974)."""

import numpy as np

from cython.parallel cimport prange

from bench_ot._kernels.core.simd cimport prefetch, team

cdef enum:
    RUN = 256


cdef class DiscreteSampler:
    cdef const Py_ssize_t[::1] indices
    cdef const double[::1] cumulative
    cdef Py_ssize_t[::1] guide
    cdef Py_ssize_t last

    def __init__(self, indices, masses):
        self.indices, self.cumulative = indices, np.cumsum(masses)
        self.last = len(indices) - 1
        self.guide = np.empty(self.last + 2, dtype=np.intp)
        cdef Py_ssize_t cell, place = 0
        cdef double width = self.cumulative[self.last] / (self.last + 1)
        for cell in range(self.last + 2):
            while place < self.last and self.cumulative[place] <= cell * width:
                place += 1
            self.guide[cell] = place

    cdef void fill_run(self, const double* uniforms, Py_ssize_t* out,
                       Py_ssize_t count) noexcept nogil:
        """Works in stages, so that the core waits for many cache misses at once."""
        cdef Py_ssize_t t, place
        cdef double level
        for t in range(count):
            out[t] = self.guide[<Py_ssize_t>(uniforms[t] * (self.last + 1))]
        for t in range(count):
            prefetch(&self.cumulative[out[t]])
        for t in range(count):
            place, level = out[t], uniforms[t] * self.cumulative[self.last]
            while place > 0 and self.cumulative[place - 1] > level:  # rounding, at a cell's edge
                place -= 1
            while place < self.last and self.cumulative[place] <= level:
                place += 1
            out[t] = place
        for t in range(count):
            out[t] = self.indices[out[t]]

    def fill(self, const double[::1] uniforms, Py_ssize_t[::1] out, int threads):
        """`uniforms` lie in [0, 1)."""
        cdef Py_ssize_t start, count = uniforms.shape[0]
        threads = team(threads, 20.0 * count)
        for start in prange(0, count, RUN, nogil=True, num_threads=threads, schedule="guided"):
            self.fill_run(&uniforms[start], &out[start], min(<Py_ssize_t>RUN, count - start))
