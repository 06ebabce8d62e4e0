"""The vector algebra of a barycenter's adjoint. Each array has a row for each input."""

import numpy as np

from bench_ot._kernels.core.simd cimport active


def to_logs(const double[:, ::1] values, const double[:, ::1] logs):
    """Returns logs + ln(1 + values / scales), and the scales: twice each row's largest size."""
    cdef Py_ssize_t a, j, size = values.shape[1]
    cdef double factor
    found = np.empty((values.shape[0], size)), np.empty(values.shape[0])
    cdef double[:, ::1] out = found[0]
    cdef double[::1] scales = found[1]
    with nogil:
        for a in range(values.shape[0]):
            scales[a] = 1e-300 + 2 * max(active().peak(&values[a, 0], size),
                                         -active().lowest(&values[a, 0], size))
            factor = 1.0 / scales[a]
            for j in range(size):
                out[a, j] = 1.0 + factor * values[a, j]
            active().log_shifted(&out[a, 0], 1.0, 0.0, &out[a, 0], size)
            active().combine(1.0, &out[a, 0], 1.0, &logs[a, 0], &out[a, 0], size)
    return found


def from_logs(double[:, ::1] sums, const double[:, ::1] base, const double[:, ::1] gains,
              const double[::1] scales):
    """Sets `sums` to scales * gains * (exp(sums - base) - 1), and to 0 where the gain is."""
    cdef Py_ssize_t a, j, size = sums.shape[1]
    with nogil:
        for a in range(sums.shape[0]):
            for j in range(size):
                sums[a, j] = sums[a, j] - base[a, j] if gains[a, j] > 0.0 else 0.0
            active().exp_shifted(&sums[a, 0], 0.0, -700.0, scales[a], &sums[a, 0], size)
            active().multiply(&sums[a, 0], &gains[a, 0], &sums[a, 0], size)
            active().combine(1.0, &sums[a, 0], -scales[a], &gains[a, 0], &sums[a, 0], size)


def centre(const double[:, ::1] shares, double[:, ::1] x):
    """Subtracts each column's mean under its shares, and returns those means."""
    cdef Py_ssize_t a, size = x.shape[1]
    found = np.zeros((2, size))
    cdef double[:, ::1] work = found
    with nogil:
        for a in range(x.shape[0]):
            active().multiply(&shares[a, 0], &x[a, 0], &work[1, 0], size)
            active().combine(1.0, &work[0, 0], 1.0, &work[1, 0], &work[0, 0], size)
        for a in range(x.shape[0]):
            active().combine(1.0, &x[a, 0], -1.0, &work[0, 0], &x[a, 0], size)
    return found[0]


def blend(double keep, double[:, ::1] x, double factor, const double[:, ::1] y):
    """Sets x to keep * x + factor * y."""
    with nogil:
        active().combine(keep, &x[0, 0], factor, &y[0, 0], &x[0, 0], x.shape[0] * x.shape[1])
