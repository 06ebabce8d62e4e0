cdef class TensorProduct:
    cdef Py_ssize_t rank, count, largest
    cdef Py_ssize_t[:, :, ::1] shapes
    cdef Py_ssize_t[::1] starts, rows, columns
    cdef double[::1] values

    cdef const double* apply(self, Py_ssize_t term, const double* x, bint transpose,
                             double* work) noexcept nogil


cdef class CoarseGrid:
    cdef TensorProduct hats, stencils
    cdef const Py_ssize_t[::1] kept, positions
    cdef Py_ssize_t points, nodes, height
    cdef double mass_term

    cdef Py_ssize_t scratch(self, Py_ssize_t inputs) noexcept nogil
    cdef bint factorise(self, const double* masses, double floor, double* work) noexcept nogil
    cdef void solve(self, double* x, Py_ssize_t inputs, double* work) noexcept nogil
