cdef struct Line:
    const double* places  # ascending
    const double* values
    Py_ssize_t count
    double unit


cdef void fill_minima(const Line* line, double power, double period, const double* x, Py_ssize_t n,
                      double* out, double* work) noexcept nogil
