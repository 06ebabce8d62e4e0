"""`auto`'s method for one small transport problem: eta-scaling, Anderson mixing and Newton's steps.

It has no fallback of its own. Where it gets stuck it says so, and the general `auto` takes over.
"""

from libc.math cimport INFINITY, fabs, log
from libc.string cimport memcmp, memcpy

from bench_ot._kernels.core.simd cimport FLUSH, active
from bench_ot._kernels.core.soft_marginals cimport soft_mean
from bench_ot._kernels.small.checks cimport AIM, PlanCost, check_residual, excess
from bench_ot._kernels.small.packed cimport (
    OUT_OF_PASSES, ROUNDING, SOLVED, STUCK, Thresholds, take, tilt_of,
)
from bench_ot._kernels.small.sinkhorn cimport (
    LOST_COLUMN, accepts, anderson_step, has_large_constant, has_lost_column, init_state, recover,
    restart, sinkhorn_step, update_rows,
)

cdef enum:
    SAMPLE = 7  # rows, and columns of each
    MOST_STAGES = 20

cdef double DRIFT = 40.0  # how far v may move before it is absorbed in the kernel again
cdef double NEAR_FLOOR = 1e-12
# The potentials' error is bounded from the strong links alone, unless that bound is not short.
cdef double STRONG_LINK = 0.02, SHORT = 1e-3
cdef double LINEAR = 0.5  # a longer Newton step does not bound the distance to the optimum


cdef double median(double* values, int count) noexcept nogil:
    cdef int i, j
    for i in range(1, count):
        j = i
        while j and values[j - 1] > values[j]:
            values[j - 1], values[j] = values[j], values[j - 1]
            j -= 1
    return values[count // 2] if count else 0.0


cdef double typical_spread(const PackedProblem* problem) noexcept nogil:
    """A row's median cost above its least, from a sample. A few huge costs do not move it."""
    cdef double[SAMPLE] spreads, costs
    cdef const double* row
    cdef int r, c, count
    for r in range(SAMPLE):
        row, count = problem.cost + (2 * r + 1) * problem.n // (2 * SAMPLE) * problem.padded, 0
        for c in range(SAMPLE):
            costs[count] = row[(2 * c + 1) * problem.k // (2 * SAMPLE)]
            count += costs[count] < INFINITY
        spreads[r] = median(costs, count) - active().lowest(row, problem.padded) if count else 0.0
    return median(spreads, SAMPLE)


cdef bint is_symmetric(const PackedProblem* problem) noexcept nogil:
    """A sample is enough to tell, since symmetric steps are given up if they are slow."""
    if problem.n != problem.k or problem.softness.rows != problem.softness.columns:
        return False
    if memcmp(problem.a, problem.b, problem.n * sizeof(double)):
        return False
    cdef Py_ssize_t i, j
    cdef double there, back
    for i in range(problem.n):
        j = (3 * i + 1) % problem.n
        there, back = problem.cost[i * problem.padded + j], problem.cost[j * problem.padded + i]
        if there != back and not fabs(there - back) < 1e-6 * fabs(there):
            return False
    return True


cdef void enter_stage(SolverState* solver, double eta) noexcept nogil:
    cdef const PackedProblem* problem = solver.state.problem
    solver.state.softness.rows = problem.softness.rows * (eta / problem.eta)
    solver.state.softness.columns = problem.softness.columns * (eta / problem.eta)
    restart(&solver.state)
    solver.eta, solver.is_stale, solver.is_newton, solver.steps = eta, True, False, 0


cdef void start_cold(SolverState* solver) noexcept nogil:
    cdef const PackedProblem* problem = solver.state.problem
    cdef double eta = problem.eta, first = problem.policy.first_eta * typical_spread(problem)
    cdef int _
    solver.state.is_symmetric, solver.is_warm = is_symmetric(problem), False
    for _ in range(0 if solver.state.is_symmetric else MOST_STAGES):
        eta *= problem.policy.eta_factor if eta < first else 1.0
    memcpy(solver.state.v, solver.state.log_b, problem.padded * sizeof(double))
    enter_stage(solver, eta)


cdef void init_solver(SolverState* solver, const PackedProblem* problem, const double* start,
                      Arena* arena) noexcept nogil:
    cdef Py_ssize_t j, height = problem.height, padded = problem.padded
    init_state(&solver.state, problem, arena)
    solver.kernel, solver.unit_masses = take(arena, height * padded), take(arena, height)
    solver.tops, solver.rows = take(arena, height), take(arena, height)
    solver.absorbed, solver.scalings = take(arena, padded), take(arena, padded)
    solver.direction, solver.previous = take(arena, padded), take(arena, padded)
    solver.links = Links(
        solver.kernel, solver.scalings, take(arena, height), take(arena, height), solver.state.q,
        take(arena, padded * padded), take(arena, padded), take(arena, padded),
        take(arena, height + padded), <int*>take(arena, height + padded), problem.n, problem.k,
        padded, 0.0)
    solver.passes, solver.stages, solver.has_accepted = 0.0, 0, False
    solver.damping = problem.policy.first_damping
    # Newton waits until the cheap steps have taken about as long as a few of its own.
    solver.newton_after = problem.policy.newton_after
    solver.newton_after += <int>(problem.k * (1 + problem.k / (3.0 * height)) / 5)
    start_cold(solver)
    if start != NULL:
        for j in range(problem.k):
            solver.state.v[j] += start[problem.column_places[j]] / problem.eta
        solver.is_warm = True
        enter_stage(solver, problem.eta)


cdef double sweep(SolverState* solver) noexcept nogil:
    """Returns the mean of the rows' log-sums."""
    cdef SinkhornState* state = &solver.state
    cdef const PackedProblem* problem = state.problem
    cdef Py_ssize_t j, height = problem.height, padded = problem.padded
    cdef double tilt = tilt_of(state.softness.rows), total = 0.0
    if solver.is_stale or not (
            active().drifted(state.v, solver.absorbed, padded, solver.scalings) < DRIFT):
        active().gibbs_rows(problem.cost, height, padded, state.v, 1 / solver.eta, solver.kernel,
                            solver.tops)
        for j in range(padded):
            solver.absorbed[j], solver.scalings[j] = state.v[j], 1.0
        if tilt:
            soft_mean(problem.a, solver.tops, height, tilt, solver.unit_masses)
        solver.is_stale = False
    if tilt:
        active().tilted_sweep(solver.kernel, height, padded, solver.scalings, solver.unit_masses,
                              tilt, solver.rows, state.q)
        for j in range(problem.k):
            total += state.q[j]
        active().combine(1 / total, state.q, 0.0, problem.b, state.q, padded)
    else:
        active().scaled_sweep(solver.kernel, height, padded, solver.scalings, problem.a,
                              solver.rows, state.q)
    return update_rows(state, solver.tops, solver.rows)


cdef void next_stage(SolverState* solver) noexcept nogil:
    """Potentials are nearly linear in eta, once the masses' share is taken out of them."""
    cdef SinkhornState* state = &solver.state
    cdef const PackedProblem* problem = state.problem
    cdef double factor = problem.policy.eta_factor
    cdef double eta = max(solver.eta / factor, problem.eta), level = 0.0, g, trend
    cdef Py_ssize_t j
    eta = problem.eta if eta < 1.01 * problem.eta else eta
    for j in range(problem.k):
        state.v[j] += state.step[j] - state.log_b[j]
        level += state.wanted[j] * state.v[j]
    for j in range(problem.k):
        g = solver.eta * (state.v[j] - level)
        trend = (g - solver.previous[j]) / factor if solver.stages else 0.0
        solver.previous[j], state.v[j] = g, (g + trend) / eta + state.log_b[j]
    solver.stages += 1
    enter_stage(solver, eta)


cdef inline double stiffness_of(const SinkhornState* state) noexcept nogil:
    return (1 + state.softness.rows) * (1 + state.softness.columns)


cdef double solve_newton(SolverState* solver, double threshold) noexcept nogil:
    """Solves for `direction` in place, once `links.ground` is set. Returns the passes it took."""
    cdef const PackedProblem* problem = solver.state.problem
    cdef Links* links = &solver.links
    cdef double* shares = <double*>links.shares
    cdef double* inverses = <double*>links.inverse_rows
    cdef Py_ssize_t i, entries
    for i in range(problem.n):
        inverses[i] = 1 / solver.rows[i]
        shares[i] = solver.state.masses[i] * inverses[i]
    links.threshold = threshold
    entries = active().factor_links(links)
    active().solve_links(links, solver.direction)
    return 1 + entries / (2.0 * problem.n * problem.padded)


cdef void newton_step(SolverState* solver) noexcept nogil:
    """Damped in proportion to the residual, so that it is a full step near the optimum."""
    cdef SinkhornState* state = &solver.state
    cdef const PackedProblem* problem = state.problem
    cdef Links* links = &solver.links
    cdef double damping = solver.damping * state.residual + 1e-13, stiffness = stiffness_of(state)
    cdef double longest = problem.policy.longest_step
    cdef Py_ssize_t j
    for j in range(problem.padded):
        links.ground[j] = (stiffness - 1 + damping) * max(state.q[j], state.wanted[j], 1e-100)
        solver.direction[j] = stiffness * (state.wanted[j] - state.q[j])
    solver.passes += solve_newton(solver, problem.policy.weak_link * (stiffness - 1 + damping))
    for j in range(problem.k):
        solver.direction[j] = min(max(solver.direction[j], -longest), longest)
    active().combine(1.0, state.v, 1.0, solver.direction, state.v, problem.padded)
    state.seen, state.is_sinkhorn_step, solver.is_newton = 0, False, True


cdef void restore_columns(SolverState* solver) noexcept nogil:
    """A Sinkhorn step in the log domain, for columns whose kernel entries may have underflowed."""
    cdef SinkhornState* state = &solver.state
    cdef const PackedProblem* problem = state.problem
    cdef double* exponents = solver.links.factors
    cdef double top, tilt = tilt_of(state.softness.columns)
    cdef Py_ssize_t i, j
    for j in range(problem.k):
        if state.step[j] < LOST_COLUMN:
            continue
        for i in range(problem.n):
            exponents[i] = -problem.cost[i * problem.padded + j] / solver.eta - state.logs[i]
        top = active().peak(exponents, problem.n)
        if top > -INFINITY:
            active().exp_shifted(exponents, top, -FLUSH, 1.0, exponents, problem.n)
            top += log(active().dot(state.masses, exponents, problem.n) + 1e-300)
            state.v[j] = state.log_b[j] + tilt * state.level - (1 - tilt) * top
    state.seen, state.is_sinkhorn_step, solver.is_newton = 0, True, False


cdef void recentre(SolverState* solver) noexcept nogil:
    """A Sinkhorn step that also takes the constant out of v."""
    cdef SinkhornState* state = &solver.state
    cdef Py_ssize_t j
    for j in range(state.problem.k):
        state.v[j] = state.v[j] - state.level + state.step[j]
    state.seen, state.is_sinkhorn_step, solver.is_newton = 0, True, False


cdef void move(SolverState* solver, double room) noexcept nogil:
    """Chooses the step from an accepted iterate, with `room` passes left."""
    cdef SinkhornState* state = &solver.state
    cdef const PackedProblem* problem = state.problem
    cdef const Thresholds* policy = problem.policy
    cdef double most_passes = 2 + problem.k * (1.0 + problem.k / <double>problem.n) / 2
    if solver.is_warm and solver.passes == 1 and not state.residual < policy.warm_enough:
        start_cold(solver)
    elif has_lost_column(state):
        restore_columns(solver)
    elif has_large_constant(state):
        recentre(solver)
    elif solver.eta > problem.eta and state.residual < policy.stage_tol:
        next_stage(solver)
    elif (solver.steps > solver.newton_after and state.residual < policy.newton_below
          and most_passes < room and not state.is_symmetric):
        newton_step(solver)
    else:
        solver.is_newton = False
        anderson_step(state)


cdef void backtrack(SolverState* solver) noexcept nogil:
    cdef SinkhornState* state = &solver.state
    if not solver.is_newton:
        recover(state)
        return
    solver.damping = min(4 * solver.damping, 1e3)
    if state.rejections < state.problem.policy.backtracks:
        active().combine(0.75, state.accepted, 0.25, state.v, state.v, state.problem.padded)
    else:
        solver.is_newton = False
        sinkhorn_step(state)


cdef bint is_stuck(const SolverState* solver) noexcept nogil:
    cdef int patience = solver.state.problem.policy.patience + solver.newton_after
    return solver.state.slow_steps > patience or not solver.state.accepted_residual < INFINITY


cdef Ending iterate(SolverState* solver, double residual, double passes) noexcept nogil:
    """Until a new iterate at the problem's eta has this residual, within so many passes in all."""
    cdef SinkhornState* state = &solver.state
    cdef bint was_full_step
    while solver.passes + 1 <= passes:
        if solver.has_accepted:
            move(solver, passes - solver.passes)
        elif solver.passes:
            backtrack(solver)
        solver.passes, solver.steps = solver.passes + 1, solver.steps + 1
        was_full_step = not state.rejections
        solver.has_accepted = accepts(state, sweep(solver))
        solver.accepted_eta = solver.eta  # a stage's first iterate is always accepted
        if solver.has_accepted and solver.is_newton and was_full_step:
            solver.damping = max(solver.damping / 2, 1e-3)
        if (solver.has_accepted and solver.eta == state.problem.eta and state.residual <= residual
                and not has_lost_column(state) and not has_large_constant(state)):
            return SOLVED
        if is_stuck(solver):
            return STUCK
    return OUT_OF_PASSES


cdef void check(SolverState* solver, double tol, Report* report) noexcept nogil:
    """Sweeps afresh, from the cost and from the potentials as the caller will get them."""
    cdef SinkhornState* state = &solver.state
    cdef const PackedProblem* problem = state.problem
    cdef Py_ssize_t j
    for j in range(problem.k):
        state.v[j] = problem.eta * state.v[j] / problem.eta
    solver.is_stale = True
    state.mean_log = sweep(solver)
    check_residual(state, tol, report)


cdef PlanCost cost_of_plan(SolverState* solver) noexcept nogil:
    cdef const PackedProblem* problem = solver.state.problem
    cdef double[2] sizes
    cdef double cost = active().scaled_cost(
        problem.cost, solver.kernel, problem.height, problem.padded, solver.scalings,
        solver.state.masses, solver.rows, sizes)
    return PlanCost(cost, sizes[0], sizes[1] < problem.n * problem.k)


cdef double longest_step(SolverState* solver, double threshold) noexcept nogil:
    """Bounds Newton's step, with the heaviest column fixed and the weaker links left out."""
    cdef SinkhornState* state = &solver.state
    cdef const PackedProblem* problem = state.problem
    cdef double stiffness = stiffness_of(state), rounding
    cdef Py_ssize_t j, heaviest = 0
    for j in range(problem.padded):
        rounding = ROUNDING * (8 + 2 * fabs(state.v[j]) + fabs(state.mean_log))
        solver.direction[j] = fabs(state.wanted[j] - state.q[j]) + rounding * state.wanted[j]
        solver.links.ground[j] = (stiffness - 1 + 1e-20) * max(state.q[j], 1e-100)
        heaviest = j if state.wanted[j] > state.wanted[heaviest] else heaviest
    solver.links.ground[heaviest] += state.wanted[heaviest]
    solve_newton(solver, threshold)
    return stiffness * active().peak(solver.direction, problem.k)


cdef double potential_error(SolverState* solver) noexcept nogil:
    cdef const SinkhornState* state = &solver.state
    if not active().lowest(state.q, state.problem.k) > 1e-90:  # its links have been flushed
        return INFINITY
    cdef double longest = longest_step(solver, STRONG_LINK)
    if not longest < SHORT:
        longest = longest_step(solver, 0.0)
    return state.problem.eta * longest if longest < LINEAR else INFINITY


cdef void solve_entropic(SolverState* solver, const Tolerances* tolerances, double passes,
                         Report* report) noexcept nogil:
    """Iterates until the tolerances are met, if they can be within so many passes."""
    cdef double aim = AIM * tolerances.tol, times
    cdef SinkhornState* state = &solver.state
    cdef PlanCost plan
    while True:
        report.ending = iterate(solver, aim, passes)
        if report.ending != SOLVED:
            return
        plan = cost_of_plan(solver)
        times = excess(state, tolerances, plan, report)
        if times <= 1:
            break
        if is_stuck(solver):
            report.ending = STUCK
            return
        aim = max(state.residual / times, min(NEAR_FLOOR, aim))
    check(solver, tolerances.tol, report)
    report.transport_cost = plan.cost
    # Rounding may have put this much of the mass on the wrong side of any gap.
    if tolerances.share * fabs(plan.cost) < 8 * ROUNDING * plan.span and not state.is_symmetric:
        report.cost_error += 4 * ROUNDING * (typical_spread(state.problem) or plan.span)
    if tolerances.potentials and not state.is_symmetric:
        report.potential_error = potential_error(solver)
