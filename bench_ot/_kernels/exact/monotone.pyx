"""Exact transport between sorted points on a line or a circle, for a power of at least 1.

Every interface reaches it through `couple`. A circle's points are within half a period of 0, and a
line's period is inf.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, frexp, pow
from libc.string cimport memcpy

from bench_ot._kernels.core.simd cimport BLOCK, active
from bench_ot._kernels.exact.circle cimport Cut, find_cut
from bench_ot._kernels.exact.staircase cimport (
    ROUNDOFF, ROUNDOFF_SHARE, Sum, fill_plan, fill_potentials, is_multiplied, plus, raised,
    value_of,
)

cdef enum:
    POINTS_BETWEEN_CHECKS = 65536
    SUMMED_IN_TURN = 128
    MOST_VECTOR_POWER = 1000

cdef double LEAST_COST = 1e-100


cdef const double* rolled(const Measure* measure, Py_ssize_t first, double* out) noexcept nogil:
    memcpy(out, measure.masses + first, (measure.count - first) * sizeof(double))
    memcpy(out + measure.count - first, measure.masses, first * sizeof(double))
    return out


cdef int couple(const Measure* x, const Measure* y, double power, double period, Plan* plan,
                double* g, double* work, void* check_stop) except -1 nogil:
    """Finds an optimal plan, and its column potentials unless `g` is NULL.

    Both sides have the same total, which is about 1. `check_stop` may be NULL.
    """
    cdef Py_ssize_t n = x.count, k = y.count, e, i, j
    cdef Cut cut
    if period == INFINITY:
        fill_plan(x.masses, n, y.masses, k, ROUNDOFF_SHARE, ROUNDOFF, plan)
        if g != NULL:
            fill_potentials(x.places, y.places, plan, power, g)
        return 0
    find_cut(x, y, power, period, &cut, g, work, check_stop)
    fill_plan(rolled(x, cut.row, work), n, rolled(y, cut.column, work + n), k, ROUNDOFF_SHARE,
              ROUNDOFF, plan)
    for e in range(plan.count):
        i, j = plan.rows[e] + cut.row, plan.columns[e] + cut.column
        plan.rows[e], plan.columns[e] = i - n * (i >= n), j - k * (j >= k)
    return 0


def optimum(const double[::1] x, const double[::1] a, const double[::1] y, const double[::1] b,
            double power, double period, check_stop):
    """The plan's rows, columns and masses, and the column potentials, for positive masses."""
    cdef Measure sources = Measure(len(x), &x[0], &a[0]), targets = Measure(len(y), &y[0], &b[0])
    cdef Py_ssize_t room = len(x) + len(y)
    places, masses, g = np.empty((2, room), dtype=np.intp), np.empty(room), np.empty(len(y))
    cdef Py_ssize_t[:, ::1] places_ = places
    cdef double[::1] masses_ = masses, g_ = g
    cdef double[::1] work = np.empty(WORK * room if period < INFINITY else 1)
    cdef Plan plan = Plan(0, &places_[0, 0], &places_[1, 0], &masses_[0])
    with nogil:
        couple(&sources, &targets, power, period, &plan, &g_[0], &work[0], <void*>check_stop)
    return places[0, :plan.count], places[1, :plan.count], masses[:plan.count], g


@cython.final
cdef class Samples:
    """One side of a batch of pairs: sorted rows of points, and perhaps rows of weights.

    `order` holds the permutations that sorted them. `rows` and `weight_rows` give each pair's rows.
    """

    cdef const double[:, ::1] places, weights
    cdef const double[::1] totals
    cdef const Py_ssize_t[:, ::1] order
    cdef const Py_ssize_t[::1] rows, weight_rows
    cdef bint is_weighted

    def __init__(self, places, rows, order=None, weights=None, totals=None, weight_rows=None):
        self.places, self.rows, self.is_weighted = places, rows, weights is not None
        if self.is_weighted:
            self.order, self.weights, self.totals = order, weights, totals
            self.weight_rows = weight_rows

    cdef Measure measure(self, Py_ssize_t pair, double total, double* work) noexcept nogil:
        """The points that have weight, with masses of this total. `work` holds two for each."""
        cdef Py_ssize_t i, n = self.places.shape[1], count = 0
        cdef const double* places = &self.places[self.rows[pair], 0]
        if not self.is_weighted:
            for i in range(n):
                work[i] = total / n
            return Measure(n, places, work)
        cdef const double* weights = &self.weights[self.weight_rows[pair], 0]
        cdef const Py_ssize_t* order = &self.order[self.rows[pair], 0]
        cdef double mass, factor = total / self.totals[self.weight_rows[pair]]
        cdef Sum pile = Sum(0.0, 0.0)
        for i in range(n):
            mass = factor * weights[order[i]]
            # Duplicates are joined, or a light one would keep rounding from being taken for a tie.
            if count and places[i] == work[n + count - 1]:
                pile = plus(pile, mass)
                work[count - 1] = value_of(pile)
            elif mass:
                work[count], work[n + count], pile = mass, places[i], Sum(mass, 0.0)
                count += 1
        return Measure(count, work + n, work)


cdef double total_cost(const double* lengths, const double* masses, Py_ssize_t count,
                       double power) noexcept nogil:
    """Sums pairwise, which keeps the digits. NULL masses are all 1."""
    cdef Py_ssize_t e, half = count // 2
    cdef double total = 0.0
    if count > SUMMED_IN_TURN:
        return total_cost(lengths, masses, half, power) + total_cost(
            lengths + half, NULL if masses == NULL else masses + half, count - half, power)
    for e in range(count):
        total += raised(lengths[e], power) * (1.0 if masses == NULL else masses[e])
    return total


cdef double power_mean(double* lengths, const double* masses, Py_ssize_t count, double total,
                       double power) noexcept nogil:
    """Unless the powers are quick and stay within range, it works in units of the longest."""
    cdef Py_ssize_t e
    cdef double longest = 0.0, cost
    if is_multiplied(power):
        cost = total_cost(lengths, masses, count, power)
        if LEAST_COST < cost < 1 / LEAST_COST:
            return pow(cost / total, 1 / power)
    for e in range(count):
        longest = max(lengths[e], longest)
    if power == INFINITY or not longest:
        return longest
    for e in range(count):
        lengths[e] /= longest
    cdef Py_ssize_t done = count - count % BLOCK if power <= MOST_VECTOR_POWER else 0
    if done:
        active().raise_costs(lengths, done, power)
    for e in range(done, count):
        lengths[e] = raised(lengths[e], power)
    return longest * pow(total_cost(lengths, masses, count, 1) / total, 1 / power)


cdef double distance(Samples sources, Samples targets, Py_ssize_t pair, double power, double period,
                     double* work, void* check_stop) except -1 nogil:
    cdef Py_ssize_t e, n = sources.places.shape[1], k = targets.places.shape[1], room = n + k
    cdef Measure x, y
    if n == k and period == INFINITY and not (sources.is_weighted or targets.is_weighted):
        x.places = &sources.places[sources.rows[pair], 0]
        y.places = &targets.places[targets.rows[pair], 0]
        for e in range(n):
            work[e] = fabs(x.places[e] - y.places[e])
        return power_mean(work, NULL, n, n, power)
    cdef int exponent
    cdef double total = frexp(<double>n * k, &exponent)  # which both sizes divide without rounding
    x, y = sources.measure(pair, total, work), targets.measure(pair, total, work + 2 * n)
    cdef Plan plan = Plan(0, <Py_ssize_t*>(work + 2 * room), <Py_ssize_t*>(work + 3 * room),
                          work + 4 * room)
    cdef double* lengths = work + 5 * room
    couple(&x, &y, power, period, &plan, NULL, lengths, check_stop)
    for e in range(plan.count):
        lengths[e] = length(x.places[plan.rows[e]], y.places[plan.columns[e]], period)
    return power_mean(lengths, plan.masses, plan.count, total, power)


def distances(Samples sources, Samples targets, double power, double period, check_stop):
    """Each pair's Wasserstein distance. The power may be inf."""
    cdef Py_ssize_t pair, count = len(sources.rows), unchecked = 0
    cdef Py_ssize_t room = sources.places.shape[1] + targets.places.shape[1]
    result = np.empty(count)
    cdef double[::1] out = result, work = np.empty((5 + (WORK if period < INFINITY else 1)) * room)
    with nogil:
        for pair in range(count):
            out[pair] = distance(sources, targets, pair, power, period, &work[0], <void*>check_stop)
            unchecked += room
            if unchecked >= POINTS_BETWEEN_CHECKS:
                unchecked = 0
                with gil:
                    check_stop()
    return result
