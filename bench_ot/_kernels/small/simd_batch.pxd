from bench_ot._kernels.core.simd cimport BLOCK
from bench_ot._kernels.small.checks cimport Tolerances
from bench_ot._kernels.small.packed cimport Arena, Job, PackedProblem, Report
from bench_ot._kernels.small.sinkhorn cimport SinkhornState

cdef enum:
    MOST_AXES = 4

cdef struct Factor:
    Py_ssize_t rows, columns
    const double* kernel
    const double* transposed
    const double* weighted  # the kernel times the cost

cdef struct Slot:
    Py_ssize_t index  # of its job; negative while it has none
    const Job* job
    Arena arena
    PackedProblem problem
    SinkhornState state
    double* tops
    double* rows
    double* scalings
    double passes, mean_log
    bint may_underflow

cdef struct SimdBatch:
    # Each array interleaves the BLOCK slots' vectors.
    Slot[BLOCK] slots
    Arena arena
    double* scalings
    double* product
    double* spare
    double* shares
    # The solved problems whose transport costs are still to be computed.
    double* deferred_scalings
    double* deferred_shares
    Report* reports[BLOCK]
    int deferred


cdef class SharedKernel:
    cdef Factor[MOST_AXES] factors
    cdef int axes
    cdef Py_ssize_t n, k
    cdef double lowest, scale
    cdef object arrays

    cdef bint open(self, SimdBatch* batch) noexcept nogil
    cdef void close(self, SimdBatch* batch) noexcept nogil
    cdef bint load(self, Slot* slot, const Job* job) noexcept nogil
    cdef void apply(self, SimdBatch* batch, const double* x, bint transpose,
                    int weighted) noexcept nogil
    cdef void sweep(self, SimdBatch* batch) noexcept nogil
    cdef bint advance(self, Slot* slot, const Tolerances* tolerances, double passes,
                      Report* report) noexcept nogil
    cdef void defer_cost(self, SimdBatch* batch, int member, const Tolerances* tolerances,
                         Report* report) noexcept nogil
    cdef void add_costs(self, SimdBatch* batch, const Tolerances* tolerances) noexcept nogil
