cimport cython

cdef struct Edge:
    double weight
    int other, following


@cython.final
cdef class ApproximateCholesky:
    cdef Py_ssize_t count, used
    cdef unsigned long long state
    cdef unsigned char[::1] edge_bytes
    cdef Edge* edges
    cdef int[::1] order, ranks, firsts, places, neighbours, found, ranked
    cdef unsigned char[::1] buckets
    cdef Py_ssize_t[::1] starts
    cdef double[::1] ground, inverse_pivots, multipliers, weights, sums

    cdef void clear(self, Py_ssize_t capacity)
    cdef void link(self, int slot, int u, int v, double weight) noexcept nogil
    cdef void add(self, int u, int v, double weight) noexcept nogil
    cdef int gather(self, int v) noexcept nogil
    cdef void rank(self, int degree) noexcept nogil
    cdef void eliminate(self, Py_ssize_t step) noexcept nogil
    cdef factor(self, const double[::1] ground, check_stop)
    cdef void solve(self, double* x) noexcept nogil
