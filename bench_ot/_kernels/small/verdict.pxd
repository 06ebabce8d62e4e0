from bench_ot._kernels.small.ascent cimport Ascent
from bench_ot._kernels.small.packed cimport Verdict

cdef struct Demand:
    # The residual to reach, and then the members of an `Accuracy`.
    double tol, share, misfit, step
    bint cost, objective, potentials, is_linked

cdef struct Pricing:
    double cost  # of the plan, or a guess
    double span  # of the allowed pairs' costs
    bint forbids


cdef double excess(Ascent* ascent, const Demand* demand, Pricing pricing,
                   Verdict* verdict) noexcept nogil
cdef void judge(Ascent* ascent, double tol, Verdict* verdict) noexcept nogil
