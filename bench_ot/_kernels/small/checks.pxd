from bench_ot._kernels.small.packed cimport Report
from bench_ot._kernels.small.sinkhorn cimport SinkhornState

cdef extern from *:
    const double AIM "0.99"  # the share of `tol` to aim for; the rest is left for rounding

cdef struct Tolerances:
    # The residual to reach, and then the members of an `Accuracy`.
    double tol, share, marginal_error, step
    bint cost, objective, potentials, is_connected

cdef struct PlanCost:
    double cost  # <C, X>, or an estimate of it
    double span  # of the allowed pairs' costs
    bint forbids


cdef double excess(SinkhornState* state, const Tolerances* tolerances, PlanCost plan_cost,
                   Report* report) noexcept nogil
cdef void check_residual(SinkhornState* state, double tol, Report* report) noexcept nogil
