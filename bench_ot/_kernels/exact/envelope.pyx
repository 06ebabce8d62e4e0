"""The c-transform on a line, for a power >= 1: min over y of unit |x - y|^power + value(y).

The powers 1 and 2 take linear time. A cost that is a sum over a grid's axes takes one such
transform for each axis, and a circle takes two more for the pairs across its seam.
"""

import numpy as np

from libc.math cimport INFINITY, fabs

from bench_ot._kernels.exact.staircase cimport raised


cdef inline double squared(const Line* line, double x, Py_ssize_t j) noexcept nogil:
    return line.unit * ((x - line.places[j]) * (x - line.places[j])) + line.values[j]


cdef void under_parabolas(const Line* line, const double* x, Py_ssize_t n, double* out,
                          int* stack, double* starts) noexcept nogil:
    """The lower envelope (Felzenszwalb and Huttenlocher 2012)."""
    cdef const double* y = line.places
    cdef Py_ssize_t i, j, top = -1, at = 0
    cdef double start = -INFINITY, apart
    for j in range(line.count):
        if line.values[j] == INFINITY:
            continue
        while top >= 0:
            apart = y[j] - y[stack[top]]
            if apart == 0:
                start = -INFINITY if line.values[j] < line.values[stack[top]] else INFINITY
            else:
                start = y[j] + 0.5 * (
                    (line.values[j] - line.values[stack[top]]) / (line.unit * apart) - apart)
            if start > starts[top]:
                break
            top -= 1
        if top < 0 or start < INFINITY:
            top += 1
            stack[top], starts[top] = j, start if top else -INFINITY
    for i in range(n):
        while at < top and starts[at + 1] < x[i]:
            at += 1
        if top < 0:
            out[i] = INFINITY
            continue
        # Far from the origin, a start may be rounded past a point.
        out[i] = min(squared(line, x[i], stack[max(at - 1, 0)]), squared(line, x[i], stack[at]),
                     squared(line, x[i], stack[min(at + 1, top)]))


cdef void under_cones(const Line* line, const double* x, Py_ssize_t n, double* out,
                      int sign) noexcept nogil:
    """Lowers `out` to the envelope of the cones on one side of each point."""
    cdef const double* y = line.places
    cdef Py_ssize_t _, i = 0 if sign > 0 else n - 1, j = 0 if sign > 0 else line.count - 1
    cdef double place = 0.0, value = INFINITY
    for _ in range(n):
        while 0 <= j < line.count and sign * (x[i] - y[j]) >= 0:
            if line.values[j] <= value + line.unit * fabs(y[j] - place):
                place, value = y[j], line.values[j]
            j += sign
        out[i] = min(out[i], value + line.unit * fabs(x[i] - place))
        i += sign


cdef void by_halving(const Line* line, double power, const double* x, Py_ssize_t n, double* out,
                     Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """Under a convex cost, the best y rises with x. So the middle x's splits the search in two."""
    cdef Py_ssize_t j, best = first, middle = n // 2
    cdef double value, least = INFINITY
    if not n:
        return
    for j in range(first, last + 1):
        value = line.unit * raised(fabs(x[middle] - line.places[j]), power) + line.values[j]
        best, least = j if value < least else best, min(value, least)
    out[middle] = least
    by_halving(line, power, x, middle, out, first, best)
    by_halving(line, power, x + middle + 1, n - middle - 1, out + middle + 1, best, last)


cdef void on_a_line(const Line* line, double power, const double* x, Py_ssize_t n, double* out,
                    double* work) noexcept nogil:
    cdef Py_ssize_t i
    if not line.count:  # half of a circle may have no points
        for i in range(n):
            out[i] = INFINITY
    elif power == 2:
        under_parabolas(line, x, n, out, <int*>(work + line.count), work)
    elif power != 1:
        by_halving(line, power, x, n, out, 0, line.count - 1)
    else:
        for i in range(n):
            out[i] = INFINITY
        under_cones(line, x, n, out, 1)
        under_cones(line, x, n, out, -1)


cdef void fill_minima(const Line* line, double power, double period, const double* x, Py_ssize_t n,
                      double* out, double* work) noexcept nogil:
    """A circle's points are within half a period of 0. `work` holds 2 (n + k) values."""
    on_a_line(line, power, x, n, out, work)
    if period == INFINITY:
        return
    cdef Py_ssize_t i, rows = 0, columns = 0  # how many are negative
    cdef double* across = work + n
    for i in range(n):
        rows += x[i] < 0
        work[i] = x[i] + period if x[i] < 0 else x[i] - period
    for i in range(line.count):
        columns += line.places[i] < 0
    cdef Line left = Line(line.places, line.values, columns, line.unit)
    cdef Line right = Line(line.places + columns, line.values + columns, line.count - columns,
                           line.unit)
    on_a_line(&right, power, work, rows, across, across + n)
    on_a_line(&left, power, work + rows, n - rows, across + rows, across + n)
    for i in range(n):
        out[i] = min(out[i], across[i])


def minima(const double[::1] x, const double[::1] y, const double[:, ::1] values, double unit,
           double power, double period=INFINITY):
    """For each row of values on the ascending places y, the least cost at each ascending x."""
    result = np.empty((len(values), len(x)))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t row, n = len(x)
    cdef double[::1] work = np.empty(2 * (len(y) + n * (period < INFINITY)))
    cdef Line line = Line(&y[0], NULL, len(y), unit)
    with nogil:
        for row in range(values.shape[0]):
            line.values = &values[row, 0]
            fill_minima(&line, power, period, &x[0], n, &out[row, 0], &work[0])
    return result


cdef class NearPairs:
    """On a grid whose steps cost 1, squared: the pairs within `slack` of their row's minimum.

    `values` is minus the column potentials, in the grid's shape, and +inf at an empty point.
    """

    cdef Py_ssize_t axes, used
    cdef double slack
    cdef Py_ssize_t[::1] sides, strides, place, heads
    # Stage s has taken the minima along the first s axes. Its spans hold the places along the
    # last of those that come within the slack.
    cdef double[:, ::1] stages
    cdef int[:, :, ::1] spans
    cdef int[::1] slacks
    cdef readonly object minima

    def __init__(self, values, double slack):
        self.axes, self.slack = values.ndim, slack
        self.sides = np.array(values.shape, dtype=np.intp)
        self.strides = values.size // np.cumprod(self.sides)
        self.place = np.empty(self.axes, dtype=np.intp)
        self.stages = stages = np.empty((self.axes + 1, values.size))
        self.spans = np.empty((self.axes, values.size, 2), dtype=np.intc)
        stages[0], self.minima = values.ravel(), stages[self.axes]
        for axis in range(self.axes):
            self.take_minima(axis)

    cdef take_minima(self, Py_ssize_t axis):
        cdef Py_ssize_t side = self.sides[axis], stride = self.strides[axis]
        cdef Py_ssize_t number, first, i, low, high
        cdef double[::1] x = np.arange(side, dtype=np.float64)
        cdef double[:, ::1] work = np.empty((3, side))
        cdef int[::1] stack = np.empty(side, dtype=np.intc)
        cdef Line line = Line(&x[0], &work[0, 0], side, 1.0)
        cdef double* least = &work[1, 0]
        for number in range(self.stages.shape[1] // side):
            first = number // stride * side * stride + number % stride
            for i in range(side):
                work[0, i] = self.stages[axis, first + i * stride]
            under_parabolas(&line, &x[0], side, least, &stack[0], &work[2, 0])
            low, high = 0, side - 1
            # Both ends of a span are monotone in its point.
            for i in range(side):
                while squared(&line, i, low) > least[i] + self.slack:
                    low += 1
                self.stages[axis + 1, first + i * stride] = least[i]
                self.spans[axis, first + i * stride, 0] = low
            for i in range(side - 1, -1, -1):
                while squared(&line, i, high) > least[i] + self.slack:
                    high -= 1
                self.spans[axis, first + i * stride, 1] = high

    cdef void descend(self, Py_ssize_t axis, Py_ssize_t point, double room) noexcept nogil:
        """Lists the columns that agree with `point` after this axis, and cost at most `room`."""
        cdef Py_ssize_t y, x = self.place[axis], other
        cdef double left
        for y in range(self.spans[axis, point, 0], self.spans[axis, point, 1] + 1):
            other, left = point + (y - x) * self.strides[axis], room - <double>(y - x) * (y - x)
            if self.stages[axis, other] > left:
                continue
            if axis:
                self.descend(axis - 1, other, left)
            elif self.used < self.heads.shape[0]:
                self.heads[self.used] = other
                self.slacks[self.used] = <int>(self.slack - (left - self.stages[0, other]))
                self.used += 1

    def listed(self, const Py_ssize_t[::1] rows, Py_ssize_t limit):
        """Returns the pairs' columns and slacks as CSR, or None if there are `limit` or more."""
        pointers = np.zeros(len(rows) + 1, dtype=np.intp)
        self.heads = heads = np.empty(limit, dtype=np.intp)
        self.slacks = slacks = np.empty(limit, dtype=np.intc)
        cdef Py_ssize_t[::1] ends = pointers
        cdef Py_ssize_t i, axis
        self.used = 0
        with nogil:
            for i in range(rows.shape[0]):
                for axis in range(self.axes):
                    self.place[axis] = rows[i] // self.strides[axis] % self.sides[axis]
                self.descend(self.axes - 1, rows[i], self.stages[self.axes, rows[i]] + self.slack)
                ends[i + 1] = self.used
                if self.used == limit:
                    break
        return None if self.used == limit else (pointers, heads[:self.used], slacks[:self.used])
