from libc.math cimport fabs

from bench_ot._kernels.exact.staircase cimport Measure, Plan

cdef enum:
    WORK = 5  # how many values `couple` needs for each point of both sides


cdef inline double length(double x, double y, double period) noexcept nogil:
    """The shorter way between points within one period, which is inf on a line."""
    return min(fabs(x - y), period - fabs(x - y))


cdef int couple(const Measure* x, const Measure* y, double power, double period, Plan* plan,
                double* g, double* work, void* check_stop) except -1 nogil
