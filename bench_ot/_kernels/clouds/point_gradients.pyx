"""The derivative of a plan's cost in the points that it joins."""

from libc.math cimport fabs, sqrt

from bench_ot._kernels.core.simd cimport CHEBYSHEV, CITYBLOCK, EUCLIDEAN


def add_gradients(int kind, const double[:, ::1] x, const double[:, ::1] y,
                  const Py_ssize_t[::1] rows, const Py_ssize_t[::1] columns,
                  const double[::1] masses, double[:, ::1] on_x, double[:, ::1] on_y):
    """Adds the gradients to `on_x` and `on_y`. At a kink it takes the mean of the subgradients."""
    cdef Py_ssize_t entry, d, i, j, ties, dimension = x.shape[1]
    cdef double step, size, factor
    with nogil:
        for entry in range(masses.shape[0]):
            i, j, factor, size, ties = rows[entry], columns[entry], 2 * masses[entry], 0.0, 0
            if kind == EUCLIDEAN:
                for d in range(dimension):
                    size += (x[i, d] - y[j, d]) * (x[i, d] - y[j, d])
                factor = masses[entry] / sqrt(size) if size else 0.0
            elif kind == CHEBYSHEV:
                for d in range(dimension):
                    step = fabs(x[i, d] - y[j, d])
                    ties, size = 1 if step > size else ties + (step == size), max(size, step)
                factor = masses[entry] / ties
            elif kind == CITYBLOCK:
                factor = masses[entry]
            for d in range(dimension):
                step = x[i, d] - y[j, d]
                if kind == CITYBLOCK or kind == CHEBYSHEV:
                    step = (step > 0) - (step < 0) if fabs(step) >= size else 0
                on_x[i, d] += factor * step
                on_y[j, d] -= factor * step
