"""The vector algebra of marginals that are penalised, and not prescribed."""

import numpy as np

from libc.math cimport exp, log, log1p
from libc.string cimport memcpy

from bench_ot._kernels.core.algebra cimport masked_dot
from bench_ot._kernels.core.simd cimport BLOCK, VectorOps, active

cdef enum:
    PIECE = 256

cdef double LEAST_RATE = 1e-200  # stands in for 0, at which the soft mean is the ordinary mean
cdef double WIDEST = 300.0  # the most that an exponent may exceed the mean without a shift


cdef double by_log_sum_exp(const double* masses, const double* x, Py_ssize_t n, double rate,
                           double* shares) noexcept nogil:
    """Computes `soft_mean` for exponents that lie far apart, shifting by the largest."""
    cdef double top, total = 0.0
    cdef Py_ssize_t i
    active().log_shifted(masses, 1.0, 0.0, shares, n)
    for i in range(n):
        shares[i] += rate * x[i] if masses[i] > 0.0 else 0.0
    top = active().peak(shares, n)
    active().exp_shifted(shares, top, -700.0, 1.0, shares, n)
    for i in range(n):
        total += shares[i]
    active().combine(1.0 / total, shares, 0.0, masses, shares, n)
    return (top + log(total)) / rate


cdef double soft_mean(const double* masses, const double* x, Py_ssize_t n, double rate,
                      double* shares) noexcept nogil:
    """(1 / rate) ln <masses, exp(rate x)>, for masses of total 1.

    `shares`, which may be neither of the others, gets each term's share of that sum.
    """
    cdef double centre = masked_dot(masses, x, n), excess = -1.0
    rate = rate or LEAST_RATE
    cdef double extreme = active().peak(x, n) if rate > 0 else active().lowest(x, n)
    if rate * (extreme - centre) < WIDEST:
        excess = active().weighted_exp(masses, x, centre, rate, shares, n)
    if not excess > -0.5:  # also if a huge rate amplifies the centre's rounding
        return by_log_sum_exp(masses, x, n, rate, shares)
    active().combine(1.0 / (1.0 + excess), shares, 0.0, masses, shares, n)
    return centre + log1p(excess) / rate


cdef Comparison penalised_step(const double* b, const double* log_b, const double* v,
                               const double* q, double* step, Py_ssize_t k, double softness,
                               double* wanted, double* spare) noexcept nogil:
    """The unbalanced Sinkhorn step. `step` holds ln q on entry, and the step on return.

    `wanted` is set to the column marginal after that step, scaled to a total of 1.
    """
    cdef Comparison found
    cdef double tilt = softness / (1.0 + softness), constant
    cdef Py_ssize_t j
    active().combine(1.0, v, -1.0, log_b, spare, k)
    found.level = soft_mean(b, spare, k, -softness, wanted)
    active().combine(1.0, step, -1.0, v, step, k)
    found.after = -soft_mean(b, step, k, tilt, wanted)
    constant = tilt * found.level
    for j in range(k):
        step[j] = (tilt - 1.0) * step[j] + (constant - spare[j])
    active().combine(exp(tilt * (found.level - found.after)), wanted, 0.0, b, spare, k)
    found.residual = active().distance(q, spare, k)
    return found


def means(const double[:, ::1] masses, const double[:, ::1] x, double rate):
    """Returns the `soft_mean` of each row, and each term's share of its sum."""
    found, shares = np.empty(x.shape[0]), np.empty((x.shape[0], x.shape[1]))
    cdef double[::1] values = found
    cdef double[:, ::1] out = shares
    cdef Py_ssize_t a
    with nogil:
        for a in range(x.shape[0]):
            values[a] = soft_mean(&masses[a, 0], &x[a, 0], x.shape[1], rate, &out[a, 0])
    return found, shares


def compare(const double[::1] b, const double[::1] log_b, const double[:, ::1] v,
            double[:, ::1] log_q, double shift, double softness):
    """Adds `shift` to `log_q`. Returns q, `wanted`, the step and the `Comparison`'s members."""
    cdef Py_ssize_t j, k = b.shape[0]
    arrays = np.empty((4, k))
    cdef double[:, ::1] rows = arrays
    cdef Comparison found
    with nogil:
        for j in range(k):
            log_q[0, j] += shift
            rows[2, j] = log_q[0, j]
        active().exp_shifted(&rows[2, 0], 0.0, -700.0, 1.0, &rows[0, 0], k)
        found = penalised_step(&b[0], &log_b[0], &v[0, 0], &rows[0, 0], &rows[2, 0], k, softness,
                               &rows[1, 0], &rows[3, 0])
    return arrays[:1], arrays[1], arrays[2:3], found.level, found.after, found.residual


cdef class SoftMeans:
    """Soft means over the inputs, of a piece of the columns that stays in the cache."""

    cdef const double[::1] weights
    cdef double[::1] x, ratios, means, spare

    def __init__(self, const double[::1] weights):
        cdef Py_ssize_t inputs = weights.shape[0]
        self.weights, self.means = weights, np.empty(PIECE)
        self.x, self.ratios = np.empty(inputs * PIECE), np.empty(inputs * PIECE)
        self.spare = np.empty((inputs + 1) * 4 * BLOCK)

    cdef void find(self, Py_ssize_t count, double rate) noexcept nogil:
        """Sets `means` and `ratios` = exp(rate (x - means)), for rows of `count` values in `x`."""
        active().soft_means(&self.weights[0], self.weights.shape[0], &self.x[0], count,
                            rate or LEAST_RATE, &self.means[0], &self.ratios[0], &self.spare[0])


def centred(const double[::1] weights, const double[:, ::1] v, double softness):
    """Shifts each column of v so that weights * exp(-softness v) adds up to 1."""
    cdef Py_ssize_t a, j, piece, count, k = v.shape[1]
    cdef SoftMeans mix = SoftMeans(weights)
    result = np.empty((v.shape[0], k))
    cdef double[:, ::1] out = result
    with nogil:
        for piece in range((k + PIECE - 1) // PIECE):
            j, count = piece * PIECE, min(<Py_ssize_t>PIECE, k - piece * PIECE)
            for a in range(v.shape[0]):
                memcpy(&mix.x[a * count], &v[a, j], count * sizeof(double))
            mix.find(count, -softness)
            for a in range(v.shape[0]):
                active().combine(1.0, &mix.x[a * count], -1.0, &mix.means[0], &out[a, j], count)
    return result


def mean_of_inputs(const double[::1] weights, const double[:, ::1] masses,
                   const double[:, ::1] references, double[:, ::1] row_lse, double rate):
    """The soft mean of row_lse - references. `row_lse` is set to 0 where there is no mass."""
    cdef Py_ssize_t a, i, inputs = masses.shape[0], n = masses.shape[1]
    cdef double[:, ::1] work = np.empty((2, max(n, inputs)))
    cdef double[::1] means = np.empty(inputs)
    with nogil:
        for a in range(inputs):
            for i in range(n):
                if masses[a, i] == 0.0:
                    row_lse[a, i] = 0.0
            active().combine(1.0, &row_lse[a, 0], -1.0, &references[a, 0], &work[0, 0], n)
            means[a] = soft_mean(&masses[a, 0], &work[0, 0], n, rate, &work[1, 0])
    return soft_mean(&weights[0], &means[0], inputs, rate, &work[1, 0])


def balance(const double[::1] weights, const double[:, ::1] v, double[:, ::1] log_q, double shift,
            double softness):
    """Adds `shift` to `log_q`, and computes the IBP step of an unbalanced barycenter.

    Returns q, q after the step, the step, the mean of q, each input's totals of the first two and
    of q v, and the residual.
    """
    cdef Py_ssize_t a, j, piece, count, inputs = v.shape[0], k = v.shape[1]
    arrays, mean, sums = np.empty((3, inputs, k)), np.zeros(k), np.zeros((3, inputs))
    cdef double[:, ::1] q = arrays[0], after = arrays[1], step = arrays[2], totals = sums
    cdef double[::1] wanted = mean, ones = np.ones(PIECE), barycenter = np.empty(PIECE)
    cdef double factor = 1.0 / (1.0 + softness), residual = 0.0
    cdef const VectorOps* ops = active()
    cdef SoftMeans mix = SoftMeans(weights)
    with nogil:
        for piece in range((k + PIECE - 1) // PIECE):
            j, count = piece * PIECE, min(<Py_ssize_t>PIECE, k - piece * PIECE)
            for a in range(inputs):
                ops.combine(1.0, &log_q[a, j], shift, &ones[0], &log_q[a, j], count)
                ops.combine(1.0, &log_q[a, j], -1.0, &v[a, j], &mix.x[a * count], count)
            mix.find(count, softness * factor)
            ops.exp_shifted(&mix.means[0], 0.0, -700.0, 1.0, &barycenter[0], count)
            for a in range(inputs):
                ops.exp_shifted(&log_q[a, j], 0.0, -700.0, 1.0, &q[a, j], count)
                ops.multiply(&mix.ratios[a * count], &barycenter[0], &after[a, j], count)
                ops.combine(1.0, &wanted[j], weights[a], &q[a, j], &wanted[j], count)
                ops.combine(factor, &mix.means[0], -factor, &mix.x[a * count], &step[a, j], count)
                ops.combine(1.0, &step[a, j], -1.0, &v[a, j], &step[a, j], count)
                residual += weights[a] * ops.distance(&q[a, j], &after[a, j], count)
                totals[0, a] += ops.dot(&q[a, j], &ones[0], count)
                totals[1, a] += ops.dot(&after[a, j], &ones[0], count)
                totals[2, a] += ops.dot(&q[a, j], &v[a, j], count)
    return *arrays, mean, sums, residual
