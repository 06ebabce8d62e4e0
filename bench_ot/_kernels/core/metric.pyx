"""A cost between points as the kernels know it, and the choice of the loops that compute it."""

from bench_ot._kernels.core.simd cimport ARC, EUCLIDEAN, FULL_ROWS, SQEUCLIDEAN, active

cdef enum:
    GROUPED_FROM = 4  # dimensions


cdef class MetricCode:
    """One of `simd.METRICS`, of steps that are taken the short way round, to a power."""

    def __init__(self, int norm, double exponent=1.0, periods=None):
        self.metric = Metric(norm, exponent, NULL)
        if periods is not None:
            self.periods = periods
            self.metric.periods = &self.periods[0]

    @property
    def norm(self):
        return self.metric.norm


cdef bint is_product(const Metric* metric) noexcept nogil:
    """Whether `product_costs`, followed by `apply_exponent`, computes it."""
    return metric.norm in (SQEUCLIDEAN, EUCLIDEAN) and metric.periods == NULL


cdef void apply_exponent(const Metric* metric, double* costs, Py_ssize_t padded) noexcept nogil:
    if metric.exponent != 1.0:
        active().raise_costs(costs, padded, metric.exponent)


cdef void fill_costs(const Metric* metric, const double* points, Py_ssize_t count,
                     const double* others, Py_ssize_t dimension, Py_ssize_t padded, double* out,
                     Py_ssize_t stride) noexcept nogil:
    """Computes the costs from consecutive points to packed `others`, in rows `stride` apart."""
    cdef Py_ssize_t i = 0
    while i < count:
        if metric.norm == ARC:
            active().arc_costs(points + i * dimension, others, padded, out + i * stride)
        elif metric.periods != NULL:
            active().periodic_costs(metric.norm, metric.periods, points + i * dimension, others,
                                    dimension, padded, out + i * stride)
        elif dimension >= GROUPED_FROM and i + FULL_ROWS <= count:
            active().group_costs(metric.norm, points + i * dimension, others, dimension, padded,
                                 out + i * stride, stride)
            i += FULL_ROWS - 1
        else:
            active().point_costs(metric.norm, points + i * dimension, others, dimension, padded,
                                 out + i * stride)
        i += 1
    for i in range(count):
        apply_exponent(metric, out + i * stride, padded)
