from bench_ot._kernels.small.packed cimport Arena, Job, Report


cdef void solve_on_a_line(const Job* job, double passes, double memory, Arena* arena, double* kept,
                          Report* report) noexcept nogil
