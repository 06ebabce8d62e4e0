from bench_ot._kernels.small.packed cimport Arena, PackedProblem, Softness
from bench_ot._kernels.core.simd cimport BLOCK, active

cdef enum:
    FADED = 70  # a plain step this long means that a column has next to none of its mass
    FAR = 10000
    MEMORY = BLOCK

cdef struct Ascent:
    # Its user sweeps at v, and leaves the column sums in q and the rows' log-sums in `logs`.
    const PackedProblem* posed
    Softness softness  # at the eta of the sweeps
    double* v
    double* q
    double* logs
    double* step
    double* log_b
    double* masses  # of the rows
    double* target  # what the plain step would make of q, at mass 1
    double* spare
    double residual, dual, gain
    double negentropy  # of the rows' masses, which `dual` leaves out
    double level, mean_log  # the means of v and of `logs`; soft ones where masses are not exact
    # The last point that was accepted, and the dual that its plain step is sure to reach.
    double* base
    double* base_step
    double base_residual, promised, base_shift
    int setbacks, waited
    double mark  # the residual when it last halved
    bint is_plain, is_symmetric
    # Anderson's history: differences of v + step and of root * step, and then the latest of each.
    double* root
    double* images
    double* errors
    double[BLOCK * BLOCK] gram
    int seen


cdef inline bint has_faded(const Ascent* ascent) noexcept nogil:
    return active().peak(ascent.step, ascent.posed.k) >= FADED


cdef inline bint has_strayed(const Ascent* ascent) noexcept nogil:
    """Mixing may add any constant to v, which uses up digits."""
    return not ascent.is_symmetric and not -FAR < ascent.level < FAR


cdef void begin(Ascent* ascent, const PackedProblem* posed, Arena* arena) noexcept nogil
cdef void restart(Ascent* ascent) noexcept nogil
cdef double weigh_rows(Ascent* ascent, const double* tops, const double* rows) noexcept nogil
cdef void compare(Ascent* ascent, double* found) noexcept nogil
cdef bint accepts(Ascent* ascent, double mean_log) noexcept nogil
cdef void go_on(Ascent* ascent) noexcept nogil
cdef void go_back(Ascent* ascent) noexcept nogil
cdef void step_plainly(Ascent* ascent) noexcept nogil
