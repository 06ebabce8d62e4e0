from bench_ot._kernels.core.simd cimport Links
from bench_ot._kernels.small.checks cimport Tolerances
from bench_ot._kernels.small.cloud_kernel cimport CloudKernel, Gradients
from bench_ot._kernels.small.cloud_newton cimport TiledSystem
from bench_ot._kernels.small.packed cimport Arena, Ending, PackedProblem, Report
from bench_ot._kernels.small.sinkhorn cimport SinkhornState

cdef struct SolverState:
    SinkhornState state
    Links links  # Newton's system
    # A medium problem has these in place of `kernel` and the links' factor.
    CloudKernel sparse
    TiledSystem system
    Gradients gradients
    double eta, accepted_eta  # of this stage, and of the last accepted iterate
    double* kernel  # exp(absorbed - cost / eta - tops)
    double* absorbed
    double* tops
    double* unit_masses  # if it is unbalanced: the rows' masses, were all their kernel sums 1
    double* scalings
    double* rows
    double* direction
    double* previous  # the last stage's potentials
    double passes, damping
    int steps, newton_after, stages
    bint is_stale, is_newton, is_warm, has_accepted


cdef void init_solver(SolverState* solver, const PackedProblem* problem, const double* start,
                      Arena* arena) noexcept nogil
cdef bint is_stuck(const SolverState* solver) noexcept nogil
cdef Ending iterate(SolverState* solver, double residual, double passes) noexcept nogil
cdef bint widen_at_floor(SolverState* solver) noexcept nogil
cdef double potential_error(SolverState* solver) noexcept nogil
cdef void solve_entropic(SolverState* solver, const Tolerances* tolerances, double passes,
                         Report* report) noexcept nogil
