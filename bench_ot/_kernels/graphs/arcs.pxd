cimport cython


@cython.final
cdef class Arcs:
    cdef readonly Py_ssize_t count
    cdef Py_ssize_t[::1] pointers
    cdef int[::1] heads
    cdef double[::1] lengths

    cdef double length(self, int tail, int head) noexcept nogil
