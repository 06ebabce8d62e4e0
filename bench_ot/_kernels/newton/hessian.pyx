"""The product with a sparsified Hessian of the semi-dual, and conjugate gradients on it."""

import numpy as np

from libc.math cimport INFINITY

from bench_ot._kernels.core.simd cimport CHECK_ENTRIES, active
from bench_ot._kernels.newton.conjugate_gradients cimport Descent, advance, turn


cdef void subtract_coupling(const Py_ssize_t* pointers, const int* columns, const double* values,
                            const double* masses, Py_ssize_t rows, const double* x,
                            double* out) noexcept nogil:
    """out -= P^T diag(masses) P x, reading each row of P once."""
    cdef Py_ssize_t i, entry, stop
    cdef double even, odd
    for i in range(rows):
        entry, stop = pointers[i], pointers[i + 1]
        even = odd = 0.0
        while entry + 1 < stop:
            even += values[entry] * x[columns[entry]]
            odd += values[entry + 1] * x[columns[entry + 1]]
            entry += 2
        if entry < stop:
            even += values[entry] * x[columns[entry]]
        even = (even + odd) * masses[i]
        for entry in range(pointers[i], stop):
            out[columns[entry]] -= even * values[entry]


cdef class Hessian:
    """diag(diagonal) - P^T diag(masses) P, for the CSR matrix P of all inputs' large entries.

    With several inputs, the vectors lie in the subspace where their blocks' weighted sum is 0.
    `weights` has the diagonal's shape.
    """

    cdef const Py_ssize_t[::1] pointers
    cdef const int[::1] columns
    cdef const double[::1] values, masses, diagonal
    cdef const double[:, ::1] weights
    cdef double[::1] jacobi, jacobi_sums, shared

    def __init__(self, plan, masses, diagonal, weights):
        self.pointers, self.columns, self.values = plan
        self.masses, self.diagonal, self.weights = masses, diagonal.ravel(), weights
        exact = np.array(diagonal)
        cdef double[::1] flat = exact.ravel()
        cdef Py_ssize_t i, entry
        for i in range(self.masses.shape[0]):
            for entry in range(self.pointers[i], self.pointers[i + 1]):
                flat[self.columns[entry]] -= self.masses[i] * self.values[entry] ** 2
        inverse = 1.0 / np.maximum(exact, 1e-14 * diagonal)
        self.jacobi = inverse.ravel()
        if weights is not None:
            self.jacobi_sums = (np.square(weights) * inverse).sum(axis=0)
            self.shared = np.empty(diagonal.shape[1])

    cdef void precondition(self, double* residual, double* out) noexcept nogil:
        cdef Py_ssize_t a, j, k, size = self.jacobi.shape[0]
        active().multiply(residual, &self.jacobi[0], out, size)
        if self.weights is None:
            return
        # Take out the constraint's multiplier, from the residual too so that it cannot grow.
        k = self.shared.shape[0]
        self.shared[:] = 0.0
        for a in range(self.weights.shape[0]):
            for j in range(k):
                self.shared[j] += self.weights[a, j] * out[a * k + j]
        for j in range(k):
            self.shared[j] /= self.jacobi_sums[j]
        for a in range(self.weights.shape[0]):
            for j in range(k):
                residual[a * k + j] -= self.weights[a, j] * self.shared[j]
        active().multiply(residual, &self.jacobi[0], out, size)

    def solve(self, right_side, double tolerance, Py_ssize_t limit, check_stop):
        """Returns an approximate solution and the number of products that it took."""
        cdef Py_ssize_t products = 0, size = self.jacobi.shape[0]
        cdef Py_ssize_t chunk = 1 + CHECK_ENTRIES // (self.values.shape[0] + size)
        storage = np.zeros((4, size))
        storage[1] = right_side.ravel()
        cdef double[:, ::1] work = storage
        cdef Descent descent = Descent(&work[0, 0], &work[1, 0], &work[2, 0], &work[3, 0], size,
                                       INFINITY)
        self.precondition(descent.residual, descent.image)
        turn(&descent)
        cdef double enough = tolerance * tolerance * descent.energy
        while products < limit and descent.energy > enough:
            products += 1
            if products % chunk == 0:
                check_stop()
            with nogil:
                active().multiply(descent.direction, &self.diagonal[0], descent.image, size)
                subtract_coupling(&self.pointers[0], &self.columns[0], &self.values[0],
                                  &self.masses[0], self.masses.shape[0], descent.direction,
                                  descent.image)
                if not advance(&descent):
                    break
                self.precondition(descent.residual, descent.image)
                turn(&descent)
        return storage[0].reshape(right_side.shape), products
