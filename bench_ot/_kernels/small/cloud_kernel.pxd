from bench_ot._kernels.core.simd cimport SparseRow
from bench_ot._kernels.core.single cimport NearRows
from bench_ot._kernels.small.packed cimport Arena, PackedProblem
from bench_ot._kernels.small.sinkhorn cimport SinkhornState

cdef struct Gradients:
    # Of <C, X>, at the job's own places of the points. Each is NULL if it is not wanted.
    double* in_x
    double* in_y

cdef struct CloudKernel:
    const PackedProblem* problem
    NearRows near
    SparseRow* rows
    double* values
    int* columns
    double depth, room  # `room` is how far apart the potentials may drift before a rebuild
    double entries, work  # those that are stored, and those that have been visited so far
    bint is_single


cdef void init_kernel(CloudKernel* kernel, const PackedProblem* problem,
                      Arena* arena) noexcept nogil
cdef void build(CloudKernel* kernel, const double* v, double eta, double* anchor,
                double* tops) noexcept nogil
cdef bint is_current(const CloudKernel* kernel, const double* scalings) noexcept nogil
cdef void sweep_rows(CloudKernel* kernel, const double* scalings, const double* masses,
                     double tilt, double* sums, double* columns) noexcept nogil
cdef double least_trusted(const CloudKernel* kernel, const double* masses,
                          const double* sums) noexcept nogil
cdef double check_rows(CloudKernel* kernel, const SinkhornState* state, double* anchor,
                       double* tops, double* sums, Gradients gradients,
                       bint with_cost) noexcept nogil
cdef void add_translation(const PackedProblem* problem, double eta, double* v) noexcept nogil
