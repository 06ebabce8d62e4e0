cdef bint factorise_band(double* band, Py_ssize_t size, Py_ssize_t height) noexcept nogil
cdef void solve_band(const double* factor, Py_ssize_t size, Py_ssize_t height, double* sides,
                     Py_ssize_t count) noexcept nogil
