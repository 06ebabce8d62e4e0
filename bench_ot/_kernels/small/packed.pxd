from libc.stdint cimport int64_t

from bench_ot._kernels.core.metric cimport Metric
from bench_ot._kernels.core.simd cimport BLOCK

cdef enum:
    # A problem is small if its costs and its kernel stay in the L2 cache, or nearly.
    MOST_ENTRIES = 131072
    MOST_COLUMNS = 1024
    # Clouds in few dimensions are medium up to this size. Their costs are not stored.
    MEDIUM_ENTRIES = 2097152
    MEDIUM_POINTS = 4096
    # Between equal numbers of equal masses, an exact problem is quick enough up to this size.
    MOST_ASSIGNED = 1024

cdef extern from *:
    const double ROUNDING "0x1p-53"
    # For the proofs of exact jobs, as in the general method and in the referee.
    const double FEASIBLE "2.5e-14"
    const double OWN_ROUNDING "1e-9"
    const double SAFETY "4.0"

cdef struct Thresholds:
    # `_solvers/auto` sets them, and gives the reason for each.
    double first_eta, eta_factor, stage_tol, warm_enough, second_chance
    double newton_below, first_damping, longest_step, weak_link
    int anderson_depth, newton_after, backtracks, patience, symmetric_patience

cdef struct CostSource:
    int metric  # the norm of `between`, MATRICES or SPARSE
    const double* values  # the costs, or the rows' points
    const double* targets
    Py_ssize_t stride  # between rows of costs, or between points
    const Py_ssize_t* pointers
    const int* columns
    const Metric* between  # the cost between points
    bint is_cloud  # a grid has faster methods than those of a medium problem
    Py_ssize_t padded_width  # of a matrix whose rows go on with +inf to a whole block; else 0

cdef struct Side:
    Py_ssize_t count
    const double* masses  # they add up to 1, and some may be 0
    const Py_ssize_t* points  # the source's, in rising order; NULL for the first `count`

cdef struct Softness:
    double rows, columns  # eta / rho; both 0 for balanced transport

cdef struct Sorted:
    const double* places  # of a side's points, in ascending order
    const Py_ssize_t* order  # the permutation that sorts them, or NULL

cdef struct Curve:
    Sorted x, y
    double unit, power, period  # a line's period is inf

cdef struct Job:
    const CostSource* source  # NULL if it is solved on its `curve`
    Side rows, columns
    double eta
    Softness softness
    const double* start  # column potentials less eta ln b, or NULL
    double baseline  # what the caller will subtract from the objective
    const Thresholds* policy  # NULL at eta = 0
    Curve curve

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
    const Thresholds* policy
    double* cost  # NULL if it is medium
    bint is_assignment
    bint suits_simplex  # it is small, and `cost` has rows of +inf up to its height
    # A medium problem has its points instead: about a centre, in k-d tree order, and laid out as
    # (block, coordinate, point in the block). `line` has room for either side's coordinates.
    double* sources
    double* targets
    double* line
    int dimension
    double* a
    double* b
    Py_ssize_t* row_places
    Py_ssize_t* column_places

cpdef enum Ending:
    UNTRIED = 0  # the batch was stopped before this job's turn
    SOLVED = 1
    DECLINED = 2  # the problem is not small, or has a mass that is too light
    OUT_OF_PASSES = 3
    STUCK = 4  # the method made no more progress, or broke down
    UNVERIFIED = 5  # it converged, but rounding could hide a miss

cdef struct Report:
    # A row of an array of doubles. `_solvers/core/small.py` describes the fields.
    int64_t ending
    double passes, seconds, residual, floor, objective, transport_cost
    double objective_error, cost_error, potential_error, marginal_error, step


cdef class Entries:
    cdef CostSource source
    cdef object arrays
    cdef readonly Py_ssize_t n, k


cdef inline Py_ssize_t padded_length(Py_ssize_t length) noexcept nogil:
    return (length + BLOCK - 1) // BLOCK * BLOCK


cdef inline double* take(Arena* arena, Py_ssize_t count) noexcept nogil:
    cdef double* taken = arena.free
    arena.free += padded_length(count)
    return taken


cdef inline bint is_unbalanced(const PackedProblem* problem) noexcept nogil:
    return problem.softness.rows > 0 or problem.softness.columns > 0


cdef inline bint is_medium(const PackedProblem* problem) noexcept nogil:
    return problem.cost == NULL


cdef inline void point_of(const double* blocks, Py_ssize_t i, int dimension,
                          double* point) noexcept nogil:
    cdef int axis
    for axis in range(dimension):
        point[axis] = blocks[(i - i % BLOCK) * dimension + axis * BLOCK + i % BLOCK]


cdef inline double tilt_of(double softness) noexcept nogil:
    """eta / (eta + rho): a point's mass is proportional to this power of its kernel sum."""
    return softness / (1 + softness)


cdef inline Py_ssize_t point_at(const Side* side, Py_ssize_t place) noexcept nogil:
    return place if side.points == NULL else side.points[place]


cdef bint reserve(Arena* arena, Py_ssize_t count) noexcept nogil
cdef void release(Arena* arena) noexcept nogil
cdef bint pack_masses(const Job* job, Arena* arena, PackedProblem* problem) noexcept nogil
cdef const double* row_costs(const PackedProblem* problem, Py_ssize_t i) noexcept nogil
cdef double* column_costs(const PackedProblem* problem, Py_ssize_t j, double* out) noexcept nogil
cdef bint pack_clouds(const Job* job, double room, bint if_quicker, Arena* arena,
                      PackedProblem* problem) noexcept nogil
cdef bint pack_problem(const Job* job, double room, Arena* arena,
                       PackedProblem* problem) noexcept nogil
