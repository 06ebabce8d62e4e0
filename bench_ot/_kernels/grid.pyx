"""The log-domain convolution with a grid's Gibbs kernel, one axis at a time."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.string cimport memcpy

from bench_ot._kernels.simd cimport (BLOCK, GRID_FLOOR, GRID_SPAN, LIFT, POLL_ENTRIES,
                                     SQEUCLIDEAN, GridAxis, active, team)

from bench_ot._kernels.simd import METRICS, aligned

cdef enum:
    TILE = 64  # larger tiles save exps but leave fewer tiles to skip
    PIECE = 4096


cdef class Axis:
    cdef GridAxis axis
    cdef double[::1] kernel

    def __init__(self, Py_ssize_t size, double rate, int metric, bint linear):
        cdef Py_ssize_t tile = size, tiles
        if metric != SQEUCLIDEAN:
            tile = 1
        elif not linear and (size > 2 * TILE or rate * (size - 1) ** 2 > GRID_SPAN):
            tile = <Py_ssize_t>min(1.0 + sqrt(GRID_SPAN / rate), <double>TILE)
            tile -= tile % 4 if tile > 4 else 0
            tiles = (size + tile - 1) // tile
            tile = min(tile, ((size + tiles - 1) // tiles + 3) // 4 * 4, size)
        self.kernel = np.exp(-rate * np.arange(1.0 - tile, tile) ** 2)
        self.axis = GridAxis(size, tile, metric, rate, &self.kernel[tile - 1])


cdef struct Pass:
    # Reads (inputs, size, rest) and writes (inputs, rest, size): the next axis comes first.
    const GridAxis* axis
    const double* source
    double* target
    Py_ssize_t rest, lines
    bint linear


cdef void convolve_strip(const Pass* work, Py_ssize_t first, double* scratch) noexcept nogil:
    cdef Py_ssize_t size = work.axis.size, rest = work.rest, i, lane, line
    cdef Py_ssize_t lines = min(<Py_ssize_t>BLOCK, work.lines - first)
    cdef double* out = scratch + size * BLOCK
    cdef const double* source
    if first % rest + BLOCK <= rest:
        source = work.source + first // rest * size * rest + first % rest
        for i in range(size):
            memcpy(scratch + i * BLOCK, source + i * rest, BLOCK * sizeof(double))
    else:
        for lane in range(BLOCK):
            line = first + min(lane, lines - 1)
            source = work.source + line // rest * size * rest + line % rest
            for i in range(size):
                scratch[i * BLOCK + lane] = source[i * rest]
    if work.linear:
        active().strip_linear(work.axis, scratch, out)
    else:
        active().strip_lse(work.axis, scratch, out, out + size * BLOCK)
    active().strip_to_lines(out, size, lines, work.target + first * size)


cdef class Convolution:
    """x -> ln sum_j exp(x_j - cost_ij / eta), for each row x."""

    cdef list axes
    cdef bint linear
    cdef int threads
    cdef double[:, ::1] scratch, buffers

    def __init__(self, shape, rates, metric, int threads):
        """`rates` holds each axis's cost of one step, over eta."""
        power = 2 if metric == "sqeuclidean" else 1
        # While the whole kernel is representable, no logs are needed between the axes.
        self.linear = sum([r * (n - 1) ** power for n, r in zip(shape, rates)]) <= GRID_SPAN
        self.axes = [Axis(n, r, METRICS[metric], self.linear) for n, r in zip(shape, rates)]
        self.threads = threads
        self.scratch = aligned(threads, 6 * BLOCK * max(shape))
        self.buffers = aligned(2, 1)

    cdef run(self, Pass* work, int threads, poll):
        cdef Py_ssize_t start, stop, strip, size = work.axis.size
        cdef Py_ssize_t strips = (work.lines + BLOCK - 1) // BLOCK
        cdef Py_ssize_t effort = BLOCK * size * (4 + size // (16 * min(work.axis.tile, 8)))
        cdef Py_ssize_t chunk = threads * (1 + POLL_ENTRIES // effort)
        for start in range(0, strips, chunk):
            if start:
                PyErr_CheckSignals()
                poll()
            stop = min(start + chunk, strips)
            for strip in prange(start, stop, nogil=True, num_threads=threads, schedule="guided"):
                convolve_strip(work, strip * BLOCK, &self.scratch[threadid(), 0])

    def __call__(self, const double[:, ::1] x, poll, const double[:, ::1] subtracted_from=None,
                 const double[:, ::1] added=None):
        """Convolves x, or `subtracted_from - x`, and adds `added` to the result."""
        cdef Py_ssize_t inputs = x.shape[0], points = x.shape[1], total = inputs * points, a, j
        cdef int threads = team(self.threads, 16.0 * total), turn = 0
        cdef Py_ssize_t pieces = (total + PIECE - 1) // PIECE
        if self.buffers.shape[1] < total:
            self.buffers = aligned(2, total)
        result = np.empty((inputs, points))
        cdef double[:, ::1] out = result
        cdef double[::1] tops = np.empty(inputs)
        cdef double* spare = &self.buffers[1, 0]
        cdef Pass work
        cdef Axis axis
        work.source = &x[0, 0]
        work.linear = self.linear
        if subtracted_from is not None:
            for j in prange(pieces, nogil=True, num_threads=threads, schedule="static"):
                active().combine(1.0, &subtracted_from[0, 0] + j * PIECE, -1.0,
                                 work.source + j * PIECE, spare + j * PIECE,
                                 min(<Py_ssize_t>PIECE, total - j * PIECE))
            work.source = spare
        if self.linear:
            for a in prange(inputs, nogil=True, num_threads=threads):
                tops[a] = max(active().peak(work.source + a * points, points), -1e300)
                active().exp_shifted(work.source + a * points, tops[a], GRID_FLOOR, LIFT,
                                     spare + a * points, points)
            work.source = spare
        for axis in self.axes:
            work.axis = &axis.axis
            work.rest = points // axis.axis.size
            work.lines = inputs * work.rest
            work.target = &out[0, 0] if turn + 1 == len(self.axes) else &self.buffers[turn % 2, 0]
            self.run(&work, threads, poll)
            work.source = work.target
            turn += 1
        for a in prange(inputs, nogil=True, num_threads=threads):
            if self.linear:
                active().log_shifted(&out[a, 0], 1.0 / LIFT, tops[a], &out[a, 0], points)
            if added is not None:
                active().combine(1.0, &out[a, 0], 1.0, &added[a, 0], &out[a, 0], points)
        return result
