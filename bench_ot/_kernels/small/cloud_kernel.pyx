"""The block-sparse Gibbs kernel between two packed clouds.

It is in float32 and shallow while the solver looks for the answer, and in float64 and as deep as
the referee's when the answer is checked.
"""

from libc.math cimport INFINITY, exp, log, pow
from libc.string cimport memset

from bench_ot._kernels.core.simd cimport BLOCK, FULL_ROWS, MARGIN, SQEUCLIDEAN, active
from bench_ot._kernels.core.single cimport NEAR_AXES, RowOps
from bench_ot._kernels.small.packed cimport point_of, take, tilt_of

cdef enum:
    OVERRUN = 4 * BLOCK  # `near_row` writes this far beyond a row
    BUILD_WORK = 5  # an entry takes as long to make as to sweep so many times
    ROW_WORK = 200  # and a row's overhead as long as so many entries
    SHORT_ROW = 256

# A row drops at most e^-margin of its mass while the potentials drift apart by less than the room.
# The margins in float32 are less than the targets need, since few rows come near that bound, and
# the check has the last word. A stage of eta-scaling only looks for a start.
cdef double STAGE_MARGIN = 0.0, SINGLE_MARGIN = 7.0
cdef double SINGLE_ROOM = 9.0, EXACT_ROOM = 2.0
cdef double LIGHTEST_ROW = 1e-120  # a lighter one's products could be subnormal
# A column's sum is trusted if it is e^this times what may have been dropped from it.
cdef double SINGLE_TRUST = 5.0, EXACT_TRUST = 14.0


cdef void init_kernel(CloudKernel* kernel, const PackedProblem* problem,
                      Arena* arena) noexcept nogil:
    cdef Py_ssize_t j, padded = problem.padded, entries = problem.n * padded
    cdef NearRows* near = &kernel.near
    kernel.problem, kernel.is_single, kernel.work = problem, True, 0.0
    kernel.rows = <SparseRow*>take(arena, problem.n * (1 + sizeof(SparseRow) // sizeof(double)))
    kernel.values = take(arena, entries + OVERRUN)
    kernel.columns = <int*>take(arena, entries // (2 * BLOCK) + 1)
    near.others, near.padded, near.dimension = problem.targets, padded, problem.dimension
    near.v, near.exponents = take(arena, padded), take(arena, padded + OVERRUN)
    near.rounded = <float*>take(arena, padded * problem.dimension // 2)
    near.levels, near.scratch = <float*>take(arena, padded // 2), <float*>take(arena, padded // 2)
    memset(near.exponents, 0, (padded + OVERRUN) * sizeof(double))
    for j in range(padded * problem.dimension):
        near.rounded[j] = <float>problem.targets[j]
    for j in range(problem.k, padded):
        near.v[j] = near.levels[j] = -INFINITY


cdef void set_potentials(CloudKernel* kernel, const double* v, double eta,
                         double* anchor) noexcept nogil:
    cdef const PackedProblem* problem = kernel.problem
    cdef NearRows* near = &kernel.near
    cdef double* levels = near.exponents
    cdef double[NEAR_AXES] point
    cdef Py_ssize_t j
    cdef double margin = MARGIN
    kernel.room = SINGLE_ROOM if kernel.is_single else EXACT_ROOM
    if kernel.is_single:
        margin = STAGE_MARGIN if eta > problem.eta else SINGLE_MARGIN
    # The lightest column counts in place of 1 / k, so that it keeps its entries too.
    kernel.depth = margin + kernel.room - log(active().lowest(problem.b, problem.k))
    memset(point, 0, sizeof(point))
    active().point_costs(SQEUCLIDEAN, point, problem.targets, problem.dimension, problem.padded,
                         levels)
    near.inverse_eta = 1 / eta
    for j in range(problem.padded):
        anchor[j] = active().single.in_octaves(v[j]) if kernel.is_single else v[j]
    for j in range(problem.k):
        near.v[j], levels[j] = anchor[j], anchor[j] - levels[j] * near.inverse_eta
    near.shift = active().peak(levels, problem.k)
    for j in range(problem.k):
        near.levels[j] = <float>max(levels[j] - near.shift, -1e30)


cdef void build(CloudKernel* kernel, const double* v, double eta, double* anchor,
                double* tops) noexcept nogil:
    """Absorbs potentials that are v or near it, and writes them to `anchor`."""
    cdef const PackedProblem* problem = kernel.problem
    cdef Py_ssize_t i, blocks = 0, size = active().single.rows[kernel.is_single].block_size
    cdef double[NEAR_AXES] point
    cdef SparseRow* row
    set_potentials(kernel, v, eta, anchor)
    for i in range(problem.n):
        row = &kernel.rows[i]
        row.values, row.columns = kernel.values + blocks * size, kernel.columns + blocks
        point_of(problem.sources, i, problem.dimension, point)
        active().single.near_row(&kernel.near, point, kernel.depth, kernel.is_single, row)
        tops[i] = row.top
        blocks += row.blocks
    for i in range(problem.n, problem.height):
        tops[i] = -1e300
    kernel.entries = blocks * BLOCK
    kernel.work += problem.n * problem.k + BUILD_WORK * kernel.entries


cdef bint is_current(const CloudKernel* kernel, const double* scalings) noexcept nogil:
    cdef Py_ssize_t k = kernel.problem.k
    return active().peak(scalings, k) <= exp(kernel.room) * active().lowest(scalings, k)


cdef void sweep_rows(CloudKernel* kernel, const double* scalings, const double* masses,
                     double tilt, double* sums, double* columns) noexcept nogil:
    """Does what `scaled_sweep` and `tilted_sweep` do for a dense kernel. `columns` may be NULL."""
    cdef const PackedProblem* problem = kernel.problem
    cdef const RowOps* ops = &active().single.rows[kernel.is_single]
    cdef double[FULL_ROWS] factors
    cdef Py_ssize_t i, first = 0, stop
    # Short rows are taken a few at a time, so that their divisions overlap.
    cdef Py_ssize_t group = FULL_ROWS if kernel.entries < SHORT_ROW * problem.n else 1
    kernel.work += kernel.entries + ROW_WORK * problem.n
    for i in range(problem.n, problem.height):
        sums[i] = 1e-300
    if columns == NULL:
        for i in range(problem.n):
            sums[i] = max(ops.dot(&kernel.rows[i], scalings), 1e-300)
        return
    memset(columns, 0, problem.padded * sizeof(double))
    while first < problem.n:
        stop = min(first + group, problem.n)
        for i in range(first, stop):
            sums[i] = max(ops.dot(&kernel.rows[i], scalings), 1e-300)
            factors[i - first] = masses[i] * pow(sums[i], tilt - 1) if tilt else masses[i] / sums[i]
        for i in range(first, stop):
            if factors[i - first] > LIGHTEST_ROW:
                ops.add(&kernel.rows[i], factors[i - first], columns)
        first = stop
    active().multiply(columns, scalings, columns, problem.padded)


cdef double least_trusted(const CloudKernel* kernel, const double* masses,
                          const double* sums) noexcept nogil:
    """A column whose sum is below this times its scaling may have lost too many of its entries."""
    cdef double* weights = kernel.problem.line
    active().divide(masses, sums, 1.0, weights, kernel.problem.n)
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(kernel.problem.n):
        total += weights[i]
    return total * exp((SINGLE_TRUST if kernel.is_single else EXACT_TRUST) - kernel.depth)


cdef double check_rows(CloudKernel* kernel, const SinkhornState* state, double* anchor,
                       double* tops, double* sums, Gradients gradients,
                       bint with_cost) noexcept nogil:
    """Sweeps in float64 without storing a row, and returns <C, X>, or inf if it is not wanted.

    The state must have been swept at its v, since that scales the masses if they are not fixed.
    The stored kernel is lost.
    """
    cdef const PackedProblem* problem = kernel.problem
    cdef int axis, dimension = problem.dimension
    cdef double* opposite = NULL if gradients.in_y == NULL else problem.line
    cdef SparseRow row = SparseRow(kernel.values, kernel.columns, 0, 0.0, 0.0)
    cdef double[NEAR_AXES + 1] moments
    cdef double[NEAR_AXES] point
    cdef double cost = 0.0, mass, tilt = tilt_of(state.softness.rows)
    cdef Py_ssize_t i
    kernel.is_single, with_cost = False, with_cost or gradients.in_x != NULL
    set_potentials(kernel, state.v, problem.eta, anchor)
    memset(state.q, 0, problem.padded * sizeof(double))
    memset(problem.line, 0, problem.padded * dimension * sizeof(double))
    for i in range(problem.n):
        point_of(problem.sources, i, dimension, point)
        active().single.near_row(&kernel.near, point, kernel.depth, False, &row)
        tops[i], sums[i], mass = row.top, max(row.sum, 1e-300), problem.a[i]
        if tilt:
            mass *= exp(tilt * (row.top + log(sums[i]) - state.mean_log))
        mass = mass / sums[i] if mass > LIGHTEST_ROW else 0.0
        active().row_add(&row, mass, state.q)
        if not with_cost:
            continue
        active().single.near_moments(&kernel.near, point, &row, mass, moments, opposite)
        cost += moments[0]
        for axis in range(0 if gradients.in_x == NULL else dimension):
            gradients.in_x[problem.row_places[i] * dimension + axis] = 2 * moments[1 + axis]
    for i in range(0 if opposite == NULL else problem.k):
        point_of(opposite, i, dimension, point)
        for axis in range(dimension):
            gradients.in_y[problem.column_places[i] * dimension + axis] = 2 * point[axis]
    kernel.work += 2 * BUILD_WORK * kernel.entries
    return cost if with_cost else INFINITY


cdef void add_translation(const PackedProblem* problem, double eta, double* v) noexcept nogil:
    """Adds the potentials that move the sources' mean onto the targets', which is at 0."""
    cdef double[NEAR_AXES] mean, point
    cdef Py_ssize_t i
    cdef int axis, dimension = problem.dimension
    memset(mean, 0, sizeof(mean))
    for i in range(problem.n):
        point_of(problem.sources, i, dimension, point)
        for axis in range(dimension):
            mean[axis] += problem.a[i] * point[axis]
    for i in range(problem.k):
        point_of(problem.targets, i, dimension, point)
        for axis in range(dimension):
            v[i] -= 2 * mean[axis] * point[axis] / eta
