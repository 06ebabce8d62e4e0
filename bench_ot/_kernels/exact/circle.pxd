from bench_ot._kernels.exact.staircase cimport Measure

cdef struct Cut:
    Py_ssize_t row, column  # the first after it


cdef int find_cut(const Measure* x, const Measure* y, double power, double period, Cut* cut,
                  double* g, double* work, void* check_stop) except -1 nogil
