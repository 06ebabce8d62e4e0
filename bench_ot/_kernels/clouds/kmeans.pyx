"""A few steps of k-means, from centres that are seeded by k-means++."""

import numpy as np

from libc.math cimport INFINITY

from bench_ot._kernels.core.simd cimport FULL_ROWS, SQEUCLIDEAN, active

from bench_ot._kernels.core.rows import in_blocks
from bench_ot._kernels.core.simd import aligned


def seeds(const double[:, ::1] points, const double[::1] uniforms, check_stop):
    """Draws a centre for each uniform number, or fewer if the points have fewer places."""
    cdef Py_ssize_t j, turn, count = points.shape[0], dimension = points.shape[1]
    cdef const double[:, ::1] packed = in_blocks(np.asarray(points)[None], np.zeros(dimension),
                                                 0.0)[0]
    cdef double[:, ::1] work = aligned(2, count, INFINITY)
    cdef double total
    cdef Py_ssize_t chosen = <Py_ssize_t>(uniforms[0] * count)
    found = [chosen]
    for turn in range(1, uniforms.shape[0]):
        check_stop()
        active().point_costs(SQEUCLIDEAN, &points[chosen, 0], &packed[0, 0], dimension,
                             work.shape[1], &work[1, 0])
        total = 0.0
        for j in range(count):
            work[0, j] = min(work[0, j], work[1, j])
            total += work[0, j]
        if not total > 0.0:
            break
        total *= uniforms[turn]
        for chosen in range(count):
            total -= work[0, chosen]
            if total < 0.0:
                break
        found.append(chosen)
    return np.asarray(points)[found]


def assign(const double[:, ::1] points, centres, check_stop):
    """Returns each point's nearest centre, and the sum of the points that chose each."""
    cdef Py_ssize_t i, r, d, rows, count = points.shape[0], dimension = points.shape[1]
    cdef const double[:, ::1] packed = in_blocks(centres[None], np.zeros(dimension), INFINITY)[0]
    cdef double[:, ::1] costs = aligned(FULL_ROWS + 1, len(centres), 0.0)
    cdef Py_ssize_t padded = costs.shape[1], chunk = FULL_ROWS * (1 + 2**23 // packed.shape[1])
    results = np.empty(count, dtype=np.intp), np.zeros((len(centres), dimension))
    cdef Py_ssize_t[::1] labels = results[0]
    cdef double[:, ::1] sums = results[1]
    for i in range(0, count, FULL_ROWS):
        if i % chunk == 0:
            check_stop()
        rows = min(<Py_ssize_t>FULL_ROWS, count - i)
        if rows == FULL_ROWS:
            active().group_costs(SQEUCLIDEAN, &points[i, 0], &packed[0, 0], dimension, padded,
                                 &costs[0, 0], padded)
        for r in range(rows):
            if rows < FULL_ROWS:
                active().point_costs(SQEUCLIDEAN, &points[i + r, 0], &packed[0, 0], dimension,
                                     padded, &costs[r, 0])
            labels[i + r] = active().cheapest_column(&costs[r, 0], padded, &costs[FULL_ROWS, 0])
            for d in range(dimension):
                sums[labels[i + r], d] += points[i + r, d]
    return results
