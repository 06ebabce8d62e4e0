cdef struct Metric:
    int norm  # ARC is the angle between unit vectors
    double exponent  # the norm's value is raised to it
    const double* periods  # one for each axis, or NULL


cdef class MetricCode:
    cdef Metric metric
    cdef const double[::1] periods


cdef bint is_product(const Metric* metric) noexcept nogil
cdef void apply_exponent(const Metric* metric, double* costs, Py_ssize_t padded) noexcept nogil
cdef void fill_costs(const Metric* metric, const double* points, Py_ssize_t count,
                     const double* others, Py_ssize_t dimension, Py_ssize_t padded, double* out,
                     Py_ssize_t stride) noexcept nogil
