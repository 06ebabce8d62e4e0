cdef struct Comparison:
    double level  # the columns' term of the dual at v
    double after  # that term after the Sinkhorn step
    double residual


cdef double soft_mean(const double* masses, const double* x, Py_ssize_t n, double rate,
                      double* shares) noexcept nogil
cdef Comparison penalised_step(const double* b, const double* log_b, const double* v,
                               const double* q, double* step, Py_ssize_t k, double softness,
                               double* wanted, double* spare) noexcept nogil
