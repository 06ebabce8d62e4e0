"""The tree of boxes that c/boxes.h searches, over runs of columns in up to three dimensions."""

from cython.parallel cimport prange
from libc.math cimport INFINITY, fabs

from bench_ot._kernels.core.simd cimport BLOCK, team

from bench_ot._kernels.core.simd import aligned

cdef enum:
    SAMPLED = 64  # the most points of a box that are used to fit the potential's slope


cdef void fit_slope(const double* points, const double* v, Py_ssize_t count, int dimension,
                    double* slope) noexcept nogil:
    """Fits by least squares. Any slope gives a valid bound, and a good one a tight bound."""
    cdef double[4][5] moments
    cdef double[5] terms
    cdef Py_ssize_t j = 0, origin = -1
    cdef int a, b, c, size = dimension + 1
    cdef double ridge = 1e-300, factor
    for a in range(size):
        for b in range(size + 1):
            moments[a][b] = 0.0
    while j < count:
        if v[j] > -INFINITY:
            origin = j if origin < 0 else origin
            terms[0], terms[size] = 1.0, v[j] - v[origin]
            for a in range(dimension):
                terms[a + 1] = points[j * dimension + a] - points[origin * dimension + a]
            for a in range(size):
                for b in range(size + 1):
                    moments[a][b] += terms[a] * terms[b]
        j += 1 + count // SAMPLED
    for a in range(1, size):
        ridge += 1e-6 * moments[a][a]
    for a in range(size):
        moments[a][a] += ridge if a else 1e-300
        for b in range(size):
            factor = moments[b][a] / moments[a][a] if b != a else 0.0
            for c in range(a, size + 1):
                moments[b][c] -= factor * moments[a][c]
    for a in range(dimension):
        slope[a] = moments[a + 1][size] / moments[a + 1][a + 1]


cdef class Boxes:
    def __init__(self, const double[:, ::1] points, const double[::1] others):
        """`others` holds the points in blocks, and must outlive this."""
        cdef Py_ssize_t index, count = points.shape[0]
        cdef double[:, ::1] level
        self.points, self.storage = points, []
        self.tree.others, self.tree.dimension = &others[0], points.shape[1]
        while count > BLOCK or not self.tree.levels:
            count = self.tree.counts[self.tree.levels] = (count + BLOCK - 1) // BLOCK
            level = aligned((count + BLOCK - 1) // BLOCK, (1 + 3 * points.shape[1]) * BLOCK, 0.0)
            self.storage.append(level)
            self.tree.boxes[self.tree.levels] = &level[0, 0]
            for index in range(count):
                self.enclose(self.tree.levels, index)
            self.tree.levels += 1

    cdef double* box(self, int level, Py_ssize_t index) noexcept nogil:
        cdef Py_ssize_t lane = index % BLOCK
        return self.tree.boxes[level] + (index - lane) * (1 + 3 * self.tree.dimension) + lane

    cdef void enclose(self, int level, Py_ssize_t index) noexcept nogil:
        cdef Py_ssize_t j, members = self.tree.counts[level - 1] if level else self.points.shape[0]
        cdef double* node = self.box(level, index)
        cdef double low, high
        cdef int d
        for d in range(self.tree.dimension):
            low, high = INFINITY, -INFINITY
            for j in range(index * BLOCK, min((index + 1) * BLOCK, members)):
                if level:
                    low = min(low, self.box(level - 1, j)[(1 + 3 * d) * BLOCK])
                    high = max(high, self.box(level - 1, j)[(2 + 3 * d) * BLOCK])
                else:
                    low, high = min(low, self.points[j, d]), max(high, self.points[j, d])
            node[(1 + 3 * d) * BLOCK], node[(2 + 3 * d) * BLOCK] = low, high

    cdef void set_top(self, int level, Py_ssize_t index) noexcept nogil:
        """The origin is placed where the box's exponents are flattest, which tightens the bound."""
        cdef Py_ssize_t j, run = <Py_ssize_t>BLOCK << (3 * level), start = index * run
        cdef Py_ssize_t stop = min(start + run, self.points.shape[0])
        cdef int d, dimension = self.tree.dimension
        cdef double* node = self.box(level, index)
        cdef const double* v = self.tree.v
        cdef double[3] origin
        cdef double top = -INFINITY, cost, shift
        fit_slope(&self.points[start, 0], v + start, stop - start, dimension, origin)
        for d in range(dimension):
            shift = 0.5 * origin[d] / self.tree.inverse_eta
            origin[d] = 0.5 * (node[(1 + 3 * d) * BLOCK] + node[(2 + 3 * d) * BLOCK])
            origin[d] -= shift if fabs(shift) < 1e151 else 0.0
            node[(3 + 3 * d) * BLOCK] = origin[d]
        for j in range(start, stop):
            if v[j] > -INFINITY:
                cost = 0.0
                for d in range(dimension):
                    cost += (self.points[j, d] - origin[d]) * (self.points[j, d] - origin[d])
                cost = min(cost * self.tree.inverse_eta, 1e300)
                top = max(top, v[j] - cost + 4e-15 * (fabs(v[j]) + cost))
        node[0] = top

    cdef void set_plane(self, int level, Py_ssize_t index) noexcept nogil:
        """Puts a plane above the box's potentials, as c/ranking.h describes."""
        cdef Py_ssize_t j, run = <Py_ssize_t>BLOCK << (3 * level), start = index * run
        cdef Py_ssize_t stop = min(start + run, self.points.shape[0])
        cdef int d, dimension = self.tree.dimension
        cdef double* node = self.box(level, index)
        cdef const double* v = self.tree.v
        cdef double[3] slope, centre
        cdef double top = -INFINITY, tilt = 0.0, value, low, high
        fit_slope(&self.points[start, 0], v + start, stop - start, dimension, slope)
        for d in range(dimension):
            low, high = node[(1 + 3 * d) * BLOCK], node[(2 + 3 * d) * BLOCK]
            slope[d] = node[(3 + 3 * d) * BLOCK] = slope[d] if fabs(slope[d]) < 1e151 else 0.0
            centre[d], tilt = 0.5 * (low + high), tilt + fabs(slope[d]) * (high - low)
        for j in range(start, stop):
            if v[j] > -INFINITY:
                value = v[j] + 4e-15 * fabs(v[j])
                for d in range(dimension):
                    value -= slope[d] * (self.points[j, d] - centre[d])
                top = max(top, value)
        node[0] = top + 1e-13 * tilt

    cdef void set_planes(self, const double* v) noexcept nogil:
        cdef Py_ssize_t index
        cdef int level
        self.tree.v = v
        for level in range(self.tree.levels):
            for index in range(self.tree.counts[level]):
                self.set_plane(level, index)

    cdef void set_potentials(self, const double* v, double inverse_eta, int threads) noexcept nogil:
        cdef Py_ssize_t index
        cdef int level
        self.tree.v, self.tree.inverse_eta = v, inverse_eta
        threads = team(threads, 4.0 * self.points.shape[0])
        for level in range(self.tree.levels):
            for index in prange(self.tree.counts[level], num_threads=threads, schedule="static"):
                self.set_top(level, index)
