from bench_ot._kernels.core.simd cimport BLOCK, active
from bench_ot._kernels.small.packed cimport Arena, PackedProblem, Softness

cdef enum:
    LOST_COLUMN = 70  # a Sinkhorn step this long means that a column has next to none of its mass
    LARGE_CONSTANT = 10000
    HISTORY = BLOCK  # room for Anderson's differences

cdef struct SinkhornState:
    # The caller sweeps at v, and leaves the column sums in q and the rows' log-sums in `logs`.
    const PackedProblem* problem
    Softness softness  # at the eta of the sweeps
    double* v
    double* q
    double* logs
    double* step  # the Sinkhorn step
    double* log_b
    double* masses  # the row marginal
    double* wanted  # the column marginal after the Sinkhorn step, with a total of 1
    double* spare
    double residual, dual, gain
    double negentropy  # of the rows' masses, which `dual` leaves out
    double level, mean_log  # the means of v and of `logs`; soft means if it is unbalanced
    # The last accepted iterate, and the dual value that its Sinkhorn step is guaranteed to reach.
    double* accepted
    double* accepted_step
    double accepted_residual, accepted_shift, guaranteed
    int rejections  # in a row
    int slow_steps  # since the residual last halved
    double mark  # the residual at that time
    bint is_sinkhorn_step, is_symmetric  # how v was reached
    # Anderson's history: differences of v + step and of root * step, and then the latest of each.
    double* root
    double* images
    double* errors
    double[BLOCK * BLOCK] gram
    int seen


cdef inline bint has_lost_column(const SinkhornState* state) noexcept nogil:
    return active().peak(state.step, state.problem.k) >= LOST_COLUMN


cdef inline bint has_large_constant(const SinkhornState* state) noexcept nogil:
    """Anderson mixing may add any constant to v, which uses up digits."""
    return not state.is_symmetric and not -LARGE_CONSTANT < state.level < LARGE_CONSTANT


cdef void init_state(SinkhornState* state, const PackedProblem* problem,
                     Arena* arena) noexcept nogil
cdef void restart(SinkhornState* state) noexcept nogil
cdef double update_rows(SinkhornState* state, const double* tops, const double* rows) noexcept nogil
cdef void update_columns(SinkhornState* state, double mean_log) noexcept nogil
cdef bint accepts(SinkhornState* state, double mean_log) noexcept nogil
cdef void anderson_step(SinkhornState* state) noexcept nogil
cdef void sinkhorn_step(SinkhornState* state) noexcept nogil
cdef void recover(SinkhornState* state) noexcept nogil
