from bench_ot._kernels.core.metric cimport MetricCode


cdef class CellPoints:
    cdef MetricCode code
    cdef const double[:, ::1] x, row_centres, column_centres
    cdef const Py_ssize_t[::1] rows
    cdef Py_ssize_t dimension
    cdef bint multiplies
    cdef double[:, ::1] y
    cdef double[::1] packed, x_norms, y_norms
    cdef float[::1] packed_floats

    cdef void gather(self, Py_ssize_t i, Py_ssize_t count, double* out) noexcept nogil
    cdef void pack_rows(self, Py_ssize_t cell, Py_ssize_t i, Py_ssize_t count, double factor,
                        float* out) noexcept nogil
    cdef void fill(self, const double* points, Py_ssize_t count, Py_ssize_t other, Py_ssize_t first,
                   Py_ssize_t length, double* work, double* out) noexcept nogil
