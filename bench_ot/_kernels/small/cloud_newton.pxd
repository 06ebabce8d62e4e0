from bench_ot._kernels.core.single cimport PlanTiles
from bench_ot._kernels.small.cloud_kernel cimport CloudKernel
from bench_ot._kernels.small.packed cimport Arena, PackedProblem
from bench_ot._kernels.small.sinkhorn cimport SinkhornState

cdef struct TiledSystem:
    PlanTiles tiles
    double* vectors
    double dense_threshold, last_residual


cdef void init_system(TiledSystem* system, const PackedProblem* problem,
                      Arena* arena) noexcept nogil
cdef double solve_tiled(TiledSystem* system, CloudKernel* kernel, const SinkhornState* state,
                        const double* scalings, const double* sums, const double* ground,
                        double* x, double most) noexcept nogil
