"""Log-sum-exps over the CSR rows of a sparse cost."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, log

from bench_ot._kernels.core.simd cimport FLUSH, active, team


cdef void softmax_run(const Py_ssize_t* pointers, const int* columns, const double* costs,
                      const double* v, double inverse_eta, Py_ssize_t start, Py_ssize_t stop,
                      double* shares, double* lse) noexcept nogil:
    cdef Py_ssize_t i, entry
    cdef double top, total
    for i in range(start, stop):
        top = -INFINITY
        for entry in range(pointers[i], pointers[i + 1]):
            shares[entry] = v[columns[entry]] - costs[entry] * inverse_eta
            top = max(top, shares[entry])
        lse[i], top = top, max(top, -1e300)
        for entry in range(pointers[i], pointers[i + 1]):
            shares[entry] -= top
    # Rows are short, so their exps are taken together.
    active().exp_shifted(shares + pointers[start], 0.0, -FLUSH, 1.0, shares + pointers[start],
                         pointers[stop] - pointers[start])
    for i in range(start, stop):
        total = 0.0
        for entry in range(pointers[i], pointers[i + 1]):
            total += shares[entry]
        lse[i] += log(total)
        total = 1.0 / max(total, 1.0)
        for entry in range(pointers[i], pointers[i + 1]):
            shares[entry] *= total


def softmax(const Py_ssize_t[::1] pointers, const int[::1] columns, const double[::1] costs,
            const double[::1] v, double eta, double[::1] shares, int threads):
    """Each row's ln sum exp(v - cost / eta). `shares` gets each entry's share of its row."""
    cdef Py_ssize_t run, count = len(pointers) - 1
    cdef Py_ssize_t entries = pointers[count] - pointers[0]
    cdef Py_ssize_t length = 1 + 2048 * count // (entries + 1)
    result = np.empty(count)
    cdef double[::1] lse = result
    threads = team(threads, 4.0 * entries)
    for run in prange((count + length - 1) // length, nogil=True, num_threads=threads):
        softmax_run(&pointers[0], &columns[0], &costs[0], &v[0], 1.0 / eta, run * length,
                    min((run + 1) * length, count), &shares[0], &lse[0])
    return result
