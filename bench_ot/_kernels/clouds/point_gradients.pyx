"""The derivative of a plan's cost in the points that it joins."""

from libc.math cimport INFINITY, atan2, copysign, fabs, sqrt

from bench_ot._kernels.core.metric cimport Metric, MetricCode, apply_exponent
from bench_ot._kernels.core.simd cimport ARC, CHEBYSHEV, CITYBLOCK, EUCLIDEAN, SQEUCLIDEAN

cdef enum:
    RUN = 256  # entries whose powers are taken together


cdef inline double step_of(const Metric* metric, const double* x, const double* y,
                           Py_ssize_t d) noexcept nogil:
    """Returns x - y along an axis, the short way round."""
    cdef double step = x[d] - y[d]
    if metric.periods != NULL and fabs(step) > 0.5 * metric.periods[d]:
        return step - copysign(metric.periods[d], step)
    return step


cdef inline double size_of(const Metric* metric, const double* x, const double* y,
                           Py_ssize_t dimension) noexcept nogil:
    """Returns the cost before its exponent."""
    cdef double size = 0.0, far = 0.0, step
    cdef Py_ssize_t d
    for d in range(dimension):
        step = fabs(step_of(metric, x, y, d))
        if metric.norm == CHEBYSHEV:
            size = max(size, step)
        else:
            size += step if metric.norm == CITYBLOCK else step * step
    if metric.norm == ARC:
        for d in range(3):
            far += (x[d] + y[d]) * (x[d] + y[d])
        return 2 * atan2(sqrt(size), sqrt(far))
    return sqrt(size) if metric.norm == EUCLIDEAN else size


cdef inline void add_arc(const double* x, const double* y, double factor, double* on_x,
                         double* on_y) noexcept nogil:
    """Each gradient is the tangent unit vector away from the other point."""
    cdef double near = 0.0, far = 0.0, step, middle
    cdef Py_ssize_t d
    for d in range(3):
        near += (x[d] - y[d]) * (x[d] - y[d])
        far += (x[d] + y[d]) * (x[d] + y[d])
    if near * far < 1e-29:  # the same point or its antipode, up to rounding
        return
    factor /= 2 * sqrt(near * far)
    for d in range(3):
        step, middle = far * (x[d] - y[d]), near * (x[d] + y[d])
        on_x[d] += factor * (step - middle)
        on_y[d] -= factor * (step + middle)


cdef inline void add_steps(const Metric* metric, const double* x, const double* y,
                           Py_ssize_t dimension, double factor, double size, double* on_x,
                           double* on_y) noexcept nogil:
    cdef Py_ssize_t d, ties = 0
    cdef double step, least = size if metric.norm == CHEBYSHEV else 0.0
    if metric.norm == SQEUCLIDEAN:
        factor *= 2
    elif metric.norm == EUCLIDEAN:
        factor = factor / size if size else 0.0
    elif metric.norm == CHEBYSHEV:
        for d in range(dimension):
            ties += fabs(step_of(metric, x, y, d)) == size
        factor /= ties
    for d in range(dimension):
        step = step_of(metric, x, y, d)
        if metric.periods != NULL and 2 * fabs(step) == metric.periods[d]:
            continue  # both ways round are as short
        if metric.norm == CITYBLOCK or metric.norm == CHEBYSHEV:
            step = (step > 0) - (step < 0) if fabs(step) >= least else 0
        on_x[d] += factor * step
        on_y[d] -= factor * step


def add_gradients(MetricCode code, const double[:, ::1] x, const double[:, ::1] y,
                  const Py_ssize_t[::1] rows, const Py_ssize_t[::1] columns,
                  const double[::1] masses, double[:, ::1] on_x, double[:, ::1] on_y):
    """Adds the gradients to `on_x` and `on_y`. At a kink it takes the mean of the subgradients."""
    cdef const Metric* metric = &code.metric
    cdef Py_ssize_t first = 0, count, entry, i, j, dimension = x.shape[1]
    cdef double[RUN] sizes, costs
    cdef double factor
    cdef bint is_raised = metric.exponent != 1.0
    cdef bint needs_size = is_raised or metric.norm in (EUCLIDEAN, CHEBYSHEV)
    for entry in range(RUN):
        sizes[entry] = costs[entry] = INFINITY
    with nogil:
        while first < masses.shape[0]:
            count = min(<Py_ssize_t>RUN, masses.shape[0] - first)
            for entry in range(count if needs_size else 0):
                i, j = rows[first + entry], columns[first + entry]
                sizes[entry] = costs[entry] = size_of(metric, &x[i, 0], &y[j, 0], dimension)
            apply_exponent(metric, costs, RUN)
            for entry in range(count):
                i, j, factor = rows[first + entry], columns[first + entry], masses[first + entry]
                if is_raised:
                    factor *= metric.exponent * costs[entry] / sizes[entry] if costs[entry] else 0.0
                if metric.norm == ARC:
                    add_arc(&x[i, 0], &y[j, 0], factor, &on_x[i, 0], &on_y[j, 0])
                else:
                    add_steps(metric, &x[i, 0], &y[j, 0], dimension, factor, sizes[entry],
                              &on_x[i, 0], &on_y[j, 0])
            first += count
