from bench_ot._kernels.small.ascent cimport Ascent
from bench_ot._kernels.small.packed cimport Arena, Job, PackedProblem, Verdict
from bench_ot._kernels.core.simd cimport BLOCK
from bench_ot._kernels.small.verdict cimport Demand

cdef enum:
    MOST_AXES = 4

cdef struct Factor:
    Py_ssize_t rows, columns
    const double* kernel
    const double* transposed
    const double* priced  # the kernel times the cost

cdef struct Lane:
    Py_ssize_t index  # of its job; negative while it has none
    const Job* job
    Arena arena
    PackedProblem posed
    Ascent ascent
    double* tops
    double* rows
    double* scalings
    double passes, mean_log
    bint is_doubtful

cdef struct Convoy:
    Lane[BLOCK] lanes
    Arena arena
    double* given
    double* made
    double* spare
    double* shares
    double* parked_given
    double* parked_shares
    Verdict* verdicts[BLOCK]
    int parked


cdef class SharedKernel:
    cdef Factor[MOST_AXES] factors
    cdef int axes
    cdef Py_ssize_t n, k
    cdef double lowest, scale
    cdef object arrays

    cdef bint open(self, Convoy* convoy) noexcept nogil
    cdef void close(self, Convoy* convoy) noexcept nogil
    cdef bint board(self, Lane* lane, const Job* job) noexcept nogil
    cdef void apply(self, Convoy* convoy, const double* x, bint back, int priced) noexcept nogil
    cdef void sweep(self, Convoy* convoy) noexcept nogil
    cdef bint advance(self, Lane* lane, const Demand* demand, double passes,
                      Verdict* verdict) noexcept nogil
    cdef void park(self, Convoy* convoy, int lane, const Demand* demand,
                   Verdict* verdict) noexcept nogil
    cdef void price(self, Convoy* convoy, const Demand* demand) noexcept nogil
