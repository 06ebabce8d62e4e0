"""The coarse level of `HatFunctions` on a whole grid, which threads share without the GIL."""

import math

import numpy as np

from libc.string cimport memcpy, memset

from bench_ot._kernels.core.simd cimport active
from bench_ot._kernels.newton.banded cimport factorise_band, solve_band


cdef class TensorProduct:
    """Some terms, each of which has a sparse matrix (points x functions) for each axis."""

    def __init__(self, terms):
        matrices = [matrix for term in terms for matrix in term]
        self.count, self.rank = len(terms), len(terms[0])
        self.largest = math.prod([max(matrix.shape) for matrix in terms[0]])
        self.shapes = np.array([[matrix.shape for matrix in term] for term in terms], np.intp)
        places = [np.nonzero(matrix) for matrix in matrices]
        self.starts = np.cumsum([0] + [len(rows) for rows, _ in places], dtype=np.intp)
        self.rows, self.columns = np.ascontiguousarray(np.hstack(places))
        self.values = np.concatenate([matrix[matrix != 0] for matrix in matrices])

    cdef const double* apply(self, Py_ssize_t term, const double* x, bint transpose,
                             double* work) noexcept nogil:
        """From the points to the functions, or back. The result is in `work`, of 2 `largest`.

        The last axis has no runs to vectorise, so it is taken while the others are short.
        """
        cdef Py_ssize_t turn, axis, other, before, after, source, target, block, e, i, j
        cdef double* out
        for turn in range(self.rank):
            axis = self.rank - 1 - turn if transpose else turn
            before = after = 1
            for other in range(axis):
                before *= self.shapes[term, other, 1]
            for other in range(axis + 1, self.rank):
                after *= self.shapes[term, other, 0]
            source = self.shapes[term, axis, transpose]
            target = self.shapes[term, axis, 1 - transpose]
            out = work + turn % 2 * self.largest
            memset(out, 0, before * target * after * sizeof(double))
            for e in range(self.starts[term * self.rank + axis],
                           self.starts[term * self.rank + axis + 1]):
                i, j = self.rows[e], self.columns[e]
                if transpose:
                    i, j = j, i
                if after == 1:
                    for block in range(before):
                        out[block * target + j] += self.values[e] * x[block * source + i]
                    continue
                for block in range(before):
                    active().combine(1.0, out + (block * target + j) * after, self.values[e],
                                     x + (block * source + i) * after,
                                     out + (block * target + j) * after, after)
            x = out
        return x


cdef class CoarseGrid:
    """A thread's `work` starts with its factor, which it keeps from one call to the next."""

    def __init__(self, hats, stencils, layout, double mass_term):
        self.hats, self.stencils = TensorProduct([hats]), TensorProduct(stencils)
        self.kept, self.positions, self.height = layout
        self.points, self.nodes = np.prod([matrix.shape for matrix in hats], axis=0)
        self.mass_term = mass_term

    cdef Py_ssize_t scratch(self, Py_ssize_t inputs) noexcept nogil:
        return self.nodes * (self.height + inputs) + 2 * self.stencils.largest

    cdef bint factorise(self, const double* masses, double floor, double* work) noexcept nogil:
        cdef Py_ssize_t term, e, size = self.nodes * self.height
        cdef const double* found
        memset(work, 0, size * sizeof(double))
        for term in range(self.stencils.count):
            found = self.stencils.apply(term, masses, False, work + size)
            for e in range(self.kept.shape[0]):
                work[self.positions[e]] += found[self.kept[e]]
        found = self.hats.apply(0, masses, False, work + size)
        for e in range(self.nodes):
            work[e * self.height] += self.mass_term * (found[e] + floor / self.nodes)
        return factorise_band(work, self.nodes, self.height)

    cdef void solve(self, double* x, Py_ssize_t inputs, double* work) noexcept nogil:
        """Turns each input's shortfall of masses into the smooth change that makes up for it."""
        cdef Py_ssize_t a
        cdef double* sides = work + self.nodes * self.height
        cdef double* rest = sides + inputs * self.nodes
        for a in range(inputs):
            memcpy(sides + a * self.nodes, self.hats.apply(0, x + a * self.points, False, rest),
                   self.nodes * sizeof(double))
        solve_band(work, self.nodes, self.height, sides, inputs)
        for a in range(inputs):
            memcpy(x + a * self.points, self.hats.apply(0, sides + a * self.nodes, True, rest),
                   self.points * sizeof(double))
