from bench_ot._kernels.core.rows cimport Rows, Scratch


cdef class RowSums:
    cdef Rows rows
    cdef Scratch scratch
    cdef Py_ssize_t inputs
    cdef int threads
    cdef double inverse_eta, depth
    cdef double tilt  # a row's mass is proportional to its sum ** tilt
    cdef const double* fills  # if rows have caps, ln of their masses without those over the caps
    cdef double[:, ::1] scalings
    cdef double[:, :, ::1] totals
    cdef double[::1] spans, tops
    cdef const double* v
    cdef const double* snapshot

    cdef void set_potentials(self, const double* v, const double* snapshot) noexcept nogil
    cdef double growth(self, Py_ssize_t row, double change) noexcept nogil
    cdef void visit(self, int thread, int part, const Py_ssize_t* draws, const double* scales,
                    Py_ssize_t start, Py_ssize_t stop) noexcept nogil
    cdef void add(self, const Py_ssize_t* draws, const double* scales, Py_ssize_t start,
                  Py_ssize_t stop, double* out) noexcept nogil
