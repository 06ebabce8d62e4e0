from bench_ot._kernels.core.metric cimport MetricCode
from bench_ot._kernels.core.simd cimport SparseRow

cdef enum:
    # In the place of a metric.
    MATRICES = -1
    SPARSE = -2


cdef class Rows:
    cdef readonly Py_ssize_t count, width, padded, matrices
    cdef readonly Py_ssize_t effort
    cdef const double[:, :, ::1] stack
    cdef const double[:, :, ::1] points, targets
    cdef readonly bint prunes  # whether a tree can find a row's significant entries
    cdef object centred  # the targets for matrix products, once they are wanted
    cdef const double[:, ::1] others
    cdef int metric  # the norm of `code`, MATRICES or SPARSE
    cdef MetricCode code
    cdef const Py_ssize_t[:, ::1] pointers
    cdef const int[::1] columns
    cdef const double[::1] values

    cdef const double* stored(self, Py_ssize_t a, Py_ssize_t i) noexcept nogil
    cdef void fill(self, Py_ssize_t a, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t first,
                   Py_ssize_t length, double* out, Py_ssize_t stride) noexcept nogil
    cdef const double* row(self, Py_ssize_t a, Py_ssize_t i, double* scratch) noexcept nogil
    cdef double cost(self, Py_ssize_t a, Py_ssize_t i, Py_ssize_t j) noexcept nogil
    cdef const double* group(self, Py_ssize_t a, Py_ssize_t start, Py_ssize_t stop,
                             double* scratch) noexcept nogil


cdef class Scratch:
    cdef double[:, ::1] floats
    cdef int[:, ::1] integers

    cdef void absorb(self, int thread, Rows rows, Py_ssize_t a, Py_ssize_t i, const double* v,
                     double inverse_eta, double depth, SparseRow* row) noexcept nogil
    cdef SparseRow empty_row(self, int thread) noexcept nogil
