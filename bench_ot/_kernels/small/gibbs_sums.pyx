"""Sums over a small Gibbs kernel, which threads share and use without the GIL."""

import math

import numpy as np

from libc.math cimport exp

from bench_ot._kernels.core.simd cimport BLOCK, GRID_FLOOR, LIFT, SQEUCLIDEAN, active
from bench_ot._kernels.sweeps.convolution cimport (LINEAR_DEPTH, TRUSTED_DEPTH, Axis, Pass,
                                                   convolve_strip)


cdef class GibbsSums:
    """Both methods give a sum for each point of `side`.

    `work` has room for `scratch` numbers, followed by as many as `x` has.
    """

    cdef void linear(self, const double* x, double* out, Py_ssize_t inputs, int side,
                     double* work) noexcept nogil:
        pass

    cdef bint logarithmic(self, const double* x, double* out, Py_ssize_t inputs, int side,
                          double* work) noexcept nogil:
        """False if it has only linear sums."""
        return False


cdef class GridSums(GibbsSums):
    def __init__(self, shape, rates, int metric):
        """`rates` holds each axis's cost of one step, over eta."""
        power = 2 if metric == SQEUCLIDEAN else 1
        self.flushes = sum([r * (n - 1) ** power for n, r in zip(shape, rates)]) > TRUSTED_DEPTH
        self.tries_linear = power == 2 or not self.flushes
        self.kernels = [Axis(n, r, metric) for n, r in zip(shape, rates)]
        self.rank, self.scratch = len(shape), 6 * BLOCK * max(shape)
        self.sizes[0] = self.sizes[1] = math.prod(shape)
        for place in range(self.rank):
            self.axes[place] = (<Axis>self.kernels[place]).axis

    cdef void convolve(self, const double* x, double* out, Py_ssize_t inputs, bint linear,
                       double* work) noexcept nogil:
        cdef Pass turn
        cdef Py_ssize_t strip
        cdef int place
        turn.source, turn.linear, turn.flush, turn.start = x, linear, self.flushes, 0
        for place in range(self.rank):
            turn.axis, turn.stop = &self.axes[place], self.axes[place].size
            turn.rest = self.sizes[0] // turn.stop
            turn.lines = inputs * turn.rest
            turn.output = out if (self.rank - place) % 2 else work + self.scratch
            for strip in range((turn.lines + BLOCK - 1) // BLOCK):
                convolve_strip(&turn, strip * BLOCK, work)
            turn.source = turn.output

    cdef void linear(self, const double* x, double* out, Py_ssize_t inputs, int side,
                     double* work) noexcept nogil:
        self.convolve(x, out, inputs, True, work)

    cdef bint logarithmic(self, const double* x, double* out, Py_ssize_t inputs, int side,
                          double* work) noexcept nogil:
        self.convolve(x, out, inputs, False, work)
        return True


cdef class MatrixSums(GibbsSums):
    def __init__(self, exponents):
        """`exponents` is the cost over eta, and its least entry is 0."""
        kernel = np.exp(-np.minimum(exponents, LINEAR_DEPTH)) * (exponents < LINEAR_DEPTH)
        self.kernel, self.transposed = np.ascontiguousarray(kernel), np.ascontiguousarray(kernel.T)
        self.sizes[0], self.sizes[1] = kernel.shape
        self.scratch, self.tries_linear = BLOCK * sum(kernel.shape), True

    cdef void linear(self, const double* x, double* out, Py_ssize_t inputs, int side,
                     double* work) noexcept nogil:
        cdef Py_ssize_t group, first, lanes, lane, j
        cdef Py_ssize_t size = self.sizes[side], inner = self.sizes[1 - side]
        cdef const double* matrix = &self.transposed[0, 0] if side else &self.kernel[0, 0]
        cdef double* sums = work + inner * BLOCK
        for group in range((inputs + BLOCK - 1) // BLOCK):  # each input gets a lane
            first = group * BLOCK
            lanes = min(<Py_ssize_t>BLOCK, inputs - first)
            for lane in range(BLOCK):
                for j in range(inner):
                    work[j * BLOCK + lane] = x[(first + lane) * inner + j] if lane < lanes else 0.0
            active().product(matrix, inner, 1, size, inner, work, sums, 0)
            active().strip_to_lines(sums, size, lanes, out + first * size)


cdef bint normalise(GibbsSums kernel, Softmax* softmax, Py_ssize_t inputs,
                    double* work) noexcept nogil:
    """Sets the rest from `logs`, and turns to logarithms for good if linear sums lose digits."""
    cdef Py_ssize_t a, size = kernel.sizes[softmax.side], inner = kernel.sizes[1 - softmax.side]
    cdef double top, lowest
    if softmax.is_linear:
        for a in range(inputs):
            top = softmax.lse[a * size] = active().peak(softmax.logs + a * inner, inner)
            active().exp_shifted(softmax.logs + a * inner, top, GRID_FLOOR, LIFT,
                                 softmax.terms + a * inner, inner)
        kernel.linear(softmax.terms, softmax.sums, inputs, softmax.side, work)
        lowest = active().lowest(softmax.sums, inputs * size)
        softmax.is_linear = lowest > LIFT * exp(-TRUSTED_DEPTH)
    if not softmax.is_linear:
        return kernel.logarithmic(softmax.logs, softmax.lse, inputs, softmax.side, work)
    for a in range(inputs):
        active().log_shifted(softmax.sums + a * size, 1.0 / LIFT, softmax.lse[a * size],
                             softmax.lse + a * size, size)
    return True


cdef void average(GibbsSums kernel, const Softmax* softmax, double* values, double* means,
                  Py_ssize_t inputs, double* work) noexcept nogil:
    """The means of values that are near 1. Those are overwritten."""
    cdef Py_ssize_t size = inputs * kernel.sizes[softmax.side]
    cdef Py_ssize_t inner = inputs * kernel.sizes[1 - softmax.side]
    if softmax.is_linear:
        active().multiply(values, softmax.terms, values, inner)
        kernel.linear(values, means, inputs, softmax.side, work)
        active().divide(means, softmax.sums, 1.0, means, size)
        return
    active().log_shifted(values, 1.0, 0.0, values, inner)
    active().combine(1.0, values, 1.0, softmax.logs, values, inner)
    kernel.logarithmic(values, means, inputs, softmax.side, work)
    active().combine(1.0, means, -1.0, softmax.lse, means, size)
    active().exp_shifted(means, 0.0, -700.0, 1.0, means, size)
