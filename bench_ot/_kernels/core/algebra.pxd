cdef double masked_dot(const double* masses, const double* x, Py_ssize_t n) noexcept nogil
