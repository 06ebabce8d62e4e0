"""Water-filling: the level at which sum caps * exp(min(level - brims, 0)) is 1, in linear time."""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, log

from bench_ot._kernels.core.simd cimport active

cdef double FULL = 1.0 - 1e-15


cdef inline double pivot_of(const double* x, Py_ssize_t n, unsigned long long* seed) noexcept nogil:
    """The median of three scattered values. Fixed places would be slow on smooth ones."""
    cdef double[3] picks
    cdef int t
    for t in range(3):
        seed[0] = seed[0] * 6364136223846793005ULL + 1442695040888963407ULL
        picks[t] = x[(seed[0] >> 33) % n]
    return max(min(picks[0], picks[1]), min(max(picks[0], picks[1]), picks[2]))


cdef double select_level(double[:, ::1] work, Py_ssize_t n) noexcept nogil:
    """Narrows down the first brim at which the sum reaches 1, as quickselect would.

    Rows 0 and 1 of `work` hold n brims and their caps, and the other three are scratch space.
    """
    cdef double* brims = &work[0, 0]
    cdef double* caps = &work[1, 0]
    cdef double* higher = &work[2, 0]
    cdef double* higher_caps = &work[3, 0]
    cdef double* shares = &work[4, 0]
    cdef long double full = 0.0, filled
    cdef double top = INFINITY, rest = 0.0  # what the points from `top` up hold at that level
    cdef double pivot = NAN, brim, cap, above, at
    cdef Py_ssize_t i, low, high
    cdef unsigned long long seed = 0
    while n:
        pivot, low, high, at = pivot_of(brims, n, &seed), 0, 0, 0.0
        for i in range(n):
            brim, cap = brims[i], caps[i]
            brims[low], caps[low], higher[high], higher_caps[high] = brim, cap, -brim, cap
            low += brim < pivot
            high += brim > pivot
            if brim == pivot:
                at += cap
        filled = full + at
        for i in range(low):
            filled += caps[i]
        active().exp_shifted(higher, -pivot, -700.0, 1.0, shares, high)
        above = active().dot(shares, higher_caps, high) + rest * exp(pivot - top)
        if filled + above < FULL:
            full, n = filled, high
            active().combine(-1.0, higher, 0.0, higher_caps, brims, n)
            caps, higher_caps = higher_caps, caps
        else:
            top, rest, n = pivot, above + at, low
    if top == INFINITY:  # every point is full
        return pivot
    return top + min(log(<double>(1.0 - full) / rest), 0.0)


def level(const double[:] caps, const double[:] brims):
    cdef double[:, ::1] work = np.empty((5, caps.shape[0]))
    cdef Py_ssize_t i, n = 0
    cdef double found
    with nogil:
        for i in range(caps.shape[0]):
            work[0, n], work[1, n] = min(max(brims[i], -1e300), 1e300), caps[i]
            n += caps[i] > 0.0
        found = select_level(work, n)
    return found


def fill(const double[:, ::1] caps, const double[:, ::1] log_caps, const double[:, ::1] row_lse):
    """The best row potentials u of each input, whose rows send exp(u + row_lse) in all 1.

    Returns u, and each input's dual value: level + <caps, u - level>.
    """
    cdef Py_ssize_t a, i, n, inputs = caps.shape[0], count = caps.shape[1]
    potentials, values = np.empty((inputs, count)), np.empty(inputs)
    cdef double[:, ::1] u = potentials, work = np.empty((5, count))
    cdef double[::1] duals = values
    cdef double top
    with nogil:
        for a in range(inputs):
            n = 0
            for i in range(count):
                u[a, i] = log_caps[a, i] - max(row_lse[a, i], -1e300)
                work[0, n], work[1, n] = u[a, i], caps[a, i]
                n += caps[a, i] > 0.0
            top = select_level(work, n)
            for i in range(count):
                u[a, i] = min(u[a, i], top)
                work[0, i] = max(u[a, i] - top, -1e300)
            duals[a] = top + active().dot(&caps[a, 0], &work[0, 0], count)
    return potentials, values
