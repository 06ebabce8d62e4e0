"""The product with a sparsified Hessian of the semi-dual, and conjugate gradients on it."""

import numpy as np

from libc.math cimport INFINITY

from bench_ot._kernels.core.simd cimport CHECK_ENTRIES, active
from bench_ot._kernels.newton.conjugate_gradients cimport Descent, advance, turn

cdef enum:
    # The coupling is multiplied out if its blocks have at most this many entries for each of P's,
    BLOCK_ENTRIES = 2
    # and if that takes at most this many steps for each, which is the time of about ten products.
    ASSEMBLY_STEPS = 24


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
    cdef double[:, ::1] blocks  # each input's k x k block of the coupling, if P is tall
    cdef readonly double entries_visited

    def __init__(self, plan, masses, diagonal, weights):
        self.pointers, self.columns, self.values = plan
        self.masses, self.diagonal, self.weights = masses, diagonal.ravel(), weights
        self.blocks = None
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

    cdef assemble_if_cheaper(self, Py_ssize_t k, check_stop):
        cdef Py_ssize_t i, a, b, start, stop, base, size = self.diagonal.shape[0]
        cdef Py_ssize_t entries = self.values.shape[0], steps = 0, checked_at = 0
        cdef double* line
        cdef double weight
        if size * k > BLOCK_ENTRIES * entries:
            return
        for i in range(self.masses.shape[0]):
            a = self.pointers[i + 1] - self.pointers[i]
            steps += a * (a + 1) // 2
        if steps > ASSEMBLY_STEPS * entries:
            return
        self.entries_visited += 0.5 * steps  # a product takes two steps for each entry
        halves = np.zeros((size // k, k, k))
        self.blocks = halves.reshape(size, k)
        for i in range(self.masses.shape[0]):
            start, stop = self.pointers[i], self.pointers[i + 1]
            if stop - checked_at > CHECK_ENTRIES // ASSEMBLY_STEPS:
                checked_at = stop
                check_stop()
            base = self.columns[start] // k * k if start < stop else 0
            for a in range(start, stop):
                line, weight = &self.blocks[self.columns[a], 0], self.masses[i] * self.values[a]
                line[self.columns[a] - base] += 0.5 * weight * self.values[a]
                for b in range(a + 1, stop):
                    line[self.columns[b] - base] += weight * self.values[b]
        self.blocks = (halves + halves.transpose(0, 2, 1)).reshape(size, k)

    cdef void multiply(self, const double* x, double* out) noexcept nogil:
        cdef Py_ssize_t j, k, size = self.diagonal.shape[0]
        active().multiply(x, &self.diagonal[0], out, size)
        if self.blocks is None:
            subtract_coupling(&self.pointers[0], &self.columns[0], &self.values[0],
                              &self.masses[0], self.masses.shape[0], x, out)
            self.entries_visited += self.values.shape[0]
            return
        k = self.blocks.shape[1]
        for j in range(size):
            out[j] -= active().dot(&self.blocks[j, 0], x + j // k * k, k)
        self.entries_visited += size * k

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
        if self.blocks is None:
            self.assemble_if_cheaper(right_side.shape[1], check_stop)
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
                self.multiply(descent.direction, descent.image)
                if not advance(&descent):
                    break
                self.precondition(descent.residual, descent.image)
                turn(&descent)
        return storage[0].reshape(right_side.shape), products
