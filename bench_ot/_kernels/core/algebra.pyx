"""The vector algebra between two sweeps, fused and threaded so that it does not dominate them.

Work is cut into fixed pieces whose sums are added in order: any thread count gives the same bits.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, NAN, isnan
from libc.string cimport memset

from bench_ot._kernels.core.simd cimport active, team

cdef enum:
    PIECE = 1024


cdef inline Py_ssize_t pieces(Py_ssize_t length) noexcept nogil:
    return (length + PIECE - 1) // PIECE


cdef inline Py_ssize_t span(Py_ssize_t piece, Py_ssize_t length) noexcept nogil:
    return min(<Py_ssize_t>PIECE, length - piece * PIECE)


cdef double in_order(double[:, ::1] partial, Py_ssize_t column) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t piece
    for piece in range(partial.shape[0]):
        total += partial[piece, column]
    return total


def exp_rows(const double[:, ::1] x, double floor):
    """Returns exp(x - top), flushed to 0 below e^floor, and each row's maximum, top."""
    cdef Py_ssize_t a
    result, peaks = np.empty((x.shape[0], x.shape[1])), np.empty((x.shape[0], 1))
    cdef double[:, ::1] out = result, tops = peaks
    for a in range(x.shape[0]):
        tops[a, 0] = max(active().peak(&x[a, 0], x.shape[1]), -1e300)
        active().exp_shifted(&x[a, 0], tops[a, 0], floor, 1.0, &out[a, 0], x.shape[1])
    return result, peaks


def log_in_place(double[:, ::1] x):
    active().log_shifted(&x[0, 0], 1.0, 0.0, &x[0, 0], x.shape[0] * x.shape[1])


cdef double masked_dot(const double* masses, const double* x, Py_ssize_t n) noexcept nogil:
    cdef double total = active().dot(masses, x, n)
    cdef Py_ssize_t i
    if -INFINITY < total < INFINITY:
        return total
    total = 0.0
    for i in range(n):
        if masses[i] > 0.0:
            total += masses[i] * x[i]
    return total


def expectation(const double[::1] weights, const double[:, ::1] masses, const double[:, ::1] x,
                int threads=1):
    """Returns sum_a w_a <masses_a, x_a>, where a zero mass times anything counts as 0."""
    cdef Py_ssize_t a, piece, n = x.shape[1]
    cdef double[:, ::1] partial = np.zeros((pieces(n), 1))
    threads = team(threads, <double>x.shape[0] * n)
    for piece in prange(pieces(n), nogil=True, num_threads=threads, schedule="static"):
        for a in range(x.shape[0]):
            partial[piece, 0] += weights[a] * masked_dot(
                &masses[a, piece * PIECE], &x[a, piece * PIECE], span(piece, n))
    return in_order(partial, 0)


def balance(const double[:, ::1] log_q, const double[::1] weights, const double[::1] beta,
            const double[::1] log_beta, int threads=1):
    """Compares the column marginals q with the wanted one: beta, or without beta their mean.

    Returns q, the wanted marginal, the Sinkhorn step ln beta - ln q (IBP's: E[ln q] - ln q), the
    residual, and <beta, step> (IBP: sum exp(E[ln q])), from which the step's gain follows.
    """
    cdef Py_ssize_t a, piece, j, n, inputs = log_q.shape[0], k = log_q.shape[1]
    marginals, steps = np.empty((inputs, k)), np.empty((inputs, k))
    mean_marginal = np.zeros(k)
    cdef double[:, ::1] q = marginals, step = steps, partial = np.zeros((pieces(k), 2))
    cdef double[::1] mean = mean_marginal, mean_log = np.zeros(k)
    cdef bint is_mean = beta is None
    cdef const double* wanted = &mean[0]
    cdef const double* log_wanted = &mean_log[0]
    if not is_mean:
        wanted = &beta[0]
        log_wanted = &log_beta[0]
    threads = team(threads, 4.0 * inputs * k)
    for piece in prange(pieces(k), nogil=True, num_threads=threads, schedule="static"):
        j = piece * PIECE
        n = span(piece, k)
        for a in range(inputs):
            active().exp_shifted(&log_q[a, j], 0.0, -700.0, 1.0, &q[a, j], n)
            active().combine(1.0, &mean[j], weights[a], &q[a, j], &mean[j], n)
            active().combine(1.0, &mean_log[j], weights[a], &log_q[a, j], &mean_log[j], n)
        for a in range(inputs):
            active().combine(1.0, log_wanted + j, -1.0, &log_q[a, j], &step[a, j], n)
            partial[piece, 0] += weights[a] * active().distance(&q[a, j], wanted + j, n)
        if is_mean:
            active().exp_shifted(&mean_log[j], 0.0, -700.0, 1.0, &mean_log[j], n)
            partial[piece, 1] = sum_of(&mean_log[j], n)
        else:
            partial[piece, 1] = active().dot(wanted + j, &step[0, j], n)
    result = mean_marginal if is_mean else beta.base
    return marginals, result, steps, in_order(partial, 0), in_order(partial, 1)


cdef double sum_of(const double* x, Py_ssize_t n) noexcept nogil:
    cdef double first = 0.0, second = 0.0
    cdef Py_ssize_t j
    for j in range(0, n - 1, 2):
        first += x[j]
        second += x[j + 1]
    return first + second + (x[n - 1] if n % 2 else 0.0)


cdef void record_piece(const double* v, const double* step, const double* root, double weight,
                       double* last_image, double* last_error, double* images, double* errors,
                       Py_ssize_t stride, Py_ssize_t slot, Py_ssize_t used, Py_ssize_t n,
                       double* sums) noexcept nogil:
    cdef double[PIECE] fresh
    cdef Py_ssize_t other
    active().combine(1.0, v, 1.0, step, fresh, n)
    if used:
        active().combine(1.0, fresh, -1.0, last_image, images + slot * stride, n)
    active().combine(1.0, fresh, 0.0, fresh, last_image, n)
    active().multiply(step, root, fresh, n)
    if used:
        active().combine(1.0, fresh, -1.0, last_error, errors + slot * stride, n)
    active().combine(1.0, fresh, 0.0, fresh, last_error, n)
    for other in range(used):
        sums[2 * other] += weight * active().dot(errors + other * stride,
                                                 errors + slot * stride, n)
        sums[2 * other + 1] += weight * active().dot(errors + other * stride, fresh, n)


def record(const double[:, ::1] v, const double[:, ::1] step, const double[::1] root,
           const double[::1] weights, double[:, :, :, ::1] history, Py_ssize_t slot,
           Py_ssize_t used, int threads):
    """Adds an iterate to Anderson's history, and returns its inner products with the rest.

    history[0] holds differences of v + step, and history[1] of root * step; the last slot of
    each holds the latest value itself. Row i of the result is the product of difference i with
    the new difference, and with the new error.
    """
    cdef Py_ssize_t a, j, piece, k = v.shape[1], last = history.shape[1] - 1
    partial = np.zeros((pieces(k), 2 * used + 1))
    cdef double[:, ::1] sums = partial
    threads = team(threads, <double>v.shape[0] * k * (used + 4))
    for piece in prange(pieces(k), nogil=True, num_threads=threads, schedule="static"):
        j = piece * PIECE
        for a in range(v.shape[0]):
            record_piece(&v[a, j], &step[a, j], &root[j], weights[a], &history[0, last, a, j],
                         &history[1, last, a, j], &history[0, 0, a, j], &history[1, 0, a, j],
                         v.shape[0] * k, slot, used, span(piece, k), &sums[piece, 0])
    return partial.sum(axis=0)[:2 * used].reshape(used, 2)


def extrapolate(const double[:, :, ::1] images, const double[::1] mix, int threads):
    """Returns Anderson's extrapolation: the last slot, v + step, minus a mix of the differences."""
    cdef Py_ssize_t j, slot, piece, total = images.shape[1] * images.shape[2]
    result = np.empty((images.shape[1], images.shape[2]))
    cdef double[:, ::1] view = result
    cdef double* out = &view[0, 0]
    threads = team(threads, <double>total * (mix.shape[0] + 1))
    for piece in prange(pieces(total), nogil=True, num_threads=threads, schedule="static"):
        j = piece * PIECE
        memset(out + j, 0, span(piece, total) * sizeof(double))
        for slot in range(mix.shape[0]):
            active().combine(1.0, out + j, -mix[slot], &images[slot, 0, 0] + j, out + j,
                             span(piece, total))
        active().combine(1.0, out + j, 1.0, &images[images.shape[0] - 1, 0, 0] + j, out + j,
                         span(piece, total))
    return result


def sums_by(const Py_ssize_t[::1] groups, const double[::1] values, Py_ssize_t count):
    """`np.bincount` with compensated summation (Knuth's two-sum)."""
    result, errors = np.zeros(count), np.zeros(count)
    cdef double[::1] sums = result, lost = errors
    cdef Py_ssize_t entry, group
    cdef double before, added
    cdef bint has_rounded = False
    with nogil:
        for entry in range(values.shape[0]):
            group = groups[entry]
            before = sums[group]
            sums[group] = before + values[entry]
            if before != 0:
                added, has_rounded = sums[group] - before, True
                lost[group] += (before - (sums[group] - added)) + (values[entry] - added)
    if has_rounded:
        result += errors
    return result


def priced_error(const double[::1] sums, const double[::1] masses, const double[::1] prices,
                 double share):
    """Returns <|sums - masses|, |prices|>, and the sum of the errors above `share` of their mass.
    """
    cdef Py_ssize_t i
    cdef double error, priced = 0.0, large = 0.0
    with nogil:
        for i in range(sums.shape[0]):
            error = abs(sums[i] - masses[i])
            priced += error * abs(prices[i])
            large += error * (error > share * masses[i])
    return priced, large


def distances(const double[:, ::1] sums, const double[:, ::1] masses):
    """Returns the l1 distance of each row of `sums` from its row of `masses`, or the only one."""
    cdef Py_ssize_t a, last = masses.shape[0] - 1
    return np.array([active().distance(&sums[a, 0], &masses[min(a, last), 0], sums.shape[1])
                     for a in range(sums.shape[0])])


def among_least(const Py_ssize_t[::1] groups, const double[::1] values, int count):
    """Marks the `count` least values of each group."""
    cdef Py_ssize_t entry, group, size = np.max(groups, initial=0) + 1
    best = np.full((size, count), values.shape[0])
    cdef Py_ssize_t[:, ::1] entries = best
    cdef double[:, ::1] least = np.full((size, count), np.inf)
    cdef int place
    with nogil:
        for entry in range(values.shape[0]):
            group, place = groups[entry], count - 1
            if not values[entry] < least[group, place]:
                continue
            while place and least[group, place - 1] > values[entry]:
                least[group, place] = least[group, place - 1]
                entries[group, place] = entries[group, place - 1]
                place -= 1
            least[group, place], entries[group, place] = values[entry], entry
    marks = np.zeros(values.shape[0] + 1, dtype=bool)
    marks[best] = True
    return marks[:values.shape[0]]


def squared_norm(const double[::1] values):
    return active().dot(&values[0], &values[0], values.shape[0])


def extremes(const double[:, :] values):
    """Returns the minimum and the maximum, or NaN for both if there is a NaN."""
    cdef double low = INFINITY, high = -INFINITY, value
    cdef bint has_nan = False
    cdef Py_ssize_t i, j
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            value = values[i, j]
            low, high, has_nan = min(low, value), max(high, value), has_nan | isnan(value)
    if has_nan:
        low = high = NAN
    return low, high
