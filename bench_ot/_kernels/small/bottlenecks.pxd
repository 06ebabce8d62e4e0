cdef class StepBound:
    cdef Py_ssize_t[::1] sides
    cdef double usual, deepest

    cdef double at(self, const double* log_masses, double* levels) noexcept nogil
