from bench_ot._kernels.core.simd cimport GridAxis

cdef double LINEAR_DEPTH, TRUSTED_DEPTH


cdef class Axis:
    cdef GridAxis axis
    cdef double[::1] kernel


cdef struct Pass:
    # Reads (inputs, size, rest) and writes (inputs, rest, size): the next axis comes first.
    const GridAxis* axis
    const double* source
    double* output
    Py_ssize_t rest, lines, start, stop  # the last two: which part of each line to fill
    bint linear, flush


cdef void convolve_strip(const Pass* work, Py_ssize_t first, double* scratch) noexcept nogil
