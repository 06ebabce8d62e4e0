"""The referee's test of a small problem's answer, and bounds on the errors of its values.

The bounds are made of the same formulas as the engine's, from `core/errors.pyx`. The residual, its
floor and the objective follow the referee's definitions, and a test compares the two.
"""

from libc.math cimport INFINITY, fabs

from bench_ot._kernels.core.errors cimport (
    ErrorSums, add_errors, avoidable_error, cost_error, detour, least_imbalance, objective_error,
)
from bench_ot._kernels.core.simd cimport active
from bench_ot._kernels.small.packed cimport (
    ROUNDING, SOLVED, UNVERIFIED, PackedProblem, is_unbalanced,
)
from bench_ot._kernels.small.sinkhorn cimport update_columns

cdef double ENTROPY = 15.0  # of the rows' masses, at most
cdef double DELIVERED = 1e-14  # a plan that misses no more shows that the problem is feasible


cdef inline bint are_equal(const double* masses, Py_ssize_t count) noexcept nogil:
    return masses[0] == masses[count - 1] and (active().lowest(masses, count)
                                               == active().peak(masses, count))


cdef bint may_strand(const SinkhornState* state, bint is_connected) noexcept nogil:
    """Whether some of the marginal error may have to take pairs that are not in use."""
    cdef const PackedProblem* problem = state.problem
    if state.is_symmetric or (is_connected and state.residual < min(
            active().lowest(problem.a, problem.n), active().lowest(problem.b, problem.k))):
        return False
    return is_unbalanced(problem) or not (
        are_equal(problem.a, problem.n) and are_equal(problem.b, problem.k)
        and state.residual < least_imbalance(problem.n, problem.k))


cdef inline double over(double error, double allowed) noexcept nogil:
    return error / allowed if error > 0 else 0.0


cdef double objective(const SinkhornState* state) noexcept nogil:
    """The dual value. If it is unbalanced: that of the plan of mass 1, after a Sinkhorn step."""
    cdef double rest = state.gain if is_unbalanced(state.problem) else state.negentropy
    return state.problem.eta * (state.dual + rest)


cdef double mean_exponent(const SinkhornState* state) noexcept nogil:
    """The mean size of the terms in the plan's exponents, which sets its rounding error."""
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(state.problem.n):
        total += state.masses[i] * fabs(state.logs[i])
    for i in range(state.problem.k):
        total += state.wanted[i] * fabs(state.v[i])
    return total


cdef double excess(SinkhornState* state, const Tolerances* tolerances, PlanCost plan_cost,
                   Report* report) noexcept nogil:
    """How many times too large an accepted iterate's error is. It writes the errors' bounds."""
    cdef const PackedProblem* problem = state.problem
    cdef double eta = problem.eta, span = plan_cost.span * (problem.k if plan_cost.forbids else 1)
    cdef double rounding = ROUNDING * (4 + ENTROPY / 3 + mean_exponent(state))
    cdef double stranded = 0.0, worst = 0.0, allowed
    cdef ErrorSums errors = ErrorSums(0.0, 0.0, 0.0, 0.0, 0.0)
    add_errors(state.q, state.wanted, state.v, state.step, problem.k, 1.0, 8 * rounding, &errors)

    cdef double in_cost = cost_error(eta, span, errors.total, errors.priced)
    in_cost += avoidable_error(eta, errors.roundoff, rounding)
    cdef double in_objective = objective_error(eta, span, errors.total, errors.step)
    cdef double by_rounding = cost_error(eta, span, rounding, 0.0)
    cdef double coupling = 1 / ((1 + problem.softness.rows) * (1 + problem.softness.columns))
    if state.is_symmetric:  # its step is as long as the potentials' error
        in_cost = min(in_cost, 4 * errors.step * fabs(plan_cost.cost))
        in_objective, by_rounding = min(in_objective, 4 * eta * errors.total * errors.step), 0.0
    if may_strand(state, tolerances.is_connected):
        span = INFINITY if plan_cost.forbids and coupling < 1 else span  # there may be no route
        stranded = errors.total * detour(eta, span, errors.step, coupling)
        worst = errors.total / DELIVERED if plan_cost.forbids and coupling == 1 else 0.0
    report.cost_error = in_cost + stranded + by_rounding
    report.objective_error = in_objective + stranded + eta * rounding
    report.marginal_error, report.step = errors.largest, errors.step
    report.potential_error = INFINITY
    if state.is_symmetric:
        report.potential_error = eta * (2 * errors.step + rounding)

    if tolerances.cost:
        worst = max(worst, over(in_cost + stranded, tolerances.share * fabs(plan_cost.cost)))
    if tolerances.objective:  # the other half is for rounding, and for the terms of the baseline
        allowed = tolerances.share / 2 * fabs(objective(state) - problem.baseline)
        worst = max(worst, over(in_objective + stranded, allowed))
    worst = max(worst, over(errors.largest, tolerances.marginal_error))
    return max(worst, over(errors.step, tolerances.step))


cdef void check_residual(SinkhornState* state, double tol, Report* report) noexcept nogil:
    """The referee's test of a sweep at v, with three times its allowance for rounding.

    That leaves room for the referee's own rounding, so it passes whatever passes here.
    """
    cdef const PackedProblem* problem = state.problem
    cdef double exponents = mean_exponent(state) - state.negentropy
    cdef double largest = max(active().peak(state.v, problem.k),
                              -active().lowest(state.v, problem.k))
    cdef Py_ssize_t j
    if is_unbalanced(problem):  # the referee adds the best constant to v
        update_columns(state, state.mean_log)
        exponents += 2 * (fabs(state.level) + fabs(state.mean_log)) + ENTROPY
    else:  # a symmetric step must stay, since it is added to the potentials that are returned
        state.residual, state.dual = 0.0, state.level - state.mean_log
        for j in range(problem.k):
            state.residual += fabs(state.q[j] - problem.b[j])
    report.residual, report.objective = state.residual, objective(state)
    report.floor = ROUNDING * (4 + 2 * exponents + problem.scale / problem.eta)
    cdef bint is_met = report.residual + 3 * report.floor <= tol and ROUNDING * largest < 1e-4
    report.ending = SOLVED if is_met else UNVERIFIED
