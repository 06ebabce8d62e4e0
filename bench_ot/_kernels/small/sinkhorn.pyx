"""Sinkhorn steps with Anderson mixing. A mixed step must gain as much as a Sinkhorn step would.

Between equal measures on a symmetric cost it takes the symmetric steps instead, which move v
halfway to u and are fast at any eta. Unbalanced transport is solved at mass 1, as in
`_problems/unbalanced.py`.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from bench_ot._kernels.core.simd cimport FULL_ROWS, active
from bench_ot._kernels.core.soft_marginals cimport Comparison, penalised_step, soft_mean
from bench_ot._kernels.small.packed cimport is_unbalanced, take, tilt_of

cdef double REGULARISATION = 1e-10
cdef double FAINT = 1e-130  # stands in for a column's mass when the kernel has flushed all of it


cdef void init_state(SinkhornState* state, const PackedProblem* problem,
                     Arena* arena) noexcept nogil:
    """Starts at v = ln b."""
    cdef Py_ssize_t j, padded = problem.padded
    state.problem, state.is_symmetric, state.logs = problem, False, take(arena, problem.height)
    state.v, state.q, state.step = take(arena, padded), take(arena, padded), take(arena, padded)
    state.accepted, state.accepted_step = take(arena, padded), take(arena, padded)
    state.root, state.log_b = take(arena, padded), take(arena, padded)
    state.images = take(arena, (HISTORY + 1) * padded)
    state.errors = take(arena, (HISTORY + 1) * padded)
    state.masses, state.wanted, state.accepted_shift = problem.a, problem.b, 0.0
    state.softness = problem.softness
    if is_unbalanced(problem):
        state.masses, state.wanted = take(arena, problem.height), take(arena, padded)
        state.spare = take(arena, padded)
        memset(state.wanted, 0, padded * sizeof(double))
        memset(state.masses, 0, problem.height * sizeof(double))
        memset(state.step, 0, padded * sizeof(double))
    active().log_shifted(problem.a, 1.0, 0.0, state.logs, problem.n)
    state.negentropy = active().dot(problem.a, state.logs, problem.n)
    active().log_shifted(problem.b, 1.0, 0.0, state.log_b, problem.k)
    for j in range(padded):
        state.root[j] = sqrt(problem.b[j])  # errors count where the mass is
    for j in range(problem.k, padded):
        state.log_b[j] = 0.0
    memcpy(state.v, state.log_b, padded * sizeof(double))
    restart(state)


cdef void restart(SinkhornState* state) noexcept nogil:
    """Forgets the history, after the caller has set v."""
    state.seen, state.is_sinkhorn_step, state.rejections = 0, True, 0
    state.mark, state.slow_steps, state.accepted_residual = INFINITY, 0, INFINITY


cdef void symmetric_step(SinkhornState* state) noexcept nogil:
    """A plan near the identity has no residual whatever v - u is, so that counts as well."""
    cdef Py_ssize_t j
    cdef double error = 0.0, share = 1 - tilt_of(state.softness.rows)
    for j in range(state.problem.k):
        state.step[j] = (state.log_b[j] - share * state.logs[j] - state.v[j]) / 2
        error += 2 * state.wanted[j] * fabs(state.step[j])
    state.residual = max(state.residual, error)


cdef double update_rows(SinkhornState* state, const double* tops,
                        const double* rows) noexcept nogil:
    """Fills `logs` and `masses` from the rows' scaled sums, and returns the mean of the former."""
    cdef const PackedProblem* problem = state.problem
    cdef double mean = active().mean_log(problem.a, tops, rows, problem.height, state.logs)
    if not is_unbalanced(problem):
        return mean
    if not mean > -1e200:  # a row has no allowed pair
        return INFINITY
    return soft_mean(problem.a, state.logs, problem.n, tilt_of(state.softness.rows), state.masses)


cdef void update_columns(SinkhornState* state, double mean_log) noexcept nogil:
    """After a sweep, finds the Sinkhorn step, its gain, the residual and the dual value."""
    cdef const PackedProblem* problem = state.problem
    cdef double[3] sums
    cdef Comparison soft
    cdef Py_ssize_t j
    if is_unbalanced(problem):
        for j in range(problem.k):
            state.step[j] = state.q[j] + FAINT
        active().log_shifted(state.step, 1.0, 0.0, state.step, problem.k)
        soft = penalised_step(problem.b, state.log_b, state.v, state.q, state.step, problem.k,
                              state.softness.columns, state.wanted, state.spare)
        state.residual = soft.residual if mean_log < INFINITY else INFINITY
        state.gain, state.level = soft.after - soft.level, soft.level
    else:
        active().compare_columns(problem.b, state.q, state.v, problem.padded, state.step, sums)
        state.residual, state.gain, state.level = sums[0], sums[1], sums[2]
    state.mean_log, state.dual = mean_log, state.level - mean_log


cdef double best_shift(const SinkhornState* state) noexcept nogil:
    """The constant in v at which rows and columns want the same total."""
    cdef double tilt = tilt_of(state.softness.rows), softness = state.softness.columns
    return -(tilt * state.mean_log + softness * state.level) / (tilt + softness or 1.0)


cdef bint accepts(SinkhornState* state, double mean_log) noexcept nogil:
    """Takes in a sweep, and says whether its iterate is at least as good as a Sinkhorn step's."""
    cdef Py_ssize_t padded = state.problem.padded
    update_columns(state, mean_log)
    state.slow_steps += 1
    if state.is_symmetric and state.slow_steps > state.problem.policy.symmetric_patience:
        state.is_symmetric = False
        restart(state)
    cdef double slack = 4e-15 * (1 + fabs(state.level) + fabs(mean_log) + fabs(state.v[0]))
    cdef double margin = state.dual - state.guaranteed
    if state.is_symmetric:
        symmetric_step(state)
    # Within rounding the dual says nothing, so the residual decides.
    elif not (state.is_sinkhorn_step or margin > slack
              or (margin > -8 * slack and state.residual < 2 * state.accepted_residual)):
        state.rejections += 1
        return False
    memcpy(state.accepted, state.v, padded * sizeof(double))
    memcpy(state.accepted_step, state.step, padded * sizeof(double))
    state.accepted_residual, state.guaranteed = state.residual, state.dual + state.gain
    state.rejections, state.accepted_shift = 0, best_shift(state)
    if state.residual < state.mark / 2:
        state.mark, state.slow_steps = state.residual, 0
    return True


cdef void solve_gram(const double* gram, int used, double* x) noexcept nogil:
    cdef double[HISTORY * HISTORY] factor
    cdef double[HISTORY] inverses
    cdef double share
    cdef int p, r, c
    memcpy(factor, gram, sizeof(factor))
    for p in range(used):
        share = REGULARISATION * gram[p * HISTORY + p] + 1e-300
        inverses[p] = 1 / (max(factor[p * HISTORY + p], 0.0) + share)
        for r in range(p + 1, used):
            share = factor[p * HISTORY + r] * inverses[p]
            for c in range(HISTORY):
                factor[r * HISTORY + c] -= share * factor[p * HISTORY + c]
            x[r] -= share * x[p]
    for p in range(used - 1, -1, -1):
        x[p] *= inverses[p]
        for r in range(p):
            x[r] -= factor[r * HISTORY + p] * x[p]


cdef void anderson_step(SinkhornState* state) noexcept nogil:
    """Moves to the combination of recent steps whose weighted error is least."""
    cdef Py_ssize_t padded = state.problem.padded
    cdef int r, depth = state.problem.policy.anderson_depth
    cdef int used = min(state.seen, depth), slot = (state.seen + depth - 1) % depth
    cdef double* image = state.images + HISTORY * padded
    cdef double* error = state.errors + HISTORY * padded
    cdef double[HISTORY] products, mix
    for r in range(padded if state.seen == 0 and is_unbalanced(state.problem) else 0):
        state.root[r] = sqrt(state.wanted[r])
    active().combine(1.0, state.v, 1.0, state.step, state.v, padded)
    active().multiply(state.root, state.step, state.step, padded)
    if state.seen == 1:
        memset(state.images, 0, HISTORY * padded * sizeof(double))
        memset(state.errors, 0, HISTORY * padded * sizeof(double))
        memset(state.gram, 0, sizeof(state.gram))
    if used:
        active().combine(1.0, state.v, -1.0, image, state.images + slot * padded, padded)
        active().combine(1.0, state.step, -1.0, error, state.errors + slot * padded, padded)
    memcpy(image, state.v, padded * sizeof(double))
    memcpy(error, state.step, padded * sizeof(double))
    state.seen, state.is_sinkhorn_step = state.seen + 1, not used
    if not used:
        return
    active().block_dots(state.errors, padded, state.errors + slot * padded, products)
    active().block_dots(state.errors, padded, error, mix)
    for r in range(HISTORY):
        state.gram[slot * HISTORY + r] = state.gram[r * HISTORY + slot] = products[r]
        mix[r] = -mix[r]
    solve_gram(state.gram, used, mix)
    for r in range((used + FULL_ROWS - 1) // FULL_ROWS):
        active().full_add(state.images + r * FULL_ROWS * padded, padded, mix + r * FULL_ROWS,
                          state.v)


cdef void sinkhorn_step(SinkhornState* state) noexcept nogil:
    """Steps from the last accepted iterate."""
    active().combine(1.0, state.accepted, 1.0, state.accepted_step, state.v, state.problem.padded)
    state.seen, state.is_sinkhorn_step = 0, True


cdef void recover(SinkhornState* state) noexcept nogil:
    """Follows a rejected step. It still shows the curvature, so it may be mixed in once."""
    cdef double worst = state.problem.policy.second_chance * state.accepted_residual
    if state.rejections == 1 and state.residual < worst:
        anderson_step(state)
    else:
        sinkhorn_step(state)
