"""Implicit k-d trees: the points are ordered so that each aligned run of 2^j is a tree node."""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

from bench_ot._kernels.core.simd cimport BLOCK, CHEBYSHEV, CITYBLOCK, EUCLIDEAN, active


cdef enum:
    CACHED_RUN = 4096  # a run of at most so many points is split down to its leaves in one go
    CHECK_VISITS = 200000


cdef Py_ssize_t partition(double* keys, Py_ssize_t* moves, Py_ssize_t start, Py_ssize_t stop,
                          double pivot, bint with_ties) noexcept nogil:
    """Lomuto's partition, without branches. Returns where the keys beyond the pivot begin."""
    cdef Py_ssize_t j, move, split = start
    cdef double key
    for j in range(start, stop):
        key, move = keys[j], moves[j]
        keys[j], moves[j] = keys[split], moves[split]
        keys[split], moves[split] = key, move
        split += (key < pivot) | (with_ties & (key == pivot))
    return split


cdef void select(double* keys, Py_ssize_t* moves, Py_ssize_t start, Py_ssize_t stop,
                 Py_ssize_t middle) noexcept nogil:
    cdef unsigned long long state = start
    cdef double[3] drawn
    cdef Py_ssize_t split, draw
    cdef double pivot
    while start < middle < stop:
        for draw in range(3):  # at random, since any fixed places fail on some order
            state = state * 1664525 + 1013904223
            drawn[draw] = keys[start + (((state >> 8) & 0xffffff) * (stop - start) >> 24)]
        pivot = max(min(drawn[0], drawn[1]), min(max(drawn[0], drawn[1]), drawn[2]))
        split = partition(keys, moves, start, stop, pivot, False)
        if split == start:
            split = partition(keys, moves, start, stop, pivot, True)
            if split >= middle:
                return
        if split <= middle:
            start = split
        else:
            stop = split


cdef void halve(const Sorting* s, Py_ssize_t start, Py_ssize_t run) noexcept nogil:
    """Splits a run at the median of its widest axis, unless it is already split there."""
    cdef Py_ssize_t d, j, middle = start + run // 2, stop = min(start + run, s.count)
    cdef double widest = -1.0, width
    cdef double* axis
    cdef double* along = s.axes
    if middle >= stop:
        return
    for d in range(s.dimension):
        axis = s.axes + d * s.count + start
        width = active().peak(axis, stop - start) - active().lowest(axis, stop - start)
        if width > widest:
            widest, along = width, s.axes + d * s.count
    if active().peak(along + start, run // 2) <= active().lowest(along + middle, stop - middle):
        return
    for j in range(start, stop):
        s.keys[j], s.moves[j] = along[j], j
    select(s.keys, s.moves, start, stop, middle)
    for d in range(s.dimension):
        axis = s.axes + d * s.count
        for j in range(start, stop):
            s.keys[j] = axis[s.moves[j]]
        memcpy(axis + start, s.keys + start, (stop - start) * sizeof(double))
    for j in range(start, stop):
        s.moves[j] = s.order[s.moves[j]]
    memcpy(s.order + start, s.moves + start, (stop - start) * sizeof(Py_ssize_t))


cdef void halve_down(const Sorting* s, Py_ssize_t start, Py_ssize_t run) noexcept nogil:
    if run > BLOCK and start < s.count:
        halve(s, start, run)
        halve_down(s, start, run // 2)
        halve_down(s, start + run // 2, run // 2)


def tree_order(points, check_stop):
    """Halves every run of points along its widest axis, down to single blocks."""
    order = np.arange(len(points))
    cdef double[:, ::1] axes = np.array(points.T, order="C")
    cdef Py_ssize_t[::1] places = order, moves = np.empty_like(order)
    cdef double[::1] keys = np.empty(len(points))
    cdef Sorting s = Sorting(&axes[0, 0], &places[0], &keys[0], &moves[0], len(points), len(axes))
    cdef Py_ssize_t index, run = 1 << (len(points) - 1).bit_length()
    while True:
        check_stop()
        with nogil:
            for index in range((s.count + run - 1) // run):
                if run > CACHED_RUN:
                    halve(&s, index * run, run)
                else:
                    halve_down(&s, index * run, run)
        if run <= CACHED_RUN:
            return order
        run //= 2


cdef boxes_of(points):
    """A heap of (lows, highs): node 1 is the root. An empty box has lows above its highs."""
    count, dimension = points.shape
    leaves = 1 << (max(count - 1, 0) // BLOCK).bit_length()
    heap = np.empty((2 * leaves, 2, dimension))
    starts = np.arange(0, count, BLOCK)
    for side, (join, nothing) in enumerate([(np.minimum, np.inf), (np.maximum, -np.inf)]):
        heap[:, side], first = nothing, leaves
        heap[leaves:leaves + len(starts), side] = join.reduceat(points, starts)
        while first > 1:
            level = heap[first:2 * first, side]
            heap[first // 2:first, side], first = join(level[::2], level[1::2]), first // 2
    return heap


cdef class Extremes:
    """The least or the largest cost between two clouds in tree order, by branch and bound."""

    cdef const double[:, ::1] x, y
    cdef double[:, :, ::1] x_boxes, y_boxes
    cdef double best  # negated, when the least is wanted
    cdef bint largest
    cdef int metric
    cdef Py_ssize_t visits
    cdef object check_stop

    def __init__(self, x, y, int metric, check_stop):
        self.x, self.y, self.metric, self.check_stop = x, y, metric, check_stop
        self.x_boxes, self.y_boxes = boxes_of(x), boxes_of(y)

    cdef inline double bound(self, const double* low, const double* high, const double* other_low,
                             const double* other_high) noexcept:
        """Bounds the cost between any points of two boxes, negated if the least is wanted."""
        cdef double total = 0.0, step
        cdef Py_ssize_t d
        if low[0] > high[0] or other_low[0] > other_high[0]:
            return -INFINITY
        for d in range(self.x.shape[1]):
            if self.largest:
                step = max(high[d] - other_low[d], other_high[d] - low[d])
            else:
                step = max(low[d] - other_high[d], other_low[d] - high[d], 0.0)
            if self.metric == CHEBYSHEV:
                total = max(total, step)
            else:
                total += step if self.metric == CITYBLOCK else step * step
        return total if self.largest else -total

    cdef inline double box_bound(self, Py_ssize_t i, Py_ssize_t j) noexcept:
        return self.bound(&self.x_boxes[i, 0, 0], &self.x_boxes[i, 1, 0], &self.y_boxes[j, 0, 0],
                          &self.y_boxes[j, 1, 0])

    cdef void compare_leaves(self, Py_ssize_t i, Py_ssize_t j) noexcept:
        cdef Py_ssize_t p, q, first = (i - self.x_boxes.shape[0] // 2) * BLOCK
        cdef Py_ssize_t other = (j - self.y_boxes.shape[0] // 2) * BLOCK
        cdef const double* x
        for p in range(first, min(first + BLOCK, self.x.shape[0])):
            x = &self.x[p, 0]
            if self.bound(x, x, &self.y_boxes[j, 0, 0], &self.y_boxes[j, 1, 0]) > self.best:
                for q in range(other, min(other + BLOCK, self.y.shape[0])):
                    self.best = max(self.best, self.bound(x, x, &self.y[q, 0], &self.y[q, 0]))

    cdef int visit(self, Py_ssize_t i, Py_ssize_t j, double bound) except -1:
        if not bound > self.best:
            return 0
        self.visits += 1
        if self.visits % CHECK_VISITS == 0:
            self.check_stop()
        cdef bint in_x = 2 * i < self.x_boxes.shape[0], in_y = 2 * j < self.y_boxes.shape[0]
        if not (in_x or in_y):
            self.compare_leaves(i, j)
            return 0
        if in_x and in_y:
            in_x = width(self.x_boxes, i) >= width(self.y_boxes, j)
        i, j = (2 * i, j) if in_x else (i, 2 * j)
        cdef Py_ssize_t next_i = i + in_x, next_j = j + (not in_x)
        cdef double first = self.box_bound(i, j), second = self.box_bound(next_i, next_j)
        if second > first:
            i, j, first, next_i, next_j, second = next_i, next_j, second, i, j, first
        self.visit(i, j, first)
        return self.visit(next_i, next_j, second)

    def find(self, bint largest):
        self.largest, self.best = largest, -INFINITY
        self.visit(1, 1, INFINITY)
        return sqrt(abs(self.best)) if self.metric == EUCLIDEAN else abs(self.best)


cdef inline double width(double[:, :, ::1] boxes, Py_ssize_t node) noexcept:
    cdef double total = 0.0
    cdef Py_ssize_t d
    for d in range(boxes.shape[2]):
        total += boxes[node, 1, d] - boxes[node, 0, d]
    return total
