"""Sinkhorn's steps with Anderson mixing, each held to the gain that a plain step is sure of.

Between equal measures on a symmetric cost it takes the symmetric steps instead, which move v
halfway to u and are fast at any eta. Unbalanced transport is solved at mass 1, as in
`_problems/unbalanced.py`.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from bench_ot._kernels.small.packed cimport is_soft, take, tilt_of
from bench_ot._kernels.core.simd cimport FULL_ROWS, active
from bench_ot._kernels.core.tilts cimport Comparison, compare_softly, soft_mean

cdef enum:
    SYMMETRIC_PATIENCE = 4

cdef double REGULARISATION = 1e-10
cdef double FAINT = 1e-130  # stands in for a column's mass when the kernel has flushed all of it
cdef double SECOND_CHANCE_BELOW = 10.0  # times the residual; anything worse teaches nothing


cdef void begin(Ascent* ascent, const PackedProblem* posed, Arena* arena) noexcept nogil:
    """At v = ln b."""
    cdef Py_ssize_t j, padded = posed.padded
    ascent.posed, ascent.is_symmetric, ascent.logs = posed, False, take(arena, posed.height)
    ascent.v, ascent.q, ascent.step = take(arena, padded), take(arena, padded), take(arena, padded)
    ascent.base, ascent.base_step = take(arena, padded), take(arena, padded)
    ascent.root, ascent.log_b = take(arena, padded), take(arena, padded)
    ascent.images = take(arena, (MEMORY + 1) * padded)
    ascent.errors = take(arena, (MEMORY + 1) * padded)
    ascent.masses, ascent.target, ascent.base_shift = posed.a, posed.b, 0.0
    ascent.softness = posed.softness
    if is_soft(posed):
        ascent.masses, ascent.target = take(arena, posed.height), take(arena, padded)
        ascent.spare = take(arena, padded)
        memset(ascent.target, 0, padded * sizeof(double))
        memset(ascent.masses, 0, posed.height * sizeof(double))
        memset(ascent.step, 0, padded * sizeof(double))
    active().log_shifted(posed.a, 1.0, 0.0, ascent.logs, posed.n)
    ascent.negentropy = active().dot(posed.a, ascent.logs, posed.n)
    active().log_shifted(posed.b, 1.0, 0.0, ascent.log_b, posed.k)
    for j in range(padded):
        ascent.root[j] = sqrt(posed.b[j])  # errors count where the mass is
    for j in range(posed.k, padded):
        ascent.log_b[j] = 0.0
    memcpy(ascent.v, ascent.log_b, padded * sizeof(double))
    restart(ascent)


cdef void restart(Ascent* ascent) noexcept nogil:
    """After v has been set from outside."""
    ascent.seen, ascent.is_plain, ascent.setbacks = 0, True, 0
    ascent.mark, ascent.waited, ascent.base_residual = INFINITY, 0, INFINITY


cdef void step_symmetrically(Ascent* ascent) noexcept nogil:
    """A plan near the identity has no residual whatever v - u is, so that counts as well."""
    cdef Py_ssize_t j
    cdef double error = 0.0, pull = 1 - tilt_of(ascent.softness.rows)
    for j in range(ascent.posed.k):
        ascent.step[j] = (ascent.log_b[j] - pull * ascent.logs[j] - ascent.v[j]) / 2
        error += 2 * ascent.target[j] * fabs(ascent.step[j])
    ascent.residual = max(ascent.residual, error)


cdef double weigh_rows(Ascent* ascent, const double* tops, const double* rows) noexcept nogil:
    """Fills `logs` and `masses` from the rows' scaled sums, and returns the mean of the former."""
    cdef const PackedProblem* posed = ascent.posed
    cdef double mean = active().mean_log(posed.a, tops, rows, posed.height, ascent.logs)
    if not is_soft(posed):
        return mean
    if not mean > -1e200:  # a row has no allowed pair
        return INFINITY
    return soft_mean(posed.a, ascent.logs, posed.n, tilt_of(ascent.softness.rows), ascent.masses)


cdef void compare(Ascent* ascent, double* found) noexcept nogil:
    """Fills `step`, and `found` with the residual, the step's gain and the columns' dual term."""
    cdef const PackedProblem* posed = ascent.posed
    cdef Py_ssize_t j
    if not is_soft(posed):
        active().compare_columns(posed.b, ascent.q, ascent.v, posed.padded, ascent.step, found)
        return
    for j in range(posed.k):
        ascent.step[j] = ascent.q[j] + FAINT
    active().log_shifted(ascent.step, 1.0, 0.0, ascent.step, posed.k)
    cdef Comparison own = compare_softly(posed.b, ascent.log_b, ascent.v, ascent.q, ascent.step,
                                         posed.k, ascent.softness.columns, ascent.target,
                                         ascent.spare)
    found[0], found[1], found[2] = own.residual, own.after - own.level, own.level


cdef double best_shift(const Ascent* ascent) noexcept nogil:
    """The constant in v at which rows and columns want the same total."""
    cdef double tilt = tilt_of(ascent.softness.rows), softness = ascent.softness.columns
    return -(tilt * ascent.mean_log + softness * ascent.level) / (tilt + softness or 1.0)


cdef bint accepts(Ascent* ascent, double mean_log) noexcept nogil:
    """Takes in a sweep, whose rows' log-sums have this mean."""
    cdef Py_ssize_t padded = ascent.posed.padded
    cdef double[3] found
    compare(ascent, found)
    ascent.residual, ascent.gain, ascent.dual = found[0], found[1], found[2] - mean_log
    ascent.level, ascent.mean_log, ascent.waited = found[2], mean_log, ascent.waited + 1
    if is_soft(ascent.posed) and not mean_log < INFINITY:
        ascent.residual = INFINITY
    if ascent.is_symmetric and ascent.waited > SYMMETRIC_PATIENCE:
        ascent.is_symmetric = False
        restart(ascent)
    cdef double slack = 4e-15 * (1 + fabs(found[2]) + fabs(mean_log) + fabs(ascent.v[0]))
    cdef double margin = ascent.dual - ascent.promised
    if ascent.is_symmetric:
        step_symmetrically(ascent)
    # Within rounding the dual says nothing, so the residual decides.
    elif not (ascent.is_plain or margin > slack
              or (margin > -8 * slack and ascent.residual < 2 * ascent.base_residual)):
        ascent.setbacks += 1
        return False
    memcpy(ascent.base, ascent.v, padded * sizeof(double))
    memcpy(ascent.base_step, ascent.step, padded * sizeof(double))
    ascent.base_residual, ascent.promised = ascent.residual, ascent.dual + ascent.gain
    ascent.setbacks, ascent.base_shift = 0, best_shift(ascent)
    if ascent.residual < ascent.mark / 2:
        ascent.mark, ascent.waited = ascent.residual, 0
    return True


cdef void solve_gram(const double* gram, int used, double* x) noexcept nogil:
    cdef double[MEMORY * MEMORY] own
    cdef double[MEMORY] inverses
    cdef double share
    cdef int p, r, c
    memcpy(own, gram, sizeof(own))
    for p in range(used):
        share = REGULARISATION * gram[p * MEMORY + p] + 1e-300
        inverses[p] = 1 / (max(own[p * MEMORY + p], 0.0) + share)
        for r in range(p + 1, used):
            share = own[p * MEMORY + r] * inverses[p]
            for c in range(MEMORY):
                own[r * MEMORY + c] -= share * own[p * MEMORY + c]
            x[r] -= share * x[p]
    for p in range(used - 1, -1, -1):
        x[p] *= inverses[p]
        for r in range(p):
            x[r] -= own[r * MEMORY + p] * x[p]


cdef void go_on(Ascent* ascent) noexcept nogil:
    """To the combination of recent steps whose weighted error is least."""
    cdef Py_ssize_t padded = ascent.posed.padded
    cdef int r, used = min(ascent.seen, <int>MEMORY), slot = (ascent.seen + MEMORY - 1) % MEMORY
    cdef double* image = ascent.images + MEMORY * padded
    cdef double* error = ascent.errors + MEMORY * padded
    cdef double[MEMORY] products, mix
    for r in range(padded if ascent.seen == 0 and is_soft(ascent.posed) else 0):
        ascent.root[r] = sqrt(ascent.target[r])
    active().combine(1.0, ascent.v, 1.0, ascent.step, ascent.v, padded)
    active().multiply(ascent.root, ascent.step, ascent.step, padded)
    if ascent.seen == 1:
        memset(ascent.images, 0, MEMORY * padded * sizeof(double))
        memset(ascent.errors, 0, MEMORY * padded * sizeof(double))
        memset(ascent.gram, 0, sizeof(ascent.gram))
    if used:
        active().combine(1.0, ascent.v, -1.0, image, ascent.images + slot * padded, padded)
        active().combine(1.0, ascent.step, -1.0, error, ascent.errors + slot * padded, padded)
    memcpy(image, ascent.v, padded * sizeof(double))
    memcpy(error, ascent.step, padded * sizeof(double))
    ascent.seen, ascent.is_plain = ascent.seen + 1, not used
    if not used:
        return
    active().block_dots(ascent.errors, padded, ascent.errors + slot * padded, products)
    active().block_dots(ascent.errors, padded, error, mix)
    for r in range(MEMORY):
        ascent.gram[slot * MEMORY + r] = ascent.gram[r * MEMORY + slot] = products[r]
        mix[r] = -mix[r]
    solve_gram(ascent.gram, used, mix)
    for r in range((used + FULL_ROWS - 1) // FULL_ROWS):
        active().full_add(ascent.images + r * FULL_ROWS * padded, padded, mix + r * FULL_ROWS,
                          ascent.v)


cdef void step_plainly(Ascent* ascent) noexcept nogil:
    """From the last point that was accepted."""
    active().combine(1.0, ascent.base, 1.0, ascent.base_step, ascent.v, ascent.posed.padded)
    ascent.seen, ascent.is_plain = 0, True


cdef void go_back(Ascent* ascent) noexcept nogil:
    """After a trial that was not accepted, which still shows the curvature along it."""
    if ascent.setbacks == 1 and ascent.residual < SECOND_CHANCE_BELOW * ascent.base_residual:
        go_on(ascent)
    else:
        step_plainly(ascent)
