from bench_ot._kernels.small.packed cimport Arena, PackedProblem, Report

cdef struct Vertex:
    double* f
    double* g
    Py_ssize_t count  # of the plan's entries
    Py_ssize_t* rows
    Py_ssize_t* columns
    double* masses


cdef void solve_exact(const PackedProblem* problem, double passes, Arena* arena, Vertex* vertex,
                      Report* report) noexcept nogil
