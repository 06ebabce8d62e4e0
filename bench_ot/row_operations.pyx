"""The type of `task.row_operations`, which a solver written in Cython can `cimport`."""


cdef class RowOperations:
    cdef int softmax(self, Py_ssize_t draw, const double* v, double* out) except -1 nogil:
        with gil:
            raise NotImplementedError("take the operations from task.row_operations")

    cdef int sum_rows(self, const Py_ssize_t* draws, Py_ssize_t count, const double* v,
                      const double* snapshot, const double* scales, double* out) except -1 nogil:
        with gil:
            raise NotImplementedError("take the operations from task.row_operations")
