"""Estimates the error in a cost and an objective from that in the marginals (docs/accuracy.md).

The plan is optimal for its own marginals. Correcting them moves mass along pairs in use, at a cost
that the potentials give, and may need unused pairs, whose cost only the cost's span bounds.
"""

from libc.math cimport fabs

cdef double ROUNDING = 2.0**-53
cdef double ROUNDOFF = 1e-12  # the largest share of a column's mass that is put down to rounding
cdef double FAINT_PAIR = 10.0  # the reduced cost, in eta, of a pair that carries only the error


cdef void add_errors(const double* q, const double* wanted, const double* v, const double* step,
                     Py_ssize_t k, double weight, double floor, ErrorSums* found) noexcept nogil:
    """Adds one input's errors. `floor` is a column's relative rounding at a typical potential."""
    cdef Py_ssize_t j
    cdef double mean = 0.0, total = 0.0, priced = 0.0, roundoff = 0.0, largest = 0.0, longest = 0.0
    cdef double mass = 0.0, error, rounding
    for j in range(k):
        mean, mass = mean + wanted[j] * v[j], mass + wanted[j]
    mean /= max(mass, 1e-300)
    for j in range(k):
        error, rounding = fabs(q[j] - wanted[j]), floor + 8 * ROUNDING * fabs(v[j])
        largest = max(largest, error - rounding * wanted[j])
        longest = max(longest, fabs(step[j]) - rounding)
        rounding = min(error, min(rounding, ROUNDOFF) * wanted[j])
        error -= rounding
        roundoff += (rounding + ROUNDING * wanted[j]) * fabs(v[j] - mean)
        total += error
        priced += error * fabs(v[j] - mean)
    found.total += weight * total
    found.priced += weight * priced
    found.roundoff += weight * roundoff
    found.largest, found.step = max(found.largest, weight * largest), max(found.step, longest)


def marginal_errors(const double[:, ::1] q, const double[:, ::1] wanted, const double[:, ::1] v,
                    const double[:, ::1] steps, const double[::1] weights, double floor):
    """Returns the members of a `ErrorSums`. One row of `wanted` may serve every input."""
    cdef ErrorSums found = ErrorSums(0.0, 0.0, 0.0, 0.0, 0.0)
    cdef Py_ssize_t a
    for a in range(q.shape[0]):
        add_errors(&q[a, 0], &wanted[a % wanted.shape[0], 0], &v[a, 0], &steps[a, 0], q.shape[1],
                   weights[a], floor, &found)
    return found.total, found.priced, found.roundoff, found.largest, found.step


cpdef double cost_error(double eta, double span, double total, double priced) noexcept nogil:
    """Estimates the error in the transport cost from corrections along the pairs in use."""
    return min(eta * (priced + FAINT_PAIR * total), span * total)


cpdef double avoidable_error(double eta, double roundoff, double rounding) noexcept nogil:
    """Returns the error in the cost from potentials so large that they amplify rounding."""
    return eta * roundoff if roundoff > 10 * FAINT_PAIR * rounding else 0.0


cpdef double objective_error(double eta, double span, double total, double step) noexcept nogil:
    """Estimates the same for the objective, in which only the entropy is not flat there."""
    return total * min(2 * eta, span + eta * step)


cpdef double detour(double eta, double span, double step, double coupling) noexcept nogil:
    """Bounds the cost of moving unit mass over unused pairs. Soft marginals lower the bound."""
    return (min(span, 2 * eta * step / (1 - coupling)) if coupling < 1 else span) / 2


cpdef double least_imbalance(Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    """Returns the least nonzero |i / n - j / k|: how far uniform masses can be from balancing."""
    cdef Py_ssize_t divisor = n, rest = k
    while rest:
        divisor, rest = rest, divisor % rest
    return <double>divisor / n / k
