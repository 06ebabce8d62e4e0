"""The vector algebra of marginals that are penalised or capped, and not prescribed."""

import numpy as np

from libc.math cimport INFINITY, exp, log, log1p
from libc.string cimport memcpy

from bench_ot._kernels.core.simd cimport BLOCK, VectorOps, active

cdef enum:
    PIECE = 256

cdef double LEAST_RATE = 1e-200  # as good as 0, where a soft mean is the mean
cdef double WIDEST = 300.0  # of the exponents above their mean
cdef double FULL = 1.0 - 1e-15


cdef double mean_of(const double* masses, const double* x, Py_ssize_t n) noexcept nogil:
    cdef double total = active().dot(masses, x, n)
    cdef Py_ssize_t i
    if total != total:
        total = 0.0
        for i in range(n):
            total += masses[i] * x[i] if masses[i] > 0.0 else 0.0
    return total


cdef double from_the_top(const double* masses, const double* x, Py_ssize_t n, double rate,
                         double* tilted) noexcept nogil:
    """For exponents that lie far apart."""
    cdef double top, total = 0.0
    cdef Py_ssize_t i
    active().log_shifted(masses, 1.0, 0.0, tilted, n)
    for i in range(n):
        tilted[i] += rate * x[i] if masses[i] > 0.0 else 0.0
    top = active().peak(tilted, n)
    active().exp_shifted(tilted, top, -700.0, 1.0, tilted, n)
    for i in range(n):
        total += tilted[i]
    active().combine(1.0 / total, tilted, 0.0, masses, tilted, n)
    return (top + log(total)) / rate


cdef double soft_mean(const double* masses, const double* x, Py_ssize_t n, double rate,
                      double* tilted) noexcept nogil:
    """(1 / rate) ln <masses, exp(rate x)>, for masses of total 1.

    `tilted`, which may be neither of the others, gets each term's share of that sum.
    """
    cdef double centre = mean_of(masses, x, n), excess = -1.0
    rate = rate or LEAST_RATE
    cdef double extreme = active().peak(x, n) if rate > 0 else active().lowest(x, n)
    if rate * (extreme - centre) < WIDEST:
        excess = active().tilt(masses, x, centre, rate, tilted, n)
    if not excess > -0.5:  # as also when a huge rate sees the centre's rounding
        return from_the_top(masses, x, n, rate, tilted)
    active().combine(1.0 / (1.0 + excess), tilted, 0.0, masses, tilted, n)
    return centre + log1p(excess) / rate


cdef Comparison compare_softly(const double* b, const double* log_b, const double* v,
                               const double* q, double* step, Py_ssize_t k, double softness,
                               double* target, double* spare) noexcept nogil:
    """`step` comes as ln q, and leaves as the plain step.

    `target` is q after that step, but scaled to a total of 1.
    """
    cdef Comparison found
    cdef double tilt = softness / (1.0 + softness), constant
    cdef Py_ssize_t j
    active().combine(1.0, v, -1.0, log_b, spare, k)
    found.level = soft_mean(b, spare, k, -softness, target)
    active().combine(1.0, step, -1.0, v, step, k)
    found.after = -soft_mean(b, step, k, tilt, target)
    constant = tilt * found.level
    for j in range(k):
        step[j] = (tilt - 1.0) * step[j] + (constant - spare[j])
    active().combine(exp(tilt * (found.level - found.after)), target, 0.0, b, spare, k)
    found.residual = active().distance(q, spare, k)
    return found


def means(const double[:, ::1] masses, const double[:, ::1] x, double rate):
    """`soft_mean` of each row, and the tilted masses."""
    found, tilted = np.empty(x.shape[0]), np.empty((x.shape[0], x.shape[1]))
    cdef double[::1] values = found
    cdef double[:, ::1] out = tilted
    cdef Py_ssize_t a
    with nogil:
        for a in range(x.shape[0]):
            values[a] = soft_mean(&masses[a, 0], &x[a, 0], x.shape[1], rate, &out[a, 0])
    return found, tilted


def compare(const double[::1] b, const double[::1] log_b, const double[:, ::1] v,
            double[:, ::1] log_q, double shift, double softness):
    """Adds `shift` to `log_q`. Returns q, the target, the step and the `Comparison`'s members."""
    cdef Py_ssize_t j, k = b.shape[0]
    arrays = np.empty((4, k))
    cdef double[:, ::1] own = arrays
    cdef Comparison found
    with nogil:
        for j in range(k):
            log_q[0, j] += shift
            own[2, j] = log_q[0, j]
        active().exp_shifted(&own[2, 0], 0.0, -700.0, 1.0, &own[0, 0], k)
        found = compare_softly(&b[0], &log_b[0], &v[0, 0], &own[0, 0], &own[2, 0], k, softness,
                               &own[1, 0], &own[3, 0])
    return arrays[:1], arrays[1], arrays[2:3], found.level, found.after, found.residual


cdef class Across:
    """Soft means over the inputs, of a piece of the columns that stays in the cache."""

    cdef const double[::1] weights
    cdef double[::1] x, ratios, means, spare

    def __init__(self, const double[::1] weights):
        cdef Py_ssize_t inputs = weights.shape[0]
        self.weights, self.means = weights, np.empty(PIECE)
        self.x, self.ratios = np.empty(inputs * PIECE), np.empty(inputs * PIECE)
        self.spare = np.empty((inputs + 1) * 4 * BLOCK)

    cdef void find(self, Py_ssize_t count, double rate) noexcept nogil:
        """From `x`, whose rows have so many values, to `means` and exp(rate (x - means))."""
        active().tilt_across(&self.weights[0], self.weights.shape[0], &self.x[0], count,
                             rate or LEAST_RATE, &self.means[0], &self.ratios[0], &self.spare[0])


def centred(const double[::1] weights, const double[:, ::1] v, double softness):
    """v, moved to where weights * exp(-softness v) adds up to 1 in each column."""
    cdef Py_ssize_t a, j, piece, count, k = v.shape[1]
    cdef Across own = Across(weights)
    result = np.empty((v.shape[0], k))
    cdef double[:, ::1] out = result
    with nogil:
        for piece in range((k + PIECE - 1) // PIECE):
            j, count = piece * PIECE, min(<Py_ssize_t>PIECE, k - piece * PIECE)
            for a in range(v.shape[0]):
                memcpy(&own.x[a * count], &v[a, j], count * sizeof(double))
            own.find(count, -softness)
            for a in range(v.shape[0]):
                active().combine(1.0, &own.x[a * count], -1.0, &own.means[0], &out[a, j], count)
    return result


def mean_of_inputs(const double[::1] weights, const double[:, ::1] masses,
                   const double[:, ::1] references, double[:, ::1] row_lse, double rate):
    """The soft mean of row_lse - references. `row_lse` is set to 0 where there is no mass."""
    cdef Py_ssize_t a, i, inputs = masses.shape[0], n = masses.shape[1]
    cdef double[:, ::1] work = np.empty((2, max(n, inputs)))
    cdef double[::1] own = np.empty(inputs)
    with nogil:
        for a in range(inputs):
            for i in range(n):
                if masses[a, i] == 0.0:
                    row_lse[a, i] = 0.0
            active().combine(1.0, &row_lse[a, 0], -1.0, &references[a, 0], &work[0, 0], n)
            own[a] = soft_mean(&masses[a, 0], &work[0, 0], n, rate, &work[1, 0])
    return soft_mean(&weights[0], &own[0], inputs, rate, &work[1, 0])


def balance(const double[::1] weights, const double[:, ::1] v, double[:, ::1] log_q, double shift,
            double softness):
    """Adds `shift` to `log_q`, and takes a barycenter's plain step.

    Returns q, what the step makes of it, the step, the mean of q, each input's totals of the
    first two and of q v, and the residual.
    """
    cdef Py_ssize_t a, j, piece, count, inputs = v.shape[0], k = v.shape[1]
    arrays, mean, sums = np.empty((3, inputs, k)), np.zeros(k), np.zeros((3, inputs))
    cdef double[:, ::1] q = arrays[0], goal = arrays[1], step = arrays[2], totals = sums
    cdef double[::1] target = mean, ones = np.ones(PIECE), barycenter = np.empty(PIECE)
    cdef double pull = 1.0 / (1.0 + softness), residual = 0.0
    cdef const VectorOps* ops = active()
    cdef Across own = Across(weights)
    with nogil:
        for piece in range((k + PIECE - 1) // PIECE):
            j, count = piece * PIECE, min(<Py_ssize_t>PIECE, k - piece * PIECE)
            for a in range(inputs):
                ops.combine(1.0, &log_q[a, j], shift, &ones[0], &log_q[a, j], count)
                ops.combine(1.0, &log_q[a, j], -1.0, &v[a, j], &own.x[a * count], count)
            own.find(count, softness * pull)
            ops.exp_shifted(&own.means[0], 0.0, -700.0, 1.0, &barycenter[0], count)
            for a in range(inputs):
                ops.exp_shifted(&log_q[a, j], 0.0, -700.0, 1.0, &q[a, j], count)
                ops.multiply(&own.ratios[a * count], &barycenter[0], &goal[a, j], count)
                ops.combine(1.0, &target[j], weights[a], &q[a, j], &target[j], count)
                ops.combine(pull, &own.means[0], -pull, &own.x[a * count], &step[a, j], count)
                ops.combine(1.0, &step[a, j], -1.0, &v[a, j], &step[a, j], count)
                residual += weights[a] * ops.distance(&q[a, j], &goal[a, j], count)
                totals[0, a] += ops.dot(&q[a, j], &ones[0], count)
                totals[1, a] += ops.dot(&goal[a, j], &ones[0], count)
                totals[2, a] += ops.dot(&q[a, j], &v[a, j], count)
    return *arrays, mean, sums, residual


def water_level(const double[::1] caps, const double[::1] brims):
    """The level at which caps * exp(min(level - brims, 0)) adds up to 1; `brims` must rise."""
    cdef Py_ssize_t i, n = caps.shape[0], first = 0
    cdef long double full = 0.0
    cdef double rest = 0.0  # of the points from i on, at the level brims[i]
    cdef double[::1] rests = np.empty(n)
    with nogil:
        active().combine(1.0, &brims[0], -1.0, &brims[0] + 1, &rests[0], n - 1)
        rests[n - 1] = -INFINITY
        active().exp_shifted(&rests[0], 0.0, -700.0, 1.0, &rests[0], n)
        for i in range(n - 1, -1, -1):
            rest = caps[i] + rests[i] * rest
            rests[i] = rest
        while first < n - 1 and full + rests[first] < FULL:
            full += caps[first]
            first += 1
    return brims[first] + min(log(<double>(1.0 - full) / rests[first]), 0.0)
