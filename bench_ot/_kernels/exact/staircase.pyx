"""The monotone plan, which is optimal on a line. Its entries form a staircase."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.string cimport memmove


cdef struct Front:
    Py_ssize_t i, j, used
    double row, column  # the masses left
    double lost  # what rounding has taken from row - column; a heavy point is reduced many times


cdef inline double rest_of(double larger, double smaller, double* lost, double sign) noexcept nogil:
    """Their difference, which makes up for the last rounding error, and leaves its own."""
    cdef double rounded = larger - smaller, rest = rounded + sign * lost[0]
    lost[0] += sign * ((rounded - rest) + ((larger - rounded) - smaller))
    return rest


cdef inline bint advance(Front* front, Front* other, const double* a, const double* b,
                         Py_ssize_t way, double share, double* roundoff, Plan plan) noexcept nogil:
    """Adds entries until the next is heavier than the other front's. True if the two have met."""
    cdef Front end = front[0], far = other[0]
    cdef double excess, amount = min(end.row, end.column), limit = min(far.row, far.column)
    cdef bint is_over = False
    while True:
        plan.rows[end.used], plan.columns[end.used], plan.masses[end.used] = end.i, end.j, amount
        excess = (end.row - end.column) + end.lost
        if end.i == far.i or end.j == far.j:  # the fronts share a point, which cannot end
            if end.i == far.i and end.j == far.j:
                is_over = True
                end.used += way
                break
            plan.masses[end.used] = end.column if end.i == far.i else end.row
            excess = INFINITY if end.i == far.i else -INFINITY
        end.used += way
        if fabs(excess) <= roundoff[0] and fabs(excess) <= share * min(a[end.i], b[end.j]):
            roundoff[0] -= fabs(excess)
            end.i, end.j, end.lost = end.i + way, end.j + way, 0.0
            end.row = far.row if end.i == far.i else a[end.i]
            end.column = far.column if end.j == far.j else b[end.j]
        elif excess > 0:
            end.j, end.row = end.j + way, rest_of(end.row, end.column, &end.lost, 1.0)
            end.column = far.column if end.j == far.j else b[end.j]
        else:
            end.i, end.column = end.i + way, rest_of(end.column, end.row, &end.lost, -1.0)
            end.row = far.row if end.i == far.i else a[end.i]
        amount = min(end.row, end.column)
        if amount > limit:
            break
    front[0] = end
    other.row = end.row if end.i == far.i else far.row
    other.column = end.column if end.j == far.j else far.column
    return is_over


cdef void fill_plan(const double* a, Py_ssize_t n, const double* b, Py_ssize_t k,
                    double roundoff_share, double roundoff, Plan* plan) noexcept nogil:
    """The north-west corner rule, for positive masses.

    It works from both ends towards the heaviest entry, where the totals' rounding does no harm.
    Remainders below `roundoff_share` of their mass count as 0, until they add up to `roundoff`.
    """
    cdef Front front = Front(0, 0, 0, a[0], b[0], 0.0)
    cdef Front back = Front(n - 1, k - 1, n + k - 1, a[n - 1], b[k - 1], 0.0)
    cdef bint is_over = False
    while not is_over:
        if min(front.row, front.column) <= min(back.row, back.column):
            is_over = advance(&front, &back, a, b, 1, roundoff_share, &roundoff, plan[0])
        else:
            is_over = advance(&back, &front, a, b, -1, roundoff_share, &roundoff, plan[0])
    cdef Py_ssize_t first = back.used + 1, count = n + k - first
    memmove(plan.rows + front.used, plan.rows + first, count * sizeof(Py_ssize_t))
    memmove(plan.columns + front.used, plan.columns + first, count * sizeof(Py_ssize_t))
    memmove(plan.masses + front.used, plan.masses + first, count * sizeof(double))
    plan.count = front.used + count


def merge(const double[::1] a, const double[::1] b, double roundoff_share=ROUNDOFF_SHARE,
          double roundoff=ROUNDOFF):
    """The rows, columns and masses of `fill_plan`."""
    cdef Py_ssize_t n = len(a), k = len(b)
    places, masses = np.empty((2, n + k), dtype=np.intp), np.empty(n + k)
    cdef Py_ssize_t[:, ::1] places_ = places
    cdef double[::1] masses_ = masses
    cdef Plan plan = Plan(0, &places_[0, 0], &places_[1, 0], &masses_[0])
    with nogil:
        fill_plan(&a[0], n, &b[0], k, roundoff_share, roundoff, &plan)
    return places[0, :plan.count], places[1, :plan.count], masses[:plan.count]


cdef void fill_potentials(const double* x, const double* y, const Plan* plan, double power,
                          double* g) noexcept nogil:
    """Column potentials that prove a staircase optimal for |x - y|^power; 0 at its heaviest entry.

    Where a tie leaves a choice they go towards 0, so that far clusters cost no digits.
    """
    cdef const Py_ssize_t* rows = plan.rows
    cdef const Py_ssize_t* columns = plan.columns
    cdef Py_ssize_t entry, j, start = 0
    cdef double heaviest = 0.0
    for entry in range(plan.count):
        if plan.masses[entry] > heaviest:
            start, heaviest = entry, plan.masses[entry]
    g[columns[start]] = 0.0
    for entry in range(start + 1, plan.count):
        j = columns[entry]
        if j != columns[entry - 1]:
            g[j] = g[j - 1] + change(x[rows[entry]], y[j - 1], y[j], power)
            if g[j] < 0 and rows[entry] != rows[entry - 1]:
                g[j] = min(0.0, g[j - 1] + change(x[rows[entry - 1]], y[j - 1], y[j], power))
    for entry in range(start, 0, -1):
        j = columns[entry]
        if j != columns[entry - 1]:
            g[j - 1] = g[j] - change(x[rows[entry - 1]], y[j - 1], y[j], power)
            if g[j - 1] < 0 and rows[entry] != rows[entry - 1]:
                g[j - 1] = min(0.0, g[j] - change(x[rows[entry]], y[j - 1], y[j], power))
