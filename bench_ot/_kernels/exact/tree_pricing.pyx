"""Each row's pairs of least reduced cost, from a tree over the columns, for a convex cost."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY

from bench_ot._kernels.core.boxes cimport Boxes
from bench_ot._kernels.core.metric cimport MetricCode
from bench_ot._kernels.core.simd cimport BLOCK, MOST_RANKS, SQEUCLIDEAN, Ranking, active, team

from bench_ot._kernels.core.rows import in_blocks, pad

cdef enum:
    RUN = 256  # rows that one thread takes in order
    RUNS = 16  # for each thread, between two checks of the deadline


cdef class TreePricing:
    """It takes points in two or three dimensions, and is fast if they are in tree order."""

    cdef Boxes boxes
    cdef object others
    cdef int norm
    cdef double exponent

    def __init__(self, y, MetricCode code):
        self.norm, self.exponent = code.metric.norm, code.metric.exponent
        self.others = in_blocks(y[None], np.zeros(y.shape[1]), INFINITY)[0][0]
        self.boxes = Boxes(y, self.others)

    cdef void visit(self, const double[:, ::1] x, Py_ssize_t start, double[:, ::1] reduced,
                    int[:, ::1] columns) noexcept nogil:
        cdef Ranking ranking
        cdef Py_ssize_t first = start, n = x.shape[0]
        cdef int place, lane, d
        ranking.count, ranking.norm, ranking.exponent = columns.shape[1], self.norm, self.exponent
        for place in range(ranking.count):
            ranking.columns[place][BLOCK - 1] = -1
        while first < min(start + RUN, n):
            for lane in range(BLOCK):
                for d in range(x.shape[1]):
                    ranking.points[d][lane] = x[min(first + lane, n - 1), d]
            active().rank_columns(&self.boxes.tree, &ranking)
            for lane in range(min(<Py_ssize_t>BLOCK, n - first)):
                for place in range(ranking.count):
                    reduced[first + lane, place] = -ranking.values[place][lane]
                    columns[first + lane, place] = max(<int>ranking.columns[place][lane], 0)
            first += BLOCK

    def cheapest(self, const double[:, ::1] x, g, int count, int threads, check_stop):
        """Returns each row's `count` least C_ij - g_j in ascending order, and their columns.

        If too few columns have a finite potential, the rest are inf, in column 0.
        """
        count = min(count, <int>MOST_RANKS)
        results = np.empty((len(x), count)), np.zeros((len(x), count), dtype=np.intc)
        cdef double[:, ::1] reduced = results[0], potentials = pad(g[None])
        cdef int[:, ::1] columns = results[1]
        cdef int parts = team(threads, 400.0 * len(x))
        cdef Py_ssize_t first, run
        if self.norm == SQEUCLIDEAN and self.exponent == 1:
            self.boxes.set_potentials(&potentials[0, 0], 1.0, threads)
        else:
            self.boxes.set_planes(&potentials[0, 0])
        for first in range(0, len(x), parts * RUNS * RUN):
            check_stop()
            for run in prange(parts * RUNS, nogil=True, num_threads=parts, schedule="dynamic"):
                self.visit(x, first + run * RUN, reduced, columns)
        return results
