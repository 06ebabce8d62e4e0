cdef extern from "ops.h" nogil:
    ctypedef struct SingleOps:
        void (*narrow)(const double*, float*, Py_ssize_t) noexcept nogil
