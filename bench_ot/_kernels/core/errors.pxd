cdef struct ErrorSums:
    # The error of the column marginals, beyond what rounding explains.
    double total  # in l1
    double priced  # the sum of each error times its potential's distance from the mean
    double roundoff  # the same sum for the part of the error that rounding does explain
    double largest
    double step  # the longest Sinkhorn step


cdef void add_errors(const double* q, const double* wanted, const double* v, const double* step,
                     Py_ssize_t k, double weight, double floor, ErrorSums* found) noexcept nogil
cpdef double cost_error(double eta, double span, double total, double priced) noexcept nogil
cpdef double avoidable_error(double eta, double roundoff, double rounding) noexcept nogil
cpdef double objective_error(double eta, double span, double total, double step) noexcept nogil
cpdef double detour(double eta, double span, double step, double coupling) noexcept nogil
cpdef double least_imbalance(Py_ssize_t n, Py_ssize_t k) noexcept nogil
