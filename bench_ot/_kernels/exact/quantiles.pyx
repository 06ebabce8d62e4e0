"""The barycenter on a fixed support on a line, by one merge of the inputs' staircases.

At each level of the cumulative masses, the mass goes to the column of least weighted cost from the
inputs' points there. Under a convex cost that column rises with the level.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs

from bench_ot._kernels.exact.staircase cimport ROUNDOFF, ROUNDOFF_SHARE, Sum, change, plus, value_of

cdef enum:
    STEPS_BETWEEN_CHECKS = 262144

cdef double LIGHT = 2 * ROUNDOFF


cdef struct Input:
    Py_ssize_t point, previous, last  # where it is, where it was at the level before, and its end
    double weight, roundoff
    Sum level  # at which its point is used up, counted from the start of the column

cdef struct Node:
    # Of a tournament tree over the inputs. Its sums are made afresh, so no error builds up.
    double level  # the least
    double rise  # in the weighted cost, from the column to the next
    Py_ssize_t input  # whose level that is


cdef inline Sum minus(Sum level, Sum other) noexcept nogil:
    return plus(Sum(level.value, level.lost - other.lost), -other.value)


cdef inline Node combined(Node one, Node other) noexcept nogil:
    cdef Py_ssize_t least = one.input + (other.level < one.level) * (other.input - one.input)
    return Node(min(one.level, other.level), one.rise + other.rise, least)


cdef inline void update(Node* tree, Py_ssize_t node) noexcept nogil:
    cdef Node found = tree[node]
    while node > 1:
        found = combined(found, tree[node ^ 1])
        node >>= 1
        tree[node] = found


@cython.final
cdef class Merge:
    """The inputs are compressed rows of ascending places and positive masses. `y` ascends too."""

    cdef const double[::1] x, masses, y
    cdef double power
    cdef Py_ssize_t m, column
    cdef Input* inputs
    cdef Node* tree
    cdef Py_ssize_t[::1] moved
    cdef object memory
    # For each column, the bounds on the step of each input's potential to the next column.
    cdef double[:, ::1] least, most

    def __init__(self, const Py_ssize_t[::1] bounds, x, masses, const double[::1] weights, y,
                 double power):
        self.x, self.masses, self.y, self.power, self.m = x, masses, y, power, len(weights)
        cdef char[::1] memory = np.empty(self.m * (sizeof(Input) + 2 * sizeof(Node)), np.byte)
        self.memory, self.inputs = memory, <Input*>&memory[0]
        self.tree, self.moved = <Node*>(self.inputs + self.m), np.empty(self.m, np.intp)
        self.least, self.most = np.empty((2, len(y), self.m))
        cdef Py_ssize_t a
        for a in range(self.m):
            self.inputs[a] = Input(bounds[a], -1, bounds[a + 1] - 1, weights[a], ROUNDOFF,
                                   Sum(self.masses[bounds[a]], 0.0))

    cdef inline double step_of(self, Py_ssize_t point) noexcept nogil:
        """It is inf before an input's first point."""
        if point < 0:
            return INFINITY
        return change(self.x[point], self.y[self.column], self.y[self.column + 1], self.power)

    cdef inline void set_leaf(self, Py_ssize_t a) noexcept nogil:
        cdef const Input* each = &self.inputs[a]
        cdef bint is_last_column = self.column + 1 == self.y.shape[0]
        self.tree[self.m + a] = Node(
            value_of(each.level) if each.point < each.last else INFINITY,
            INFINITY if is_last_column else each.weight * self.step_of(each.point), a)

    cdef void build_tree(self) noexcept nogil:
        cdef Py_ssize_t a
        for a in range(self.m):
            self.set_leaf(a)
        for a in range(self.m - 1, 0, -1):
            self.tree[a] = combined(self.tree[2 * a], self.tree[2 * a + 1])

    cdef void leave_column(self, bint is_used_up) noexcept nogil:
        cdef Py_ssize_t a
        cdef const Input* each
        cdef double step
        for a in range(self.m):
            each = &self.inputs[a]
            step = self.step_of(each.point)
            self.least[self.column, a] = -INFINITY if is_used_up else step
            self.most[self.column, a] = (
                step if each.previous == each.point else self.step_of(each.previous))
        self.column += 1

    cdef Py_ssize_t move_on(self, Sum level) noexcept nogil:
        """Moves the inputs whose points end at this level but for rounding, and counts them."""
        cdef Py_ssize_t a, count = 0
        cdef Input* each
        cdef double apart
        while self.tree[1].level < INFINITY:
            a = self.tree[1].input
            each = &self.inputs[a]
            apart = fabs(value_of(minus(each.level, level)))
            if count and not apart < min(ROUNDOFF_SHARE * self.masses[each.point], each.roundoff):
                break
            each.roundoff, each.point = each.roundoff - apart, each.point + 1
            each.level = plus(level, self.masses[each.point])
            self.moved[count], count = a, count + 1
            self.set_leaf(a)
            if self.masses[each.point] < LIGHT:  # it waits, or it would move again with the others
                self.tree[self.m + a].level = INFINITY
            update(self.tree, self.m + a)
        return count

    cdef void find_column(self) noexcept nogil:
        while self.tree[1].rise <= 0:
            self.leave_column(False)
            self.build_tree()

    def barycenter(self, check_stop):
        """The columns' masses. Their total is 1 but for rounding."""
        result = np.zeros(len(self.y))
        cdef double[::1] q = result
        cdef Sum level
        cdef Py_ssize_t a, e, count, steps = 0
        cdef Input* each
        self.build_tree()
        self.find_column()
        for a in range(self.m):
            self.inputs[a].previous = self.inputs[a].point
        while self.tree[1].level < INFINITY:
            level = self.inputs[self.tree[1].input].level
            count = self.move_on(level)
            if self.tree[1].rise <= 0:
                # Levels start afresh, so that a light column keeps its digits.
                for a in range(self.m):
                    each = &self.inputs[a]
                    each.level = minus(each.level, level)
                    if each.previous < each.point:
                        each.level = Sum(self.masses[each.point], 0.0)
                q[self.column], steps = max(value_of(level), 0.0), steps + self.m
                self.find_column()
            for e in range(count):
                a = self.moved[e]
                self.inputs[a].previous = self.inputs[a].point
                if self.masses[self.inputs[a].point] < LIGHT:
                    self.set_leaf(a)
                    update(self.tree, self.m + a)
            steps += count
            if steps >= STEPS_BETWEEN_CHECKS:
                steps = 0
                check_stop()
        for a in range(self.m):
            q[self.column] = max(q[self.column], value_of(self.inputs[a].level))
        while self.column + 1 < self.y.shape[0]:
            self.leave_column(True)
        return result

    cdef void take_step(self, const double* least, const double* most, double sign,
                        const double* g, double* out) noexcept nogil:
        """Steps within the bounds whose weighted sum is 0, and that end as near 0 as that lets."""
        cdef Py_ssize_t a
        cdef double total = 0.0, room = 0.0
        for a in range(self.m):
            out[a] = min(max(-sign * g[a], least[a]), most[a])
            total += self.inputs[a].weight * out[a]
        cdef const double* limits = least if total > 0 else most
        for a in range(self.m):
            room += self.inputs[a].weight * (out[a] - limits[a])
        cdef double share = min(total / room, 1.0) if room else 0.0
        for a in range(self.m):
            out[a] += -total if fabs(room) == INFINITY else share * (limits[a] - out[a])
            out[a] = g[a] + sign * out[a]

    def potentials(self, Py_ssize_t start):
        """After `barycenter`: (k, m) potentials that prove it optimal, and are 0 at `start`."""
        result = np.zeros((len(self.y), self.m))
        cdef double[:, ::1] g = result
        cdef Py_ssize_t j
        for j in range(start, g.shape[0] - 1):
            self.take_step(&self.least[j, 0], &self.most[j, 0], 1.0, &g[j, 0], &g[j + 1, 0])
        for j in range(start - 1, -1, -1):
            self.take_step(&self.least[j, 0], &self.most[j, 0], -1.0, &g[j + 1, 0], &g[j, 0])
        return result
