"""Newton's system between two packed clouds, by conjugate gradients on the plan's large entries.

Those are in float32. That only changes the step, which the solver's safeguard then judges.
"""

from libc.math cimport INFINITY
from libc.string cimport memset

from bench_ot._kernels.core.simd cimport BLOCK, active
from bench_ot._kernels.newton.conjugate_gradients cimport Descent, advance, turn
from bench_ot._kernels.small.packed cimport take

# An entry is large above this share of its row, times the residual: the nearer the optimum, the
# weaker the links along which mass still has to move.
cdef double THRESHOLD = 0.01, LEAST_THRESHOLD = 1e-6, MOST_THRESHOLD = 1e-3
# But where the kernel is dense, the weak links mostly cost time. They are let in by degrees, each
# time that a step is slow, as it is between clusters.
cdef double DENSE_THRESHOLD = 0.01, SLOW = 3.5, TIGHTENING = 0.01
cdef double TOLERANCE = 0.08  # a closer solve gains little, since the Hessian is truncated
cdef int MOST_PRODUCTS = 200
cdef double LEAST_GROUND = 1e-6  # of a column's mass; it outweighs the products' rounding


cdef void init_system(TiledSystem* system, const PackedProblem* problem,
                      Arena* arena) noexcept nogil:
    cdef PlanTiles* tiles = &system.tiles
    cdef Py_ssize_t padded = problem.padded, entries = problem.height * padded
    tiles.groups, tiles.padded = problem.height // BLOCK, padded
    tiles.values = <float*>take(arena, entries // 2)
    tiles.columns = <int*>take(arena, entries // (BLOCK * BLOCK))
    tiles.masses = <float*>take(arena, problem.height // 2)
    tiles.starts = <int*>take(arena, tiles.groups + 1)
    tiles.slots, tiles.large = <int*>take(arena, padded // 2), <int*>take(arena, padded // 2)
    tiles.scratch, tiles.squares = <float*>take(arena, padded), take(arena, padded)
    system.vectors = take(arena, 4 * padded)
    system.dense_threshold, system.last_residual = DENSE_THRESHOLD, INFINITY


cdef void gather(PlanTiles* tiles, const CloudKernel* kernel, const double* masses,
                 const double* scalings, const double* sums) noexcept nogil:
    cdef Py_ssize_t i, n = kernel.problem.n
    tiles.count = 0
    memset(tiles.slots, -1, tiles.padded // BLOCK * sizeof(int))
    memset(tiles.squares, 0, tiles.padded * sizeof(double))
    for i in range(kernel.problem.height):
        if i % BLOCK == 0:
            tiles.starts[i // BLOCK] = tiles.count
        tiles.masses[i] = <float>masses[i] if masses[i] > 1e-15 else 0.0
        if i < n and tiles.masses[i]:
            active().single.tile_row(tiles, i, &kernel.rows[i], kernel.is_single, scalings,
                                     1 / sums[i], tiles.masses[i])
    tiles.starts[tiles.groups] = tiles.count


cdef double solve_tiled(TiledSystem* system, CloudKernel* kernel, const SinkhornState* state,
                        const double* scalings, const double* sums, const double* ground,
                        double* x, double most) noexcept nogil:
    """Solves in place, like `solve_links`, and returns its passes, which are at most `most`."""
    cdef PlanTiles* tiles = &system.tiles
    cdef Py_ssize_t j, products = 0, k = kernel.problem.k, padded = tiles.padded
    cdef double* diagonal = system.vectors + 3 * padded
    cdef double* jacobi = tiles.squares
    cdef Descent descent = Descent(x, system.vectors, system.vectors + padded,
                                   system.vectors + 2 * padded, padded, INFINITY)
    cdef double density = kernel.entries / (kernel.problem.n * k)
    if system.last_residual / SLOW < state.residual < system.last_residual:
        system.dense_threshold *= TIGHTENING
    system.last_residual = state.residual
    tiles.threshold = min(MOST_THRESHOLD, max(THRESHOLD * state.residual, LEAST_THRESHOLD,
                                              system.dense_threshold * density ** 4))
    gather(tiles, kernel, state.masses, scalings, sums)
    # The entries that are left out stay on the diagonal, which errs on the side of a short step.
    for j in range(padded):
        diagonal[j] = state.q[j] * (1 + LEAST_GROUND) + ground[j]
        if state.step[j] > 1:  # with this curvature, a column far below its mass takes that step
            diagonal[j] = max(diagonal[j], x[j] / state.step[j])
        jacobi[j] = 1 / max(diagonal[j] - jacobi[j], LEAST_GROUND * diagonal[j]) if j < k else 0.0
        descent.residual[j], descent.direction[j], x[j] = x[j] / state.residual, 0.0, 0.0
    active().multiply(descent.residual, jacobi, descent.image, padded)
    turn(&descent)
    cdef double enough = TOLERANCE * TOLERANCE * descent.energy
    cdef double share = <double>tiles.count * BLOCK * BLOCK / (kernel.problem.n * k)
    while products < MOST_PRODUCTS and 1 + (products + 1) * share <= most and (
            descent.energy > enough):
        products += 1
        active().multiply(descent.direction, diagonal, descent.image, padded)
        active().single.subtract_tiled(tiles, descent.direction, descent.image)
        if not advance(&descent):
            break
        active().multiply(descent.residual, jacobi, descent.image, padded)
        turn(&descent)
    active().combine(state.residual, x, 0.0, diagonal, x, padded)
    kernel.work += kernel.entries + <double>products * tiles.count * BLOCK * BLOCK / 2
    return 1 + products * share
