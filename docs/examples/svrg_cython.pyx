# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""svrg.py with its inner loop in Cython. Build it with `cythonize -i svrg_cython.pyx`."""

import numpy as np

from bench_ot.row_operations cimport RowOperations


def epoch(RowOperations rows, const double[:, ::1] snapshot, const double[:, ::1] drift,
          const double[::1] steps, const double[::1] weights, const double[::1] shares,
          const Py_ssize_t[:, ::1] batches):
    result = np.array(snapshot)
    cdef double[:, ::1] v = result, change = np.empty_like(result)
    cdef double[::1] mean = np.empty(rows.k)
    cdef Py_ssize_t t, a, j
    with nogil:
        for t in range(batches.shape[0]):
            rows.sum_rows(&batches[t, 0], batches.shape[1], &v[0, 0], &snapshot[0, 0], NULL,
                          &change[0, 0])
            mean[:] = 0.0
            for a in range(rows.m):
                for j in range(rows.k):
                    mean[j] += weights[a] * change[a, j]
            for a in range(rows.m):
                for j in range(rows.k):
                    v[a, j] -= steps[j] * (drift[a, j] + change[a, j] - shares[a] * mean[j])
    return result


class Svrg:
    name = "svrg-cython"

    def __init__(self, step=0.5, batch=256):
        self.step, self.batch = step, batch

    def start(self, task, rng):
        batch, weights = min(self.batch, 1 + task.components // 16), task.weights
        # A barycenter's potentials keep a weighted sum of 0; transport's are free.
        shares = weights / (weights @ weights) * (task.beta is None)
        point = task.sweep(task.v0)
        while True:
            yield task.iterate(point)
            heaviest = (weights[:, None] * point.q).max(axis=0)
            steps = self.step / np.maximum(batch * heaviest, 1)
            draws = task.draw(rng, task.components // batch * batch).reshape(-1, batch)
            drift = batch * task.gradient(point)
            point = task.sweep(
                epoch(task.row_operations, point.v, drift, steps, weights, shares, draws)
            )
