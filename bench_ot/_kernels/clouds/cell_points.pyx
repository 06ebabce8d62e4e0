"""Two clouds, sorted into cells and laid out for computing tiles of their cost.

Matrix products are taken about the cells' centres, so that distant clusters cost them no digits.
"""

import numpy as np

from bench_ot._kernels.core.cells cimport STRIP, TILE_HEIGHT_LIMIT
from bench_ot._kernels.core.metric cimport MetricCode, apply_exponent, fill_costs, is_product
from bench_ot._kernels.core.simd cimport BLOCK, Products, active

from bench_ot._kernels.core.simd import aligned

cdef enum:
    MULTIPLIED_FROM = 12  # dimensions


cdef double squared_distance(const double* x, const double* y, Py_ssize_t n) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t d
    for d in range(n):
        total += (x[d] - y[d]) * (x[d] - y[d])
    return total


cdef class CellPoints:
    """`rows` and `columns` have `points`, their `order`, and the cells' `starts` and `centres`.

    With `for_floats` it serves `pack_rows` and `packed_floats`, and otherwise `fill`.
    """

    def __init__(self, MetricCode code, rows, columns, bint for_floats):
        self.code, self.x, self.rows = code, np.ascontiguousarray(rows.points), rows.order
        self.row_centres, self.column_centres = rows.centres, columns.centres
        self.dimension = self.x.shape[1]
        self.multiplies = is_product(&code.metric) and self.dimension >= MULTIPLIED_FROM
        cdef const double[:, ::1] y = np.ascontiguousarray(columns.points)
        cdef const Py_ssize_t[::1] order = columns.order, starts = columns.starts
        cdef Py_ssize_t cell, j, d, size = order.shape[0] * self.dimension
        cdef const double* point
        cdef const double* centre
        self.y_norms, self.packed_floats = np.empty(order.shape[0]), None
        if for_floats:
            self.packed_floats = aligned(1, size // 2).view(np.float32)[0]
            self.x_norms = rows.squared_radii
        else:
            self.packed = aligned(1, size)[0]
            if self.multiplies:
                self.y = columns.points.take(columns.order, axis=0)
        with nogil:
            for cell in range(starts.shape[0] - 1):
                centre = &self.column_centres[cell, 0]
                for j in range(starts[cell], starts[cell + 1]):
                    point = &y[order[j], 0]
                    self.y_norms[j] = squared_distance(point, centre, self.dimension)
                    for d in range(self.dimension):
                        if for_floats:
                            self.packed_floats[(j - j % STRIP) * self.dimension + d * STRIP
                                               + j % STRIP] = point[d] - centre[d]
                        else:
                            self.packed[(j - j % BLOCK) * self.dimension + d * BLOCK
                                        + j % BLOCK] = point[d] - self.multiplies * centre[d]

    cdef void gather(self, Py_ssize_t i, Py_ssize_t count, double* out) noexcept nogil:
        cdef Py_ssize_t r, d
        for r in range(count):
            for d in range(self.dimension):
                out[r * self.dimension + d] = self.x[self.rows[i + r], d]

    cdef void pack_rows(self, Py_ssize_t cell, Py_ssize_t i, Py_ssize_t count, double factor,
                        float* out) noexcept nogil:
        """Lays some rows out for `exp_products`, about their centre and times a factor."""
        cdef Py_ssize_t r, d
        for r in range(count):
            for d in range(self.dimension):
                out[d * TILE_HEIGHT_LIMIT + r] = factor * (self.x[self.rows[i + r], d]
                                                           - self.row_centres[cell, d])

    cdef void fill(self, const double* points, Py_ssize_t count, Py_ssize_t other, Py_ssize_t first,
                   Py_ssize_t length, double* work, double* out) noexcept nogil:
        """Computes the costs from gathered points to the columns of one cell."""
        cdef const double* packed = &self.packed[first * self.dimension]
        cdef Products products
        if not self.multiplies:
            fill_costs(&self.code.metric, points, count, packed, self.dimension, length, out,
                       length)
            return
        products = Products(&self.y[first, 0], &self.column_centres[other, 0], packed,
                            &self.y_norms[first], self.dimension, length, self.code.metric.norm)
        active().product_costs(&products, points, count, work, out)
        apply_exponent(&self.code.metric, out, count * length)
