from bench_ot._kernels.core.simd cimport GridAxis

cdef enum:
    MOST_AXES = 4


cdef class GibbsSums:
    cdef Py_ssize_t[2] sizes  # of the rows and the columns
    cdef Py_ssize_t scratch
    cdef bint tries_linear

    cdef void linear(self, const double* x, double* out, Py_ssize_t inputs, int side,
                     double* work) noexcept nogil
    cdef bint logarithmic(self, const double* x, double* out, Py_ssize_t inputs, int side,
                          double* work) noexcept nogil


cdef class GridSums(GibbsSums):
    cdef GridAxis[MOST_AXES] axes
    cdef int rank
    cdef bint flushes
    cdef list kernels

    cdef void convolve(self, const double* x, double* out, Py_ssize_t inputs, bint linear,
                       double* work) noexcept nogil


cdef class MatrixSums(GibbsSums):
    cdef double[:, ::1] kernel, transposed


cdef struct Softmax:
    # That of logs - C / eta for each input, along one side. `lse` has its log-sum-exps.
    int side  # 0 for each row's softmax over the columns
    bint is_linear
    double* logs
    double* lse
    double* terms  # if it is linear: the exponentials of `logs`, and their sums
    double* sums


cdef bint normalise(GibbsSums kernel, Softmax* softmax, Py_ssize_t inputs,
                    double* work) noexcept nogil
cdef void average(GibbsSums kernel, const Softmax* softmax, double* values, double* means,
                  Py_ssize_t inputs, double* work) noexcept nogil
