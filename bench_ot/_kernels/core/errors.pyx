"""What a misfit of the marginals can do to a cost and to an objective. See docs/accuracy.md.

The plan is optimal for its own marginals. Putting those right moves mass along pairs that are in
use, which the potentials price, and may have to open others, which only the cost's span bounds.
"""

from libc.math cimport fabs

cdef double ROUNDING = 2.0**-53
cdef double DUST = 1e-12  # of a column's mass: however rough float64 is, more counts as a misfit
cdef double FAINT_PAIR = 10.0  # eta, by which a pair that holds only the misfit is dearer
MOST_DUST = DUST


cdef void add_misfits(const double* q, const double* goal, const double* v, const double* step,
                      Py_ssize_t k, double weight, double floor, Misfit* found) noexcept nogil:
    """Of one input. `floor` is the relative rounding in a column with a usual potential."""
    cdef Py_ssize_t j
    cdef double mean = 0.0, total = 0.0, priced = 0.0, dust = 0.0, largest = 0.0, longest = 0.0
    cdef double mass = 0.0, misfit, rounding
    for j in range(k):
        mean, mass = mean + goal[j] * v[j], mass + goal[j]
    mean /= max(mass, 1e-300)
    for j in range(k):
        misfit, rounding = fabs(q[j] - goal[j]), floor + 8 * ROUNDING * fabs(v[j])
        largest = max(largest, misfit - rounding * goal[j])
        longest = max(longest, fabs(step[j]) - rounding)
        rounding = min(misfit, min(rounding, DUST) * goal[j])
        misfit -= rounding
        dust += (rounding + ROUNDING * goal[j]) * fabs(v[j] - mean)
        total += misfit
        priced += misfit * fabs(v[j] - mean)
    found.total += weight * total
    found.priced += weight * priced
    found.dust += weight * dust
    found.largest, found.step = max(found.largest, weight * largest), max(found.step, longest)


def misfit_of(const double[:, ::1] q, const double[:, ::1] goals, const double[:, ::1] v,
              const double[:, ::1] steps, const double[::1] weights, double floor):
    """The members of a `Misfit`. One row of `goals` may serve every input."""
    cdef Misfit found = Misfit(0.0, 0.0, 0.0, 0.0, 0.0)
    cdef Py_ssize_t a
    for a in range(q.shape[0]):
        add_misfits(&q[a, 0], &goals[a % goals.shape[0], 0], &v[a, 0], &steps[a, 0], q.shape[1],
                    weights[a], floor, &found)
    return found.total, found.priced, found.dust, found.largest, found.step


cpdef double cost_error(double eta, double span, double total, double priced) noexcept nogil:
    """Along the pairs in use."""
    return min(eta * (priced + FAINT_PAIR * total), span * total)


cpdef double avoidable_error(double eta, double dust, double rounding) noexcept nogil:
    """In the cost, from potentials so large that they price rounding far above its usual."""
    return eta * dust if dust > 10 * FAINT_PAIR * rounding else 0.0


cpdef double objective_error(double eta, double span, double total, double step) noexcept nogil:
    """Along the pairs in use, where the dual is flat but for the entropy."""
    return total * min(2 * eta, span + eta * step)


cpdef double detour(double eta, double span, double step, double coupling) noexcept nogil:
    """The most that a unit of misfit costs on pairs not in use. Soft marginals give way first."""
    return (min(span, 2 * eta * step / (1 - coupling)) if coupling < 1 else span) / 2


cpdef double least_imbalance(Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    """Between any rows and columns of equal masses, unless they balance."""
    cdef Py_ssize_t divisor = n, rest = k
    while rest:
        divisor, rest = rest, divisor % rest
    return <double>divisor / n / k
