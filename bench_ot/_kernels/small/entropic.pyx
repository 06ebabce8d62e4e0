"""`auto`'s method for one small transport problem: eta-scaling, Anderson mixing and Newton's steps.

It is quick rather than sure. Where it gets stuck it says so, and the stepwise `auto` takes over.
"""

from libc.math cimport INFINITY, fabs, log
from libc.string cimport memcmp, memcpy

from bench_ot._kernels.small.ascent cimport (
    FADED, accepts, begin, go_back, go_on, has_faded, has_strayed, restart, step_plainly,
    weigh_rows,
)
from bench_ot._kernels.small.packed cimport take, tilt_of
from bench_ot._kernels.core.simd cimport FLUSH, active
from bench_ot._kernels.core.tilts cimport soft_mean
from bench_ot._kernels.small.verdict cimport Pricing, excess, judge

cdef enum:
    SAMPLE = 7  # rows, and columns of each
    BACKTRACKS = 3
    MOST_STAGES = 20
    PATIENCE = 40  # steps that fail to halve the residual, beyond those that wait for Newton

cdef double DRIFT = 40.0, FACTOR = 4.0, WARM_ENOUGH = 0.5
cdef double FIRST_ETA = 0.1  # of a row's usual cost above its least
cdef double STAGE_TOL = 0.003
cdef double NEWTON_BELOW = 0.3, LONGEST_STEP = 100.0, FIRST_DAMPING = 0.1
cdef double THRESHOLD = 0.01  # of the damping: fainter links are left out of Newton's system
cdef double MARGIN = 0.99  # of the tolerance, to aim for: the rest is left for rounding
cdef double ROUNDING = 2.0**-53, NEAR_FLOOR = 1e-12
cdef double STRONG_LINK = 0.02, SHORT = 1e-3  # those links alone are quick, and often enough
cdef double LINEAR = 0.5  # a longer step of Newton's says nothing of the way that is left


cdef double median(double* values, int count) noexcept nogil:
    cdef int i, j
    for i in range(1, count):
        j = i
        while j and values[j - 1] > values[j]:
            values[j - 1], values[j] = values[j], values[j - 1]
            j -= 1
    return values[count // 2] if count else 0.0


cdef double usual_spread(const PackedProblem* posed) noexcept nogil:
    """From a sample; a few huge costs do not move it."""
    cdef double[SAMPLE] spreads, costs
    cdef const double* row
    cdef int r, c, count
    for r in range(SAMPLE):
        row, count = posed.cost + (2 * r + 1) * posed.n // (2 * SAMPLE) * posed.padded, 0
        for c in range(SAMPLE):
            costs[count] = row[(2 * c + 1) * posed.k // (2 * SAMPLE)]
            count += costs[count] < INFINITY
        spreads[r] = median(costs, count) - active().lowest(row, posed.padded) if count else 0.0
    return median(spreads, SAMPLE)


cdef bint is_symmetric(const PackedProblem* posed) noexcept nogil:
    """Nearly, and by a sample: the symmetric steps are given up if they are slow."""
    if posed.n != posed.k or posed.softness.rows != posed.softness.columns:
        return False
    if memcmp(posed.a, posed.b, posed.n * sizeof(double)):
        return False
    cdef Py_ssize_t i, j
    cdef double there, back
    for i in range(posed.n):
        j = (3 * i + 1) % posed.n
        there, back = posed.cost[i * posed.padded + j], posed.cost[j * posed.padded + i]
        if there != back and not fabs(there - back) < 1e-6 * fabs(there):
            return False
    return True


cdef void enter_stage(SolverState* climb, double eta) noexcept nogil:
    cdef const PackedProblem* posed = climb.ascent.posed
    climb.ascent.softness.rows = posed.softness.rows * (eta / posed.eta)
    climb.ascent.softness.columns = posed.softness.columns * (eta / posed.eta)
    restart(&climb.ascent)
    climb.eta, climb.is_stale, climb.is_newton, climb.steps = eta, True, False, 0


cdef void start_cold(SolverState* climb) noexcept nogil:
    cdef const PackedProblem* posed = climb.ascent.posed
    cdef double eta = posed.eta, first = FIRST_ETA * usual_spread(posed)
    cdef int _
    climb.ascent.is_symmetric, climb.is_warm = is_symmetric(posed), False
    for _ in range(0 if climb.ascent.is_symmetric else MOST_STAGES):
        eta *= FACTOR if eta < first else 1.0
    memcpy(climb.ascent.v, climb.ascent.log_b, posed.padded * sizeof(double))
    enter_stage(climb, eta)


cdef void set_out(SolverState* climb, const PackedProblem* posed, const double* start,
                  Arena* arena) noexcept nogil:
    cdef Py_ssize_t j, height = posed.height, padded = posed.padded
    begin(&climb.ascent, posed, arena)
    climb.kernel, climb.tilted = take(arena, height * padded), take(arena, height)
    climb.tops, climb.rows = take(arena, height), take(arena, height)
    climb.held, climb.scalings = take(arena, padded), take(arena, padded)
    climb.direction, climb.solved = take(arena, padded), take(arena, padded)
    climb.links = Links(
        climb.kernel, climb.scalings, take(arena, height), take(arena, height), climb.ascent.q,
        take(arena, padded * padded), take(arena, padded), take(arena, padded),
        take(arena, height + padded), <int*>take(arena, height + padded), posed.n, posed.k, padded,
        0.0)
    climb.passes, climb.damping, climb.stages, climb.has_accepted = 0.0, FIRST_DAMPING, 0, False
    # Newton waits until the cheap steps have taken about as long as a few of its own.
    climb.wait = <int>(4 + posed.k * (1 + posed.k / (3.0 * height)) / 5)
    start_cold(climb)
    if start != NULL:
        for j in range(posed.k):
            climb.ascent.v[j] += start[posed.column_places[j]] / posed.eta
        climb.is_warm = True
        enter_stage(climb, posed.eta)


cdef double sweep(SolverState* climb) noexcept nogil:
    """Returns the mean of the rows' log-sums."""
    cdef Ascent* ascent = &climb.ascent
    cdef const PackedProblem* posed = ascent.posed
    cdef Py_ssize_t j, height = posed.height, padded = posed.padded
    cdef double tilt = tilt_of(ascent.softness.rows), total = 0.0
    if climb.is_stale or not active().drifted(ascent.v, climb.held, padded, climb.scalings) < DRIFT:
        active().gibbs_rows(posed.cost, height, padded, ascent.v, 1 / climb.eta, climb.kernel,
                            climb.tops)
        for j in range(padded):
            climb.held[j], climb.scalings[j] = ascent.v[j], 1.0
        if tilt:
            soft_mean(posed.a, climb.tops, height, tilt, climb.tilted)
        climb.is_stale = False
    if tilt:
        active().tilted_sweep(climb.kernel, height, padded, climb.scalings, climb.tilted, tilt,
                              climb.rows, ascent.q)
        for j in range(posed.k):
            total += ascent.q[j]
        active().combine(1 / total, ascent.q, 0.0, posed.b, ascent.q, padded)
    else:
        active().scaled_sweep(climb.kernel, height, padded, climb.scalings, posed.a, climb.rows,
                              ascent.q)
    return weigh_rows(ascent, climb.tops, climb.rows)


cdef void next_stage(SolverState* climb) noexcept nogil:
    """Potentials are nearly linear in eta, once the masses' share is taken out of them."""
    cdef Ascent* ascent = &climb.ascent
    cdef const PackedProblem* posed = ascent.posed
    cdef double eta = max(climb.eta / FACTOR, posed.eta), level = 0.0, g, trend
    cdef Py_ssize_t j
    eta = posed.eta if eta < 1.01 * posed.eta else eta
    for j in range(posed.k):
        ascent.v[j] += ascent.step[j] - ascent.log_b[j]
        level += ascent.target[j] * ascent.v[j]
    for j in range(posed.k):
        g = climb.eta * (ascent.v[j] - level)
        trend = (g - climb.solved[j]) / FACTOR if climb.stages else 0.0
        climb.solved[j], ascent.v[j] = g, (g + trend) / eta + ascent.log_b[j]
    climb.stages += 1
    enter_stage(climb, eta)


cdef inline double stiffness_of(const Ascent* ascent) noexcept nogil:
    return (1 + ascent.softness.rows) * (1 + ascent.softness.columns)


cdef double solve_newton(SolverState* climb, double threshold) noexcept nogil:
    """In place in `direction`, once the links' ground is set. Returns the passes that it took."""
    cdef const PackedProblem* posed = climb.ascent.posed
    cdef Links* links = &climb.links
    cdef double* shares = <double*>links.shares
    cdef double* inverses = <double*>links.inverse_rows
    cdef Py_ssize_t i, entries
    for i in range(posed.n):
        inverses[i] = 1 / climb.rows[i]
        shares[i] = climb.ascent.masses[i] * inverses[i]
    links.threshold = threshold
    entries = active().factor_links(links)
    active().solve_links(links, climb.direction)
    return 1 + entries / (2.0 * posed.n * posed.padded)


cdef void newton_step(SolverState* climb) noexcept nogil:
    """Damped in proportion to the residual, so that it is short far away and whole nearby."""
    cdef Ascent* ascent = &climb.ascent
    cdef const PackedProblem* posed = ascent.posed
    cdef Links* links = &climb.links
    cdef double damping = climb.damping * ascent.residual + 1e-13, stiffness = stiffness_of(ascent)
    cdef Py_ssize_t j
    for j in range(posed.padded):
        links.ground[j] = (stiffness - 1 + damping) * max(ascent.q[j], ascent.target[j], 1e-100)
        climb.direction[j] = stiffness * (ascent.target[j] - ascent.q[j])
    climb.passes += solve_newton(climb, THRESHOLD * (stiffness - 1 + damping))
    for j in range(posed.k):
        climb.direction[j] = min(max(climb.direction[j], -LONGEST_STEP), LONGEST_STEP)
    active().combine(1.0, ascent.v, 1.0, climb.direction, ascent.v, posed.padded)
    ascent.seen, ascent.is_plain, climb.is_newton = 0, False, True


cdef void revive(SolverState* climb) noexcept nogil:
    """The plain step, from the cost, for columns that the kernel may have flushed."""
    cdef Ascent* ascent = &climb.ascent
    cdef const PackedProblem* posed = ascent.posed
    cdef double* exponents = climb.links.factors
    cdef double top, tilt = tilt_of(ascent.softness.columns)
    cdef Py_ssize_t i, j
    for j in range(posed.k):
        if ascent.step[j] < FADED:
            continue
        for i in range(posed.n):
            exponents[i] = -posed.cost[i * posed.padded + j] / climb.eta - ascent.logs[i]
        top = active().peak(exponents, posed.n)
        if top > -INFINITY:
            active().exp_shifted(exponents, top, -FLUSH, 1.0, exponents, posed.n)
            top += log(active().dot(ascent.masses, exponents, posed.n) + 1e-300)
            ascent.v[j] = ascent.log_b[j] + tilt * ascent.level - (1 - tilt) * top
    ascent.seen, ascent.is_plain, climb.is_newton = 0, True, False


cdef void recentre(SolverState* climb) noexcept nogil:
    """The plain step, less a constant."""
    cdef Ascent* ascent = &climb.ascent
    cdef Py_ssize_t j
    for j in range(ascent.posed.k):
        ascent.v[j] = ascent.v[j] - ascent.level + ascent.step[j]
    ascent.seen, ascent.is_plain, climb.is_newton = 0, True, False


cdef void move(SolverState* climb, double room) noexcept nogil:
    """From a point that was accepted, with so many passes left."""
    cdef Ascent* ascent = &climb.ascent
    cdef const PackedProblem* posed = ascent.posed
    cdef double dearest = 2 + posed.k * (1.0 + posed.k / <double>posed.n) / 2
    if climb.is_warm and climb.passes == 1 and not ascent.residual < WARM_ENOUGH:
        start_cold(climb)
    elif has_faded(ascent):
        revive(climb)
    elif has_strayed(ascent):
        recentre(climb)
    elif climb.eta > posed.eta and ascent.residual < STAGE_TOL:
        next_stage(climb)
    elif (climb.steps > climb.wait and ascent.residual < NEWTON_BELOW and dearest < room
          and not ascent.is_symmetric):
        newton_step(climb)
    else:
        climb.is_newton = False
        go_on(ascent)


cdef void retreat(SolverState* climb) noexcept nogil:
    cdef Ascent* ascent = &climb.ascent
    if not climb.is_newton:
        go_back(ascent)
        return
    climb.damping = min(4 * climb.damping, 1e3)
    if ascent.setbacks < BACKTRACKS:
        active().combine(0.75, ascent.base, 0.25, ascent.v, ascent.v, ascent.posed.padded)
    else:
        climb.is_newton = False
        step_plainly(ascent)


cdef bint is_stuck(const SolverState* climb) noexcept nogil:
    return climb.ascent.waited > PATIENCE + climb.wait or not climb.ascent.base_residual < INFINITY


cdef int ascend(SolverState* climb, double residual, double passes) noexcept nogil:
    """Until a new point at the problem's eta is within that residual, or those passes are made."""
    cdef Ascent* ascent = &climb.ascent
    cdef bint was_whole
    while climb.passes + 1 <= passes:
        if climb.has_accepted:
            move(climb, passes - climb.passes)
        elif climb.passes:
            retreat(climb)
        climb.passes, climb.steps = climb.passes + 1, climb.steps + 1
        was_whole = not ascent.setbacks
        climb.has_accepted = accepts(ascent, sweep(climb))
        climb.base_eta = climb.eta  # a stage's first point is always accepted
        if climb.has_accepted and climb.is_newton and was_whole:
            climb.damping = max(climb.damping / 2, 1e-3)
        if (climb.has_accepted and climb.eta == ascent.posed.eta and ascent.residual <= residual
                and not has_faded(ascent) and not has_strayed(ascent)):
            return REACHED
        if is_stuck(climb):
            return STUCK
    return SPENT


cdef void check(SolverState* climb, double tol, Verdict* verdict) noexcept nogil:
    """From the cost and the potentials as they are handed over. The plan's kernel stays."""
    cdef Ascent* ascent = &climb.ascent
    cdef const PackedProblem* posed = ascent.posed
    cdef Py_ssize_t j
    for j in range(posed.k):
        ascent.v[j] = posed.eta * ascent.v[j] / posed.eta
    climb.is_stale = True
    ascent.mean_log = sweep(climb)
    judge(ascent, tol, verdict)


cdef Pricing priced(SolverState* climb) noexcept nogil:
    cdef const PackedProblem* posed = climb.ascent.posed
    cdef double[2] sizes
    cdef double cost = active().scaled_cost(posed.cost, climb.kernel, posed.height, posed.padded,
                                            climb.scalings, climb.ascent.masses, climb.rows, sizes)
    return Pricing(cost, sizes[0], sizes[1] < posed.n * posed.k)


cdef double longest_step(SolverState* climb, double threshold) noexcept nogil:
    """That Newton's could be, with the heaviest column held and without the fainter links."""
    cdef Ascent* ascent = &climb.ascent
    cdef const PackedProblem* posed = ascent.posed
    cdef double stiffness = stiffness_of(ascent), rounding
    cdef Py_ssize_t j, heaviest = 0
    for j in range(posed.padded):
        rounding = ROUNDING * (8 + 2 * fabs(ascent.v[j]) + fabs(ascent.mean_log))
        climb.direction[j] = fabs(ascent.target[j] - ascent.q[j]) + rounding * ascent.target[j]
        climb.links.ground[j] = (stiffness - 1 + 1e-20) * max(ascent.q[j], 1e-100)
        heaviest = j if ascent.target[j] > ascent.target[heaviest] else heaviest
    climb.links.ground[heaviest] += ascent.target[heaviest]
    solve_newton(climb, threshold)
    return stiffness * active().peak(climb.direction, posed.k)


cdef double potential_error(SolverState* climb) noexcept nogil:
    cdef const Ascent* ascent = &climb.ascent
    if not active().lowest(ascent.q, ascent.posed.k) > 1e-90:  # its links have been flushed
        return INFINITY
    cdef double longest = longest_step(climb, STRONG_LINK)
    if not longest < SHORT:
        longest = longest_step(climb, 0.0)
    return ascent.posed.eta * longest if longest < LINEAR else INFINITY


cdef void finish(SolverState* climb, const Demand* demand, double passes,
                 Verdict* verdict) noexcept nogil:
    """Climbs until the demand is met, if it can be within so many passes."""
    cdef double aim = MARGIN * demand.tol, times
    cdef Ascent* ascent = &climb.ascent
    cdef Pricing pricing
    while True:
        if ascend(climb, aim, passes) != REACHED:
            return
        pricing = priced(climb)
        times = excess(ascent, demand, pricing, verdict)
        if times <= 1:
            break
        if is_stuck(climb):
            return
        aim = max(ascent.residual / times, min(NEAR_FLOOR, aim))
    check(climb, demand.tol, verdict)
    verdict.transport_cost = pricing.cost
    # Rounding may have put this much of the mass on the wrong side of any gap.
    if demand.share * fabs(pricing.cost) < 8 * ROUNDING * pricing.span and not ascent.is_symmetric:
        verdict.cost_error += 4 * ROUNDING * (usual_spread(ascent.posed) or pricing.span)
    if demand.potentials and not ascent.is_symmetric:
        verdict.potential_error = potential_error(climb)
