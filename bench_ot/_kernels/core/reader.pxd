from bench_ot._kernels.core.boxes cimport Boxes
from bench_ot._kernels.core.rows cimport Rows, Scratch
from bench_ot._kernels.core.simd cimport Products, SparseRow


cdef class Reader:
    cdef Rows rows
    cdef Scratch scratch
    cdef Boxes boxes
    cdef Products products
    cdef bint multiplies
    cdef Py_ssize_t input, height, rows_per_check
    cdef double[:, ::1] tiles, work
    cdef Py_ssize_t[:, ::1] cached
    cdef const double* v
    cdef double inverse_eta

    cdef prepare_products(self)
    cdef void fill(self, int part, Py_ssize_t start, Py_ssize_t stop, double* out) noexcept nogil
    cdef const double* costs(self, int part, Py_ssize_t i) noexcept nogil
    cdef void set_potentials(self, const double* v, double inverse_eta, int threads) noexcept nogil
    cdef const double* absorb(self, int part, Py_ssize_t i, double depth,
                              SparseRow* row) noexcept nogil
