"""Linear binning of points in up to three dimensions onto a lattice, and interpolation back."""

import math

import numpy as np

from cython.parallel cimport prange

from bench_ot._kernels.core.simd cimport team


cdef class Bins:
    """Every side has two nodes or more. A point outside counts as the nearest one inside."""

    cdef int[::1] cells
    cdef float[:, ::1] shares
    cdef Py_ssize_t[3] strides
    cdef Py_ssize_t nodes
    cdef int dimension

    def __init__(self, const double[:, ::1] points, const double[::1] corner, double spacing,
                 sides):
        cdef Py_ssize_t j, cell
        cdef int axis
        cdef double place
        cdef double[3] last
        self.dimension, self.nodes = points.shape[1], math.prod(sides)
        for axis in range(self.dimension):
            self.strides[axis], last[axis] = math.prod(sides[axis + 1:]), sides[axis] - 1
        self.cells = np.zeros(points.shape[0], dtype=np.intc)
        self.shares = np.empty((points.shape[0], self.dimension), dtype=np.float32)
        with nogil:
            for j in range(points.shape[0]):
                for axis in range(self.dimension):
                    place = min(max((points[j, axis] - corner[axis]) / spacing, 0.0), last[axis])
                    cell = <Py_ssize_t>min(place, last[axis] - 1)
                    self.cells[j] += cell * self.strides[axis]
                    self.shares[j, axis] = place - cell

    cdef inline void add_line(self, double* node, double value, double share) noexcept nogil:
        node[0] += value * (1.0 - share)
        node[1] += value * share

    cdef inline void add_square(self, double* node, double value,
                                const float* shares) noexcept nogil:
        self.add_line(node, value * (1.0 - shares[0]), shares[1])
        self.add_line(node + self.strides[self.dimension - 2], value * shares[0], shares[1])

    cdef void add(self, const double* values, Py_ssize_t start, Py_ssize_t stop,
                  double* nodes) noexcept nogil:
        cdef const float* shares
        cdef double* node
        cdef Py_ssize_t j
        for j in range(start, stop):
            node, shares = nodes + self.cells[j], &self.shares[j, 0]
            if self.dimension == 1:
                self.add_line(node, values[j], shares[0])
            elif self.dimension == 2:
                self.add_square(node, values[j], shares)
            else:
                self.add_square(node, values[j] * (1.0 - shares[0]), shares + 1)
                self.add_square(node + self.strides[0], values[j] * shares[0], shares + 1)

    def fill(self, const double[:, ::1] values, int threads):
        """Distributes each row of the points' values among the nodes."""
        cdef Py_ssize_t a, count = values.shape[1]
        cdef int part, parts = team(threads, 2.0 * values.shape[0] * count)
        result = np.zeros((parts, values.shape[0], self.nodes))
        cdef double[:, :, ::1] out = result
        for part in prange(parts, nogil=True, num_threads=parts):
            for a in range(values.shape[0]):
                self.add(&values[a, 0], part * count // parts, (part + 1) * count // parts,
                         &out[part, a, 0])
        return result.sum(axis=0)

    cdef inline double on_square(self, const double* node, const float* shares) noexcept nogil:
        cdef const double* other = node + self.strides[self.dimension - 2]
        return between(between(node[0], node[1], shares[1]),
                       between(other[0], other[1], shares[1]), shares[0])

    cdef double at(self, const double* nodes, Py_ssize_t j) noexcept nogil:
        cdef const double* node = nodes + self.cells[j]
        cdef const float* shares = &self.shares[j, 0]
        if self.dimension == 1:
            return between(node[0], node[1], shares[0])
        if self.dimension == 2:
            return self.on_square(node, shares)
        return between(self.on_square(node, shares + 1),
                       self.on_square(node + self.strides[0], shares + 1), shares[0])

    def read(self, const double[:, ::1] nodes, int threads):
        """Interpolates each row of the nodes' values: the transpose of `fill`."""
        cdef Py_ssize_t a, j, count = self.cells.shape[0]
        result = np.empty((nodes.shape[0], count))
        cdef double[:, ::1] out = result
        for a in range(nodes.shape[0]):
            for j in prange(count, nogil=True, num_threads=team(threads, 2.0 * count),
                            schedule="static"):
                out[a, j] = self.at(&nodes[a, 0], j)
        return result


cdef inline double between(double first, double second, double share) noexcept nogil:
    return first + share * (second - first)
