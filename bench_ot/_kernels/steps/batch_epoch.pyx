"""One epoch of PDASGD or PDASGD-BC in mini-batches, whose rows the threads share."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from bench_ot._kernels.core.rows cimport Rows
from bench_ot._kernels.core.simd cimport CHECK_ENTRIES, VectorOps, active
from bench_ot._kernels.steps.row_sums cimport RowSums

from bench_ot._kernels.core.rows import pad
from bench_ot._kernels.core.simd import aligned

# The truncation error is proportional to lambda - snapshot, so it vanishes at the solution.
cdef double DEPTH = 14.0
cdef double STEEPEST = 30.0


cdef class BatchEpoch:
    """Holds y and z between epochs. A step takes the sum of a batch's estimates of the gradient."""

    cdef RowSums sums
    cdef double[:, ::1] weights, normals, wanted, spare
    cdef double[:, ::1] y, z, query, move, mean, shared, snapshot, gradient, column_steps
    cdef const double[:, ::1] fills
    cdef double tau1, tau2, z_step, y_step, longest, softness
    cdef bint constrained

    def __init__(self, Rows rows, start, double eta, int threads):
        self.sums = RowSums(rows, len(start), eta, DEPTH, threads)
        self.query, self.move, self.mean = [aligned(len(start), rows.padded) for _ in range(3)]
        self.shared, self.spare = aligned(1, rows.padded), aligned(len(start), rows.padded)
        self.restart(start)

    def constrain(self, weights):
        """Makes moves preserve each column's sum under these weights, which have v's shape."""
        self.constrained, self.weights = True, pad(weights)
        self.normals = pad(weights / np.square(weights).sum(axis=0))

    def soften(self, double tilt, double softness, wanted):
        """Makes the problem unbalanced: a row's mass is proportional to its sum ** tilt.

        The wanted column marginal is `wanted` * exp(-softness (lambda - snapshot)).
        """
        self.sums.tilt, self.softness, self.wanted = tilt, softness, pad(wanted)

    def cap(self, const double[:, ::1] fills):
        """Makes the problem partial: a row's mass is proportional to its sum, up to its cap.

        `fills` holds ln of the mass that each row would have at the snapshot, over its cap.
        """
        self.fills = fills
        self.sums.tilt, self.sums.fills = 1.0, &self.fills[0, 0]

    cdef void add_columns(self, Py_ssize_t count) noexcept nogil:
        """Adds the change in the column penalty's gradient, which is cheap enough to be exact."""
        cdef Py_ssize_t j, size = self.y.shape[0] * self.y.shape[1]
        cdef double* change = &self.spare[0, 0]
        cdef double* move = &self.move[0, 0]
        cdef const double* wanted = &self.wanted[0, 0]
        active().combine(self.softness, &self.snapshot[0, 0], -self.softness, &self.query[0, 0],
                         change, size)
        for j in range(size):
            change[j] = min(change[j], STEEPEST)
        active().weighted_exp(wanted, change, 0.0, 1.0, change, size)
        active().combine(1.0, wanted, -1.0, change, change, size)
        active().combine(1.0, move, count, change, move, size)

    def restart(self, start):
        self.y, self.z = pad(start), pad(start)

    cdef void begin_step(self) noexcept nogil:
        cdef Py_ssize_t size = self.y.shape[0] * self.y.shape[1]
        cdef double* query = &self.query[0, 0]
        active().combine(self.tau1, &self.z[0, 0], 1.0 - self.tau1 - self.tau2, &self.y[0, 0],
                         query, size)
        active().combine(1.0, query, self.tau2, &self.snapshot[0, 0], query, size)
        memset(&self.move[0, 0], 0, size * sizeof(double))
        self.sums.set_potentials(query, &self.snapshot[0, 0])

    cdef void clip_move(self) noexcept nogil:
        """Scales down a column's move in all inputs alike, which keeps it within the constraint."""
        cdef Py_ssize_t a, j, size = self.y.shape[0] * self.y.shape[1]
        cdef double length
        cdef double* move = &self.move[0, 0]
        if max(active().peak(move, size), -active().lowest(move, size)) <= self.longest:
            return
        for j in range(self.y.shape[1]):
            length = self.longest
            for a in range(self.y.shape[0]):
                length = max(length, fabs(self.move[a, j]))
            for a in range(self.y.shape[0] * (length > self.longest)):
                self.move[a, j] *= self.longest / length

    cdef void end_step(self, Py_ssize_t count, double weight) noexcept nogil:
        cdef const VectorOps* ops = active()
        cdef Py_ssize_t a, j, k = self.y.shape[1], size = self.y.shape[0] * k
        cdef double* shared = &self.shared[0, 0]
        cdef double* move
        memset(shared, 0, k * sizeof(double))
        if self.softness:
            self.add_columns(count)
        for a in range(self.y.shape[0] * self.constrained):
            for j in range(k):
                shared[j] += self.weights[a, j] * self.move[a, j]
        for a in range(self.y.shape[0]):
            move = &self.move[a, 0]
            for j in range(k * self.constrained):
                move[j] -= self.normals[a, j] * shared[j]
            ops.combine(1.0, move, count, &self.gradient[a, 0], move, k)
            ops.multiply(move, &self.column_steps[0, 0], move, k)
        if self.longest < INFINITY:
            self.clip_move()
        move = &self.move[0, 0]
        ops.combine(1.0, &self.z[0, 0], -self.z_step, move, &self.z[0, 0], size)
        ops.combine(1.0, &self.query[0, 0], -self.y_step, move, &self.y[0, 0], size)
        ops.combine(1.0, &self.mean[0, 0], weight, &self.y[0, 0], &self.mean[0, 0], size)

    def run(self, snapshot, gradient, column_steps, steps, const Py_ssize_t[::1] draws,
            const double[::1] scales, Py_ssize_t sample_at, check_stop):
        """Returns the new snapshot, and lambda at draw `sample_at` (-1 for none).

        `steps` is a `Steps` record. Each draw counts times its scale, unless `scales` is None.
        """
        cdef Py_ssize_t start, stop, done, count, unchecked = 0, total = draws.shape[0]
        cdef Py_ssize_t width = self.sums.rows.width, batch = steps.batch
        cdef Py_ssize_t chunk = 1 + CHECK_ENTRIES // self.sums.rows.effort
        cdef Py_ssize_t skipped = int(steps.unaveraged * total)
        cdef const double* factors = NULL
        if scales is not None:
            factors = &scales[0]
        self.snapshot, self.gradient = pad(snapshot), pad(gradient)
        self.column_steps = pad(column_steps[None])
        self.tau1, self.tau2, self.z_step, self.y_step = steps.tau1, steps.tau2, steps.z, steps.y
        self.longest = steps.longest
        self.mean[:, :] = 0.0
        sample = None
        for start in range(0, total, batch):
            stop = min(start + batch, total)
            self.begin_step()
            if start <= sample_at < stop:
                sample = np.array(self.query[:, :width])
            for done in range(start, stop, chunk):
                count = min(chunk, stop - done)
                with nogil:
                    self.sums.add(&draws[0], factors, done, done + count, &self.move[0, 0])
                unchecked += count + self.y.shape[0]
                if unchecked >= chunk:
                    unchecked = 0
                    check_stop()
            self.end_step(stop - start, max(stop - max(start, skipped), 0))
        return np.array(self.mean[:, :width]) / (total - skipped), sample
