"""`auto`'s method for one small transport problem: eta-scaling, Anderson mixing and Newton's steps.

A medium problem takes the same steps on a sparse kernel. There is no fallback here: where the
method gets stuck it says so, and the general `auto` takes over.
"""

from libc.math cimport INFINITY, NAN, exp, fabs, log
from libc.string cimport memcmp, memcpy, memset

from bench_ot._kernels.core.simd cimport FLUSH, MARGIN, active
from bench_ot._kernels.core.soft_marginals cimport soft_mean
from bench_ot._kernels.small.checks cimport AIM, PlanCost, check_residual, excess
from bench_ot._kernels.small.cloud_kernel cimport (
    Gradients, add_translation, build, check_rows, init_kernel, is_current, least_trusted,
    sweep_rows,
)
from bench_ot._kernels.small.cloud_newton cimport init_system, solve_tiled
from bench_ot._kernels.small.packed cimport (
    OUT_OF_PASSES, ROUNDING, SOLVED, STUCK, Thresholds, column_costs, is_medium, is_unbalanced,
    row_costs, take, tilt_of,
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

# Medium problems. Their early stages are dense and slow, so they start at this share of the usual
# eta, unless points in a tail have far to go: then at this share of the largest cost.
cdef double MEDIUM_FIRST = 0.2, FIRST_OF_LARGEST = 1e-3
# Such points hardly show in the residual, so a stage also waits until every step is this short.
cdef double STAGE_STEP = 0.01, STAGE_STEPS = 30
cdef double DENSE_WAIT = 25  # more steps before Newton's, if the kernel has all its entries
cdef double MEDIUM_NEWTON = 40  # the most passes for a Newton step
cdef double MOST_WORK = 1e9  # entries, since a job cannot be interrupted
cdef double SINGLE_FLOOR = 1e-7  # below this residual, a kernel in float32 is too far off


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
        row, count = row_costs(problem, (2 * r + 1) * problem.n // (2 * SAMPLE)), 0
        for c in range(SAMPLE):
            costs[count] = row[(2 * c + 1) * problem.k // (2 * SAMPLE)]
            count += costs[count] < INFINITY
        spreads[r] = median(costs, count) - active().lowest(row, problem.k) if count else 0.0
    return median(spreads, SAMPLE)


cdef bint is_symmetric(const PackedProblem* problem) noexcept nogil:
    """A sample is enough to tell, since symmetric steps are given up if they are slow."""
    if problem.n != problem.k or problem.softness.rows != problem.softness.columns:
        return False
    if memcmp(problem.a, problem.b, problem.n * sizeof(double)):
        return False
    if is_medium(problem):
        return not memcmp(problem.sources, problem.targets,
                          problem.padded * problem.dimension * sizeof(double))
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
    if is_medium(problem):
        first = max(MEDIUM_FIRST * first, FIRST_OF_LARGEST * problem.scale)
    solver.state.is_symmetric, solver.is_warm = is_symmetric(problem), False
    for _ in range(0 if solver.state.is_symmetric else MOST_STAGES):
        eta *= problem.policy.eta_factor if eta < first else 1.0
    memcpy(solver.state.v, solver.state.log_b, problem.padded * sizeof(double))
    if is_medium(problem) and not is_unbalanced(problem) and not solver.state.is_symmetric:
        add_translation(problem, eta, solver.state.v)
    enter_stage(solver, eta)


cdef void init_solver(SolverState* solver, const PackedProblem* problem, const double* start,
                      Arena* arena) noexcept nogil:
    cdef Py_ssize_t j, height = problem.height, padded = problem.padded
    init_state(&solver.state, problem, arena)
    cdef bint is_dense = not is_medium(problem)
    solver.kernel, solver.unit_masses = take(arena, height * padded * is_dense), take(arena, height)
    solver.tops, solver.rows = take(arena, height), take(arena, height)
    solver.absorbed, solver.scalings = take(arena, padded), take(arena, padded)
    solver.direction, solver.previous = take(arena, padded), take(arena, padded)
    solver.links = Links(
        solver.kernel, solver.scalings, take(arena, height), take(arena, height), solver.state.q,
        take(arena, padded * padded * is_dense), take(arena, padded), take(arena, padded),
        take(arena, height + padded), <int*>take(arena, height + padded), problem.n, problem.k,
        padded, 0.0)
    solver.passes, solver.stages, solver.has_accepted = 0.0, 0, False
    solver.damping = problem.policy.first_damping
    # Newton waits until the cheap steps have taken about as long as a few of its own.
    solver.newton_after = problem.policy.newton_after
    solver.gradients, solver.sparse.is_single = Gradients(NULL, NULL), False
    if is_dense:
        solver.newton_after += <int>(problem.k * (1 + problem.k / (3.0 * height)) / 5)
    else:
        init_kernel(&solver.sparse, problem, arena)
        init_system(&solver.system, problem, arena)
    start_cold(solver)
    if start != NULL:
        for j in range(problem.k):
            solver.state.v[j] += start[problem.column_places[j]] / problem.eta
        solver.is_warm = True
        enter_stage(solver, problem.eta)


cdef void absorb_if_needed(SolverState* solver) noexcept nogil:
    """Sets the scalings, after a rebuild of the kernel if v has moved too far."""
    cdef SinkhornState* state = &solver.state
    cdef const PackedProblem* problem = state.problem
    cdef Py_ssize_t j, padded = problem.padded
    cdef double tilt = tilt_of(state.softness.rows)
    if (not solver.is_stale
            and active().drifted(state.v, solver.absorbed, padded, solver.scalings) < DRIFT
            and (not is_medium(problem) or is_current(&solver.sparse, solver.scalings))):
        return
    if is_medium(problem):
        build(&solver.sparse, state.v, solver.eta, solver.absorbed, solver.tops)
        active().drifted(state.v, solver.absorbed, padded, solver.scalings)
    else:
        active().gibbs_rows(problem.cost, problem.height, padded, state.v, 1 / solver.eta,
                            solver.kernel, solver.tops)
        for j in range(padded):
            solver.absorbed[j], solver.scalings[j] = state.v[j], 1.0
    if tilt:
        soft_mean(problem.a, solver.tops, problem.height, tilt, solver.unit_masses)
    solver.is_stale = False


cdef double column_lse(SolverState* solver, Py_ssize_t j) noexcept nogil:
    """The logarithm of a column's mass, less its potential, from the cost."""
    cdef const SinkhornState* state = &solver.state
    cdef Py_ssize_t n = state.problem.n
    cdef double* exponents = column_costs(state.problem, j, solver.links.factors)
    active().combine(-1 / solver.eta, exponents, -1.0, state.logs, exponents, n)
    cdef double top = active().peak(exponents, n)
    if not top > -INFINITY:
        return -INFINITY
    active().exp_shifted(exponents, top, -FLUSH, 1.0, exponents, n)
    return top + log(active().dot(state.masses, exponents, n) + 1e-300)


cdef void repair_columns(SolverState* solver) noexcept nogil:
    """Sums from the cost the columns that are too light for a sparse kernel."""
    cdef SinkhornState* state = &solver.state
    cdef double least = least_trusted(&solver.sparse, state.masses, solver.rows)
    cdef Py_ssize_t j
    for j in range(state.problem.k):
        if state.q[j] < least * solver.scalings[j]:
            state.q[j] = exp(max(state.v[j] + column_lse(solver, j), -FLUSH))
            solver.passes += 1.0 / state.problem.k
            solver.sparse.work += 10 * state.problem.n


cdef double finish_sweep(SolverState* solver) noexcept nogil:
    """Returns the mean of the rows' log-sums."""
    cdef SinkhornState* state = &solver.state
    cdef const PackedProblem* problem = state.problem
    cdef double total = 0.0
    cdef Py_ssize_t j
    if state.softness.rows:
        for j in range(problem.k):
            total += state.q[j]
        active().combine(1 / total, state.q, 0.0, problem.b, state.q, problem.padded)
    cdef double mean_log = update_rows(state, solver.tops, solver.rows)
    if is_medium(problem):
        repair_columns(solver)
    return mean_log


cdef double sweep_symmetric(SolverState* solver) noexcept nogil:
    """Symmetric steps need only the rows. The plan of (v, v) has their sums as its columns'."""
    cdef SinkhornState* state = &solver.state
    cdef Py_ssize_t k = state.problem.k
    sweep_rows(&solver.sparse, solver.scalings, NULL, 0.0, solver.rows, NULL)
    cdef double mean_log = update_rows(state, solver.tops, solver.rows)
    memset(state.q, 0, state.problem.padded * sizeof(double))
    active().combine(1.0, state.v, 1.0, state.logs, state.q, k)
    active().exp_shifted(state.q, 0.0, -FLUSH, 1.0, state.q, k)
    return mean_log


cdef double sweep(SolverState* solver) noexcept nogil:
    cdef SinkhornState* state = &solver.state
    cdef const PackedProblem* problem = state.problem
    cdef Py_ssize_t height = problem.height, padded = problem.padded
    cdef double tilt = tilt_of(state.softness.rows)
    cdef const double* masses = solver.unit_masses if tilt else problem.a
    absorb_if_needed(solver)
    if state.is_symmetric and solver.sparse.is_single and not tilt:
        return sweep_symmetric(solver)
    if is_medium(problem):
        sweep_rows(&solver.sparse, solver.scalings, masses, tilt, solver.rows, state.q)
    elif tilt:
        active().tilted_sweep(solver.kernel, height, padded, solver.scalings, masses, tilt,
                              solver.rows, state.q)
    else:
        active().scaled_sweep(solver.kernel, height, padded, solver.scalings, masses, solver.rows,
                              state.q)
    return finish_sweep(solver)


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
    if is_medium(problem):
        return solve_tiled(&solver.system, &solver.sparse, &solver.state, solver.scalings,
                           solver.rows, links.ground, solver.direction, MEDIUM_NEWTON)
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
    cdef double lse, tilt = tilt_of(state.softness.columns)
    cdef Py_ssize_t j
    for j in range(problem.k):
        lse = -INFINITY if state.step[j] < LOST_COLUMN else column_lse(solver, j)
        if lse > -INFINITY:
            state.v[j] = state.log_b[j] + tilt * state.level - (1 - tilt) * lse
    state.seen, state.is_sinkhorn_step, solver.is_newton = 0, True, False


cdef void recentre(SolverState* solver) noexcept nogil:
    """A Sinkhorn step that also takes the constant out of v."""
    cdef SinkhornState* state = &solver.state
    cdef Py_ssize_t j
    for j in range(state.problem.k):
        state.v[j] = state.v[j] - state.level + state.step[j]
    state.seen, state.is_sinkhorn_step, solver.is_newton = 0, True, False


cdef bint has_finished_stage(const SolverState* solver) noexcept nogil:
    cdef const SinkhornState* state = &solver.state
    cdef const PackedProblem* problem = state.problem
    if not (solver.eta > problem.eta and state.residual < problem.policy.stage_tol):
        return False
    return not is_medium(problem) or solver.steps > STAGE_STEPS or max(
        active().peak(state.step, problem.k), -active().lowest(state.step, problem.k)) < STAGE_STEP


cdef void move(SolverState* solver, double room) noexcept nogil:
    """Chooses the step from an accepted iterate, with `room` passes left."""
    cdef SinkhornState* state = &solver.state
    cdef const PackedProblem* problem = state.problem
    cdef const Thresholds* policy = problem.policy
    cdef double most_passes = 2 + problem.k * (1.0 + problem.k / <double>problem.n) / 2
    cdef double newton_after = solver.newton_after, density
    if is_medium(problem):
        most_passes, density = MEDIUM_NEWTON + 2, solver.sparse.entries / (problem.n * problem.k)
        newton_after += DENSE_WAIT * density * density
    if solver.is_warm and solver.steps == 1 and not state.residual < policy.warm_enough:
        start_cold(solver)
    elif has_lost_column(state):
        restore_columns(solver)
    elif has_large_constant(state):
        recentre(solver)
    elif has_finished_stage(solver):
        next_stage(solver)
    elif (solver.steps > newton_after and state.residual < policy.newton_below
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
    if is_medium(solver.state.problem) and solver.sparse.work > MOST_WORK:
        return True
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


cdef void round_as_returned(SinkhornState* state) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(state.problem.k):
        state.v[j] = state.problem.eta * state.v[j] / state.problem.eta


cdef void check(SolverState* solver, double tol, Report* report) noexcept nogil:
    """Sweeps afresh, from the cost and from the potentials as the caller will get them."""
    round_as_returned(&solver.state)
    solver.is_stale = True
    solver.state.mean_log = sweep(solver)
    check_residual(&solver.state, tol, report)


cdef void accept_again(SinkhornState* state, double mean_log) noexcept nogil:
    """Takes in a sweep at the same v by another kernel, whose dual value is not comparable."""
    state.is_sinkhorn_step, state.slow_steps = True, state.slow_steps - 1
    accepts(state, mean_log)


cdef double check_medium(SolverState* solver, bint with_cost) noexcept nogil:
    """Sweeps afresh in float64. That also gives the gradients, and the cost that it returns."""
    cdef SinkhornState* state = &solver.state
    cdef Py_ssize_t j
    round_as_returned(state)
    cdef double cost = check_rows(&solver.sparse, state, solver.absorbed, solver.tops, solver.rows,
                                  solver.gradients, with_cost)
    for j in range(state.problem.padded):
        solver.scalings[j] = 1.0
    accept_again(state, finish_sweep(solver))
    return cost


cdef void widen(SolverState* solver) noexcept nogil:
    """Goes on in float64."""
    solver.is_stale, solver.sparse.is_single, solver.passes = True, False, solver.passes + 1
    accept_again(&solver.state, sweep(solver))


cdef bint widen_at_floor(SolverState* solver) noexcept nogil:
    if not (solver.sparse.is_single and solver.state.residual <= SINGLE_FLOOR):
        return False
    widen(solver)
    return True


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


cdef double shortfall(SinkhornState* state, const Tolerances* tolerances, PlanCost plan,
                      Report* report) noexcept nogil:
    return max(state.residual / (AIM * tolerances.tol), excess(state, tolerances, plan, report))


cdef double medium_excess(SolverState* solver, const Tolerances* tolerances, PlanCost* plan,
                          Report* report) noexcept nogil:
    """Is at most 1 only after a check, which waits until the stored kernel shows no excess."""
    cdef SinkhornState* state = &solver.state
    cdef double times = shortfall(state, tolerances, plan[0], report)
    if times <= 1:
        plan.cost = check_medium(solver, tolerances.cost)
        times = shortfall(state, tolerances, plan[0], report)
        if not times <= 1:
            widen(solver)
    elif widen_at_floor(solver):
        times = max(shortfall(state, tolerances, plan[0], report), 2.0)
    return times


cdef void solve_entropic(SolverState* solver, const Tolerances* tolerances, double passes,
                         Report* report) noexcept nogil:
    """Iterates until the tolerances are met, if they can be within so many passes."""
    cdef double aim = AIM * tolerances.tol, times
    cdef SinkhornState* state = &solver.state
    cdef bint is_dense = not is_medium(state.problem)
    cdef PlanCost plan = PlanCost(INFINITY, state.problem.scale, False)
    passes -= 0 if is_dense else 3  # for the last sweep's repairs, and for a change of kernel
    while True:
        report.ending = iterate(solver, max(aim, SINGLE_FLOOR * solver.sparse.is_single), passes)
        if report.ending != SOLVED:
            return
        if is_dense:
            plan = cost_of_plan(solver)
            times = excess(state, tolerances, plan, report)
        else:
            times = medium_excess(solver, tolerances, &plan, report)
        if times <= 1:
            break
        if is_stuck(solver):
            report.ending = STUCK
            return
        aim = max(state.residual / times, min(NEAR_FLOOR, aim))
    if is_dense:
        check(solver, tolerances.tol, report)
    else:  # its rows may have dropped this much of their mass
        check_residual(state, tolerances.tol - 2 * exp(-MARGIN), report)
    report.transport_cost = plan.cost if plan.cost < INFINITY else NAN
    # Rounding may have put this much of the mass on the wrong side of any gap.
    if tolerances.share * fabs(plan.cost) < 8 * ROUNDING * plan.span and not state.is_symmetric:
        report.cost_error += 4 * ROUNDING * (typical_spread(state.problem) or plan.span)
    if tolerances.potentials and not state.is_symmetric:
        report.potential_error = potential_error(solver)
