# The task's row operations, for a solver written in Cython: `task.row_operations`.
#
# Arrays are C-contiguous, and potentials are in units of eta. A draw is a * n + i, for row i of
# input a. Each draw is charged. Neither operation needs the GIL, and both raise through the caller
# when the budget is spent or at Ctrl-C. One thread at a time may use the object.
#
# Members are only ever added at the end, so a compiled plug-in works with later releases.

cdef class RowOperations:
    cdef readonly Py_ssize_t m, n, k

    # out (k) = softmax(v - C_ai / eta), for the k potentials v of the drawn input.
    cdef int softmax(self, Py_ssize_t draw, const double* v, double* out) except -1 nogil

    # out (m x k) = for each input, the sum of its drawn rows' softmaxes at v (m x k), less those
    # at `snapshot`, each times its scale. `snapshot` and `scales` may be NULL. It is threaded.
    cdef int sum_rows(self, const Py_ssize_t* draws, Py_ssize_t count, const double* v,
                      const double* snapshot, const double* scales, double* out) except -1 nogil
