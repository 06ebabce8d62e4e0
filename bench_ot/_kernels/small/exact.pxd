from bench_ot._kernels.small.packed cimport Arena, PackedProblem, Verdict

cdef struct Vertex:
    double* f
    double* g
    Py_ssize_t count  # of the plan's entries
    Py_ssize_t* rows
    Py_ssize_t* columns
    double* masses


cdef void optimise(const PackedProblem* posed, double passes, Arena* arena, Vertex* vertex,
                   Verdict* verdict) noexcept nogil
