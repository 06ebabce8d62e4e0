"""The log-domain convolution with a grid's Gibbs kernel, one axis at a time."""

import math

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport exp, log, sqrt
from libc.string cimport memcpy

from bench_ot._kernels.core.simd cimport (BLOCK, CHECK_ENTRIES, GRID_FLOOR, GRID_SPAN, LIFT,
                                          SQEUCLIDEAN, GridAxis, active, team)

from bench_ot._kernels.core.simd import aligned

cdef enum:
    TILE = 64  # larger tiles save exps but leave fewer tiles to skip
    PIECE = 4096
    LONG_AXIS = 4096  # beyond this length, even one strip is split to allow checks for Ctrl-C

# Without logs between the axes, terms below e^-LINEAR_DEPTH of the largest input are dropped.
# A result above e^-TRUSTED_DEPTH of it is then exact.
LINEAR_DEPTH, TRUSTED_DEPTH = 650.0, 600.0
cdef double SMALLEST = LIFT * exp(GRID_FLOOR)


cdef class Axis:
    def __init__(self, Py_ssize_t size, double rate, int metric):
        cdef Py_ssize_t tile = size, tiles
        if size > 2 * TILE or rate * (size - 1) ** 2 > GRID_SPAN:
            tile = <Py_ssize_t>min(1.0 + sqrt(GRID_SPAN / rate), <double>TILE)
            tile -= tile % 4 if tile > 4 else 0
            tiles = (size + tile - 1) // tile
            tile = min(tile, ((size + tiles - 1) // tiles + 3) // 4 * 4, size)
        exponents = rate * np.arange(1.0 - size, size) ** 2
        self.kernel = np.exp(-np.minimum(exponents, LINEAR_DEPTH)) * (exponents < LINEAR_DEPTH)
        reach = min(sqrt(LINEAR_DEPTH / rate), <double>size)
        self.axis = GridAxis(size, tile, metric, rate, &self.kernel[size - 1], <Py_ssize_t>reach)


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
    cdef Py_ssize_t start = work.start, count = work.stop - work.start
    if work.linear:
        active().strip_linear(work.axis, scratch, out, start, work.stop)
        if work.flush:
            active().scale_flushed(out + start * BLOCK, 1.0, SMALLEST, count * BLOCK)
    else:
        active().strip_lse(work.axis, scratch, out, out + size * BLOCK, start, work.stop)
    if count == size:
        active().strip_to_lines(out, size, lines, work.output + first * size)
        return
    for lane in range(lines):
        active().strip_to_lines(out + start * BLOCK + lane, count, 1,
                                work.output + (first + lane) * size + start)


cdef class Convolution:
    """x -> ln sum_j exp(x_j - cost_ij / eta), for each row x.

    It is tried in the linear domain, and redone in the log domain by tiles if that lost digits.
    """

    cdef list axes
    cdef bint always_linear, worth_trying
    cdef int threads
    cdef Py_ssize_t points, skips, next_skips
    cdef double[:, ::1] scratch, buffers

    def __init__(self, shape, rates, int metric, int threads):
        """`rates` holds each axis's cost of one step, over eta."""
        power = 2 if metric == SQEUCLIDEAN else 1
        span = sum([r * (n - 1) ** power for n, r in zip(shape, rates)])
        self.always_linear = span <= TRUSTED_DEPTH
        # On long axes, skipping tiles saves more than the logs cost.
        self.worth_trying = power == 2 and max(shape) <= 2 * TILE
        self.axes = [Axis(n, r, metric) for n, r in zip(shape, rates)]
        self.points = math.prod(shape)
        self.threads = threads
        self.next_skips = 8
        self.scratch = aligned(threads, 6 * BLOCK * max(shape))
        self.buffers = aligned(2, 1)

    cdef run(self, Pass* work, int threads, check_stop):
        cdef Py_ssize_t start, size = work.axis.size, tile = work.axis.tile, part = size
        if size > LONG_AXIS and work.axis.metric == SQEUCLIDEAN:
            part = tile * (1 + CHECK_ENTRIES // (size * (2 + tile // 8)))
        for start in range(0, size, part):
            if size > LONG_AXIS or work.lines * size > CHECK_ENTRIES // 64:
                check_stop()
            work.start, work.stop = start, min(start + part, size)
            self.run_strips(work, threads, check_stop)

    cdef run_strips(self, Pass* work, int threads, check_stop):
        cdef Py_ssize_t start, stop, strip, size = work.axis.size
        cdef Py_ssize_t strips = (work.lines + BLOCK - 1) // BLOCK
        cdef Py_ssize_t effort = BLOCK * size * (4 + size // (16 * min(work.axis.tile, 8)))
        cdef Py_ssize_t chunk = threads * (1 + CHECK_ENTRIES // effort)
        for start in range(0, strips, chunk):
            if start:
                check_stop()
            stop = min(start + chunk, strips)
            if threads == 1:  # entering a parallel region costs as much as a small strip
                with nogil:
                    for strip in range(start, stop):
                        convolve_strip(work, strip * BLOCK, &self.scratch[0, 0])
                continue
            for strip in prange(start, stop, nogil=True, num_threads=threads, schedule="guided"):
                convolve_strip(work, strip * BLOCK, &self.scratch[threadid(), 0])

    cdef apply_axes(self, const double* source, double* output, Py_ssize_t inputs, bint linear,
                    int threads, check_stop):
        """`source` may be the second buffer."""
        cdef Pass work
        cdef Axis axis
        cdef int turn = 0
        work.source, work.linear, work.flush = source, linear, not self.always_linear
        for axis in self.axes:
            work.axis = &axis.axis
            work.rest = self.points // axis.axis.size
            work.lines = inputs * work.rest
            work.output = output if turn + 1 == len(self.axes) else &self.buffers[turn % 2, 0]
            self.run(&work, threads, check_stop)
            work.source = work.output
            turn += 1

    cdef bint linear_pass(self, double* out, Py_ssize_t inputs, int threads, check_stop) except -1:
        """Convolves the second buffer without logs. False if the result cannot be trusted."""
        self.apply_axes(&self.buffers[1, 0], out, inputs, True, threads, check_stop)
        if self.always_linear:
            return True
        if active().lowest(out, inputs * self.points) > LIFT * exp(-TRUSTED_DEPTH):
            return True
        self.skips, self.next_skips = self.next_skips, 2 * self.next_skips
        return False

    cdef bint try_linear(self, const double[:, ::1] x, const double[:, ::1] masses, double tilt,
                         double[:, ::1] out, double[:, ::1] log_q, int threads,
                         check_stop) except -1:
        """With a tilt, `masses` are logarithms."""
        cdef Py_ssize_t a, first, count, points = self.points, inputs = x.shape[0]
        cdef Py_ssize_t batch = inputs if threads > 1 else 1 + (PIECE - 1) // points
        cdef double[:, ::1] tops = np.empty((inputs, 2))
        cdef double* spare = &self.buffers[1, 0]
        cdef double* terms
        if not self.always_linear:
            self.skips -= 1
            if not self.worth_trying or self.skips >= 0:
                return False
        for first in range(0, inputs, batch):
            count = min(batch, inputs - first)
            for a in prange(first, first + count, nogil=True, num_threads=threads):
                tops[a, 0] = max(active().peak(&x[a, 0], points), -1e300)
                active().exp_shifted(&x[a, 0], tops[a, 0], GRID_FLOOR, LIFT,
                                     spare + (a - first) * points, points)
            if not self.linear_pass(&out[first, 0], count, threads, check_stop):
                return False
            for a in prange(first, first + count, nogil=True, num_threads=threads):
                terms = spare + (a - first) * points
                if masses is not None and not tilt:
                    active().divide(&masses[a, 0], &out[a, 0], 1.0 / LIFT, terms, points)
                    tops[a, 1] = max(active().peak(terms, points), 1e-20)
                    active().scale_flushed(terms, LIFT / tops[a, 1], tops[a, 1] * exp(GRID_FLOOR),
                                           points)
                    tops[a, 1] = log(tops[a, 1]) - tops[a, 0]
                active().log_shifted(&out[a, 0], 1.0 / LIFT, tops[a, 0], &out[a, 0], points)
                if tilt:
                    active().combine(1.0, &masses[a, 0], tilt - 1.0, &out[a, 0], terms, points)
                    tops[a, 1] = active().peak(terms, points)
                    active().exp_shifted(terms, tops[a, 1], GRID_FLOOR, LIFT, terms, points)
            if masses is None:
                continue
            if not self.linear_pass(&log_q[first, 0], count, threads, check_stop):
                return False
            for a in prange(first, first + count, nogil=True, num_threads=threads):
                active().log_shifted(&log_q[a, 0], 1.0 / LIFT, tops[a, 1], &log_q[a, 0], points)
                active().combine(1.0, &log_q[a, 0], 1.0, &x[a, 0], &log_q[a, 0], points)
        return True

    cdef int prepare(self, Py_ssize_t inputs) except -1:
        if self.buffers.shape[1] < inputs * self.points:
            self.buffers = aligned(2, inputs * self.points)
        return team(self.threads, 16.0 * inputs * self.points)

    def __call__(self, const double[:, ::1] x, check_stop):
        cdef int threads = self.prepare(x.shape[0])
        result = np.empty((x.shape[0], self.points))
        cdef double[:, ::1] out = result
        if not self.try_linear(x, None, 0.0, out, None, threads, check_stop):
            self.apply_axes(&x[0, 0], &out[0, 0], x.shape[0], False, threads, check_stop)
        return result

    def sweep(self, const double[:, ::1] v, const double[:, ::1] masses,
              const double[:, ::1] log_masses, double tilt, check_stop):
        """The row log-sums, and the log column sums of the plan whose row sums are `masses`.

        With a tilt they are exp(log_masses + tilt * row log-sums), and `masses` is not read.
        """
        cdef Py_ssize_t inputs = v.shape[0], total = inputs * self.points
        cdef int threads = self.prepare(inputs)
        results = np.empty((inputs, self.points)), np.empty((inputs, self.points))
        cdef double[:, ::1] row_lse = results[0], log_q = results[1]
        cdef double* spare = &self.buffers[1, 0]
        if not self.try_linear(v, log_masses if tilt else masses, tilt, row_lse, log_q, threads,
                               check_stop):
            self.apply_axes(&v[0, 0], &row_lse[0, 0], inputs, False, threads, check_stop)
            add(&log_masses[0, 0], tilt - 1.0, &row_lse[0, 0], spare, total, threads)
            self.apply_axes(spare, &log_q[0, 0], inputs, False, threads, check_stop)
            add(&log_q[0, 0], 1.0, &v[0, 0], &log_q[0, 0], total, threads)
        return results


cdef void add(const double* x, double sign, const double* y, double* out, Py_ssize_t n,
              int threads) noexcept nogil:
    cdef Py_ssize_t j
    for j in prange(0, n, PIECE, num_threads=threads, schedule="static"):
        active().combine(1.0, x + j, sign, y + j, out + j, min(<Py_ssize_t>PIECE, n - j))
