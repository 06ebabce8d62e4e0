"""The referee's measures of a small problem's answer, and the errors of its values."""

from libc.math cimport INFINITY, fabs

from bench_ot._kernels.small.ascent cimport MEMORY, compare
from bench_ot._kernels.core.errors cimport (
    Misfit, add_misfits, avoidable_error, cost_error, detour, least_imbalance, objective_error,
)
from bench_ot._kernels.small.packed cimport PackedProblem, is_soft
from bench_ot._kernels.core.simd cimport active

cdef double ROUNDING = 2.0**-53
cdef double ENTROPY = 15.0  # of the rows' masses, at most
cdef double DELIVERED = 1e-14  # a plan that misses no more shows that the problem is feasible


cdef inline bint are_equal(const double* masses, Py_ssize_t count) noexcept nogil:
    return masses[0] == masses[count - 1] and (active().lowest(masses, count)
                                               == active().peak(masses, count))


cdef bint may_strand(const Ascent* ascent, bint is_linked) noexcept nogil:
    """Whether some of the misfit may have to take pairs that are not in use."""
    cdef const PackedProblem* posed = ascent.posed
    if ascent.is_symmetric or (is_linked and ascent.residual < min(
            active().lowest(posed.a, posed.n), active().lowest(posed.b, posed.k))):
        return False
    return is_soft(posed) or not (are_equal(posed.a, posed.n) and are_equal(posed.b, posed.k)
                                  and ascent.residual < least_imbalance(posed.n, posed.k))


cdef inline double over(double error, double allowed) noexcept nogil:
    return error / allowed if error > 0 else 0.0


cdef double excess(Ascent* ascent, const Demand* demand, Pricing pricing,
                   Verdict* verdict) noexcept nogil:
    """How many times too large the misfit at an accepted point is. It notes the errors."""
    cdef const PackedProblem* posed = ascent.posed
    cdef double eta = posed.eta, span = pricing.span * (posed.k if pricing.forbids else 1)
    cdef double rounding = 4 + ENTROPY / 3, stranded = 0.0, found = 0.0
    cdef Misfit misfit = Misfit(0.0, 0.0, 0.0, 0.0, 0.0)
    cdef Py_ssize_t i
    for i in range(posed.n):
        rounding += ascent.masses[i] * fabs(ascent.logs[i])
    for i in range(posed.k):
        rounding += ascent.target[i] * fabs(ascent.v[i])
    rounding *= ROUNDING
    add_misfits(ascent.q, ascent.target, ascent.v, ascent.step, posed.k, 1.0, 8 * rounding, &misfit)

    cdef double in_cost = cost_error(eta, span, misfit.total, misfit.priced)
    in_cost += avoidable_error(eta, misfit.dust, rounding)
    cdef double in_objective = objective_error(eta, span, misfit.total, misfit.step)
    cdef double by_rounding = cost_error(eta, span, rounding, 0.0)
    cdef double coupling = 1 / ((1 + posed.softness.rows) * (1 + posed.softness.columns))
    if ascent.is_symmetric:  # its step is as long as the potentials' error
        in_cost = min(in_cost, 4 * misfit.step * fabs(pricing.cost))
        in_objective, by_rounding = min(in_objective, 4 * eta * misfit.total * misfit.step), 0.0
    if may_strand(ascent, demand.is_linked):
        span = INFINITY if pricing.forbids and coupling < 1 else span  # it may have no way at all
        stranded = misfit.total * detour(eta, span, misfit.step, coupling)
        found = misfit.total / DELIVERED if pricing.forbids and coupling == 1 else 0.0
    verdict.cost_error = in_cost + stranded + by_rounding
    verdict.objective_error = in_objective + stranded + eta * rounding
    verdict.misfit, verdict.step = misfit.largest, misfit.step
    verdict.potential_error = INFINITY
    if ascent.is_symmetric:
        verdict.potential_error = eta * (2 * misfit.step + rounding)

    cdef double value = eta * (ascent.dual + (ascent.gain if is_soft(posed) else ascent.negentropy))
    if demand.cost:
        found = max(found, over(in_cost + stranded, demand.share * fabs(pricing.cost)))
    if demand.objective:  # the other half is for rounding, and for the terms of the baseline
        value = demand.share / 2 * fabs(value - posed.baseline)
        found = max(found, over(in_objective + stranded, value))
    return max(found, over(misfit.largest, demand.misfit), over(misfit.step, demand.step))


cdef void judge_softly(Ascent* ascent, double tol, Verdict* verdict) noexcept nogil:
    """The referee adds the best constant to v. The objective is that of the problem at mass 1."""
    cdef const PackedProblem* posed = ascent.posed
    cdef double[3] found
    cdef double largest = max(active().peak(ascent.v, posed.k), -active().lowest(ascent.v, posed.k))
    cdef Py_ssize_t i, j
    compare(ascent, found)
    cdef double exponents = 2 * (fabs(found[2]) + fabs(ascent.mean_log)) + ENTROPY
    for j in range(posed.k):
        exponents += ascent.q[j] * fabs(ascent.v[j])
    for i in range(posed.n):
        exponents += ascent.masses[i] * fabs(ascent.logs[i])
    cdef double floor = ROUNDING * (4 + 2 * exponents + posed.scale / posed.eta)
    verdict.is_met = found[0] + 3 * floor <= tol and ROUNDING * largest < 1e-4
    verdict.residual = found[0]
    verdict.objective = posed.eta * (found[1] + found[2] - ascent.mean_log)


cdef void judge(Ascent* ascent, double tol, Verdict* verdict) noexcept nogil:
    """The referee's test of a sweep at v, with three times its allowance for rounding.

    That leaves room for the referee's own rounding, so it passes whatever passes here.
    """
    cdef const PackedProblem* posed = ascent.posed
    cdef double residual = 0.0, exponents = 0.0, largest = 0.0, dual = 0.0
    cdef double* u = ascent.images
    cdef Py_ssize_t i, j, first = 0, count
    if is_soft(posed):
        judge_softly(ascent, tol, verdict)
        return
    for j in range(posed.k):
        residual += fabs(ascent.q[j] - posed.b[j])
        exponents += ascent.q[j] * fabs(ascent.v[j])
        largest, dual = max(largest, fabs(ascent.v[j])), dual + posed.b[j] * ascent.v[j]
    while first < posed.n:
        count = min(posed.n - first, MEMORY * posed.padded)
        active().log_shifted(posed.a + first, 1.0, 0.0, u, count)
        for i in range(count):
            u[i] -= ascent.logs[first + i]
            dual += posed.a[first + i] * u[i]
            exponents += posed.a[first + i] * fabs(u[i])
        first += count
    cdef double floor = ROUNDING * (4 + 2 * exponents + posed.scale / posed.eta)
    verdict.is_met = residual + 3 * floor <= tol and ROUNDING * largest < 1e-4
    verdict.residual, verdict.objective = residual, posed.eta * dual
