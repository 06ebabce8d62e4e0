from bench_ot._kernels.core.simd cimport BoxTree


cdef class Boxes:
    cdef BoxTree tree
    cdef const double[:, ::1] points
    cdef list storage

    cdef double* box(self, int level, Py_ssize_t index) noexcept nogil
    cdef void enclose(self, int level, Py_ssize_t index) noexcept nogil
    cdef void set_top(self, int level, Py_ssize_t index) noexcept nogil
    cdef void set_plane(self, int level, Py_ssize_t index) noexcept nogil
    cdef void set_planes(self, const double* v) noexcept nogil
    cdef void set_potentials(self, const double* v, double inverse_eta, int threads) noexcept nogil
