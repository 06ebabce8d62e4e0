from bench_ot._kernels.small.ascent cimport Ascent
from bench_ot._kernels.small.packed cimport Arena, PackedProblem, Verdict
from bench_ot._kernels.core.simd cimport Links
from bench_ot._kernels.small.verdict cimport Demand

cdef enum:
    # How `ascend` ends.
    REACHED = 0
    SPENT = 1
    STUCK = 2

cdef struct SolverState:
    Ascent ascent
    Links links
    double eta, base_eta  # of this stage, and of the last point that was accepted
    double* kernel  # exp(held - cost / eta - tops)
    double* held
    double* tops
    double* tilted  # the rows' masses if their sums in the kernel were all 1
    double* scalings
    double* rows
    double* direction
    double* solved  # the last stage's potentials
    double passes, damping, newton_price
    int steps, wait, stages
    bint is_stale, is_newton, is_warm, has_accepted


cdef void set_out(SolverState* climb, const PackedProblem* posed, const double* start,
                  Arena* arena) noexcept nogil
cdef bint is_stuck(const SolverState* climb) noexcept nogil
cdef int ascend(SolverState* climb, double residual, double passes) noexcept nogil
cdef double potential_error(SolverState* climb) noexcept nogil
cdef void finish(SolverState* climb, const Demand* demand, double passes,
                 Verdict* verdict) noexcept nogil
