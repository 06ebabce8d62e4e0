cdef struct Sorting:
    double* axes  # (dimension, count)
    Py_ssize_t* order
    double* keys
    Py_ssize_t* moves
    Py_ssize_t count, dimension


cdef void halve_down(const Sorting* s, Py_ssize_t start, Py_ssize_t run) noexcept nogil
