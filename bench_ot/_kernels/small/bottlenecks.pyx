"""How small a barycenter's Sinkhorn steps must be for its gradients to be accurate.

Groups of points that exchange little mass magnify the error that a step leaves. On a grid, the
barycenter has a valley between such groups, whose depth tells by how much.
"""

import numpy as np

from libc.math cimport INFINITY, exp

cdef double TIGHTEST = 1e-10, MOST_MAGNIFICATION = 1e6
cdef int ROUNDS = 6  # a valley that needs more, to find a way around it, counts as deep


cdef bint spread(const double* logs, double* levels, Py_ssize_t start, Py_ssize_t stop,
                 Py_ssize_t stride) noexcept nogil:
    """Raises levels from `start` towards `stop`, each to that of the one `stride` before it."""
    cdef Py_ssize_t j = start, step = 1 if stride > 0 else -1
    cdef double level
    cdef bint has_risen = False
    while j != stop:
        level = min(levels[j - stride], logs[j])
        has_risen |= level > levels[j]
        levels[j] = max(level, levels[j])
        j += step
    return has_risen


cdef double deepest_valley(const double* logs, double* levels, const Py_ssize_t* sides,
                           Py_ssize_t rank) noexcept nogil:
    """The most that any point must descend on its best way to the highest one."""
    cdef Py_ssize_t j, axis, block, first, last, stride, size = 1, top = 0
    cdef double depth = 0.0
    cdef bint has_risen
    for axis in range(rank):
        size *= sides[axis]
    for j in range(size):
        levels[j] = -INFINITY
        top = j if logs[j] > logs[top] else top
    levels[top] = logs[top]
    for _ in range(ROUNDS):
        has_risen, stride = False, size
        for axis in range(rank):
            stride //= sides[axis]
            for block in range(size // (stride * sides[axis])):
                first = block * stride * sides[axis]
                last = first + stride * sides[axis] - 1
                has_risen |= spread(logs, levels, first + stride, last + 1, stride)
                has_risen |= spread(logs, levels, last - stride, first - 1, -stride)
        if not has_risen:
            break
    for j in range(size):
        depth = max(logs[j] - levels[j], depth)
    return depth


cdef class StepBound:
    def __init__(self, double usual, double deepest, sides):
        """`usual` is the bound with no valley. Without `sides` it assumes the `deepest`."""
        self.usual, self.deepest, self.sides = usual, deepest, np.array(sides, np.intp)

    cdef double at(self, const double* log_masses, double* levels) noexcept nogil:
        cdef double depth = self.deepest
        if self.sides.shape[0]:
            depth = deepest_valley(log_masses, levels, &self.sides[0], self.sides.shape[0])
        return max(self.usual * max(exp(-depth), 1.0 / MOST_MAGNIFICATION), TIGHTEST)

    def __call__(self, const double[::1] log_masses):
        cdef double[::1] levels = np.empty(log_masses.shape[0])
        return self.at(&log_masses[0], &levels[0])
