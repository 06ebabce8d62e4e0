"""The monotone plan, which is optimal on a line. Its entries form a staircase."""

import numpy as np

from libc.math cimport expm1, fabs, log1p, pow


cdef struct Front:
    Py_ssize_t i, j, used
    long double row, column  # the masses left; a heavy one is reduced many times


def merge(const double[::1] a, const double[::1] b, double roundoff_share, double roundoff):
    """The rows, columns and masses of the north-west corner rule, for positive masses.

    It works from both ends towards the heaviest entry, where the totals' rounding does no harm.
    Remainders below `roundoff_share` of their mass count as 0, until they add up to `roundoff`.
    """
    cdef Py_ssize_t n = len(a), k = len(b), way
    places, masses = np.empty((2, n + k), dtype=np.intp), np.empty(n + k)
    cdef Py_ssize_t[:, ::1] places_ = places
    cdef double[::1] masses_ = masses
    cdef Front[2] fronts = [Front(0, 0, 0, a[0], b[0]),
                            Front(n - 1, k - 1, n + k - 1, a[n - 1], b[k - 1])]
    cdef Front end, other
    cdef long double amount, limit
    cdef double apart
    cdef bint is_over = False, row_ends, column_ends, is_front
    with nogil:
        while not is_over:
            is_front = min(fronts[0].row, fronts[0].column) <= min(fronts[1].row, fronts[1].column)
            end, other, way = fronts[1 - is_front], fronts[is_front], 2 * is_front - 1
            while True:
                amount, apart = min(end.row, end.column), fabs(<double>(end.row - end.column))
                row_ends, column_ends = end.row <= end.column, end.column <= end.row
                if end.i == other.i and end.j == other.j:
                    is_over = True
                elif end.i == other.i:
                    amount, row_ends, column_ends = end.column, False, True
                elif end.j == other.j:
                    amount, row_ends, column_ends = end.row, True, False
                elif apart < min(roundoff_share * min(a[end.i], b[end.j]), roundoff):
                    roundoff -= apart
                    row_ends = column_ends = True
                places_[0, end.used], places_[1, end.used], masses_[end.used] = end.i, end.j, amount
                end.used += way
                if is_over:
                    break
                end.i += way * row_ends
                end.j += way * column_ends
                end.row = a[end.i] if row_ends else end.row - amount
                end.column = b[end.j] if column_ends else end.column - amount
                if end.i == other.i:
                    end.row = other.row = other.row if row_ends else end.row
                if end.j == other.j:
                    end.column = other.column = other.column if column_ends else end.column
                limit = min(other.row, other.column)
                if min(end.row, end.column) > limit:
                    break
            fronts[1 - is_front], fronts[is_front] = end, other
        for way in range(fronts[1].used + 1, n + k):
            end.used = fronts[0].used
            places_[0, end.used], places_[1, end.used] = places_[0, way], places_[1, way]
            masses_[end.used] = masses_[way]
            fronts[0].used += 1
    return places[0, :fronts[0].used], places[1, :fronts[0].used], masses[:fronts[0].used]


cdef inline double change(double x, double before, double after, double power) noexcept nogil:
    """Returns how much x's cost grows from one column to the next, without cancellation."""
    if power == 2:
        return (after - before) * ((after - x) + (before - x))
    cdef double near = fabs(before - x), step = fabs(after - x) - near if before < x < after else (
        after - before if x <= before else before - after)
    if power == 1:
        return step
    if 2 * power * fabs(step) >= near:
        return pow(fabs(after - x), power) - pow(near, power)
    return pow(near, power) * expm1(power * log1p(step / near))


def potentials(const double[::1] x, const double[::1] y, const Py_ssize_t[::1] rows,
               const Py_ssize_t[::1] columns, double power, Py_ssize_t start):
    """Column potentials that prove a staircase optimal for |x - y|^power; 0 at entry `start`.

    Where a tie leaves a choice they go towards 0, so that far clusters cost no digits.
    """
    result = np.zeros(len(y))
    cdef double[::1] g = result
    cdef Py_ssize_t entry, j
    with nogil:
        for entry in range(start + 1, rows.shape[0]):
            j = columns[entry]
            if j != columns[entry - 1]:
                g[j] = min(max(0.0, g[j - 1] + change(x[rows[entry]], y[j - 1], y[j], power)),
                           g[j - 1] + change(x[rows[entry - 1]], y[j - 1], y[j], power))
        for entry in range(start, 0, -1):
            j = columns[entry]
            if j != columns[entry - 1]:
                g[j - 1] = min(
                    max(0.0, g[j] - change(x[rows[entry - 1]], y[j - 1], y[j], power)),
                    g[j] - change(x[rows[entry]], y[j - 1], y[j], power))
    return result
