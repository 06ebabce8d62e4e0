from bench_ot._kernels.core.simd cimport BLOCK

cdef enum:
    # A problem is small if its costs and its kernel stay in the second cache, or nearly.
    MOST_ENTRIES = 131072
    MOST_COLUMNS = 1024

cdef struct Source:
    int metric  # or what `Rows` has in its place
    const double* values  # the costs, or the rows' points
    const double* targets
    Py_ssize_t stride  # between rows of costs, or between points
    const Py_ssize_t* pointers
    const int* columns

cdef struct Side:
    Py_ssize_t count
    const double* masses  # they add up to 1, and some may be 0
    const Py_ssize_t* points  # the source's, in rising order; NULL for the first `count`

cdef struct Softness:
    double rows, columns  # eta / rho; both 0 for balanced transport

cdef struct Job:
    const Source* source
    Side rows, columns
    double eta
    Softness softness
    const double* start  # column potentials less eta ln b, or NULL
    double baseline  # that its reader will take off the objective

cdef struct Arena:
    char* memory
    double* free
    Py_ssize_t size

cdef struct PackedProblem:
    # A job on the points that have mass. `row_places` and `column_places` say which those are.
    Py_ssize_t n, k, height, padded
    double eta, scale  # the costs are right to a few ulp of `scale`, or are as they were given
    double baseline
    Softness softness
    double* cost
    double* a
    double* b
    Py_ssize_t* row_places
    Py_ssize_t* column_places

cdef struct Verdict:
    double is_met, passes, seconds, residual, objective, transport_cost
    double objective_error, cost_error, potential_error  # at most; inf where it is not known
    double misfit, step  # the largest of any column, beyond rounding


cdef class Entries:
    cdef Source source
    cdef object arrays
    cdef readonly Py_ssize_t n, k


cdef inline Py_ssize_t whole_blocks(Py_ssize_t length) noexcept nogil:
    return (length + BLOCK - 1) // BLOCK * BLOCK


cdef inline double* take(Arena* arena, Py_ssize_t count) noexcept nogil:
    cdef double* taken = arena.free
    arena.free += whole_blocks(count)
    return taken


cdef inline bint is_soft(const PackedProblem* posed) noexcept nogil:
    return posed.softness.rows > 0 or posed.softness.columns > 0


cdef inline double tilt_of(double softness) noexcept nogil:
    return softness / (1 + softness)


cdef inline Py_ssize_t point_at(const Side* side, Py_ssize_t place) noexcept nogil:
    return place if side.points == NULL else side.points[place]


cdef bint reserve(Arena* arena, Py_ssize_t count) noexcept nogil
cdef void release(Arena* arena) noexcept nogil
cdef bint pose_masses(const Job* job, Arena* arena, PackedProblem* posed) noexcept nogil
cdef bint pose(const Job* job, Arena* arena, PackedProblem* posed) noexcept nogil
