"""One epoch of PDASGD or PDASGD-BC, with inner steps of O(k) however many inputs there are.

The recursion is linear, so a block's y and z are a local pair plus w_a times one shared offset
pair. A local pair is caught up only when its block is drawn, and the offset is removed at the end
by projecting onto the constraint.
"""

import numpy as np

from bench_ot._kernels.core.rows cimport MATRICES, Rows, Scratch
from bench_ot._kernels.core.simd cimport CHECK_ENTRIES, EpochBlock, EpochStep, VectorOps, active

from bench_ot._kernels.core.rows import pad
from bench_ot._kernels.core.simd import aligned

cdef enum:
    MAX_POWER = 64  # the momentum is below 1/2, so its 64th power is negligible


cdef class Epoch:
    """Holds y and z between epochs. `weights` is None for transport."""

    cdef Rows rows
    cdef Scratch scratch
    cdef const double[::1] weights
    cdef double[:, ::1] y, z, lagged, snapshot, gradient, offsets, mean, sample, column_steps
    cdef Py_ssize_t[::1] clocks
    cdef double[MAX_POWER + 1] powers, first_sums, second_sums
    cdef double weight_norm
    cdef bint constrained
    cdef EpochStep step

    def __init__(self, Rows rows, weights, start, double eta):
        inputs = len(start)
        self.rows = rows
        self.constrained = weights is not None
        self.weights = weights if self.constrained else np.ones(1)
        self.weight_norm = np.dot(self.weights, self.weights)
        self.scratch = Scratch(rows.padded)
        self.restart(start)
        self.lagged, self.mean, self.sample = [aligned(inputs, rows.padded) for _ in range(3)]
        self.offsets = aligned(2, rows.padded)
        self.clocks = np.empty(inputs, dtype=np.intp)
        self.step.offset_y = &self.offsets[0, 0] if self.constrained else NULL
        self.step.offset_z = &self.offsets[1, 0]
        self.step.scratch = &self.scratch.floats[1, 0]
        self.step.columns = &self.scratch.integers[0, 0]
        self.step.inverse_eta = 1.0 / eta
        self.step.padded = rows.padded

    def restart(self, start):
        self.y, self.z = pad(start), pad(start)

    cdef void tabulate(self) noexcept nogil:
        cdef double momentum = self.step.momentum
        cdef int r
        self.powers[0] = 1.0
        self.first_sums[0] = self.second_sums[0] = 0.0
        for r in range(1, MAX_POWER + 1):
            self.powers[r] = self.powers[r - 1] * momentum if r < MAX_POWER else 0.0
            self.first_sums[r] = momentum * self.first_sums[r - 1] + 1.0
            self.second_sums[r] = momentum * self.second_sums[r - 1] + (r - 1)

    cdef void prepare_catch_up(self, Py_ssize_t steps) noexcept nogil:
        """Sets the coefficients that apply `steps` skipped steps at once, in closed form."""
        cdef Py_ssize_t r = min(steps, <Py_ssize_t>MAX_POWER)
        cdef double first = self.first_sums[r]
        cdef double second = self.second_sums[r] + (steps - r) * first
        self.step.keep_y = self.powers[r]
        self.step.from_z = first * self.step.tau1
        self.step.from_snapshot = first * 0.5
        self.step.from_gradient = (first * self.step.y_step
                                   + self.step.tau1 * self.step.z_step * second)
        self.step.z_drift = steps * self.step.z_step

    cdef void catch_up_all(self, Py_ssize_t now) noexcept nogil:
        cdef const VectorOps* ops = active()
        cdef Py_ssize_t a, k = self.rows.padded
        cdef double* y
        for a in range(self.y.shape[0]):
            self.prepare_catch_up(now - self.clocks[a])
            self.clocks[a] = now
            y = &self.y[a, 0]
            ops.combine(self.step.keep_y, y, self.step.from_z, &self.z[a, 0], y, k)
            ops.combine(1.0, y, self.step.from_snapshot, &self.snapshot[a, 0], y, k)
            ops.combine(1.0, y, -self.step.from_gradient, &self.gradient[a, 0], y, k)
            ops.combine(1.0, &self.z[a, 0], -self.step.z_drift, &self.gradient[a, 0],
                        &self.z[a, 0], k)

    cdef void project(self, double* blocks) noexcept nogil:
        cdef Py_ssize_t a, j, k = self.rows.padded
        cdef double* mean = self.step.scratch
        if not self.constrained:
            return
        for j in range(k):
            mean[j] = 0.0
        for a in range(self.y.shape[0]):
            active().combine(1.0, mean, self.weights[a], blocks + a * k, mean, k)
        for a in range(self.y.shape[0]):
            active().combine(1.0, blocks + a * k, -self.weights[a] / self.weight_norm, mean,
                             blocks + a * k, k)

    cdef void take_sample(self, Py_ssize_t now) noexcept nogil:
        cdef Py_ssize_t total = self.y.shape[0] * self.rows.padded
        cdef double* sample = &self.sample[0, 0]
        self.catch_up_all(now)
        active().combine(self.step.tau1, &self.z[0, 0], self.step.momentum, &self.y[0, 0],
                         sample, total)
        active().combine(1.0, sample, 0.5, &self.snapshot[0, 0], sample, total)
        self.project(sample)

    cdef EpochBlock block(self, Py_ssize_t a, Py_ssize_t i) noexcept nogil:
        """A row that is computed from points has nothing worth prefetching."""
        cdef bint is_stored = self.rows.metric == MATRICES
        cdef const double* cost = self.rows.stored(a, i) if is_stored else &self.y[a, 0]
        return EpochBlock(&self.y[a, 0], &self.z[a, 0], &self.lagged[a, 0], &self.snapshot[a, 0],
                          &self.gradient[a, 0], cost)

    cdef void add_ends(self, double sign, double steps) noexcept nogil:
        """The sum of the recursion telescopes to its two ends. This adds one end's terms."""
        cdef Py_ssize_t total = self.y.shape[0] * self.rows.padded
        cdef double* mean = &self.mean[0, 0]
        cdef double z_share = steps * self.step.tau1 - sign * self.step.y_step / self.step.z_step
        active().combine(1.0, mean, sign * self.step.momentum, &self.y[0, 0], mean, total)
        active().combine(1.0, mean, z_share, &self.z[0, 0], mean, total)

    cdef void finish(self, Py_ssize_t steps) noexcept nogil:
        cdef Py_ssize_t total = self.y.shape[0] * self.rows.padded
        cdef double* mean = &self.mean[0, 0]
        cdef double z_gain = self.step.tau1 * self.step.z_step
        cdef double scale = 1.0 / (steps * (1.0 - self.step.momentum))
        self.catch_up_all(steps)
        self.add_ends(-1.0, 0.0)
        active().combine(1.0, mean, 0.5 * steps, &self.snapshot[0, 0], mean, total)
        active().combine(1.0, mean, -0.5 * z_gain * steps * (steps - 1), &self.gradient[0, 0],
                         mean, total)
        active().combine(scale, mean, -scale * z_gain, &self.lagged[0, 0], mean, total)
        self.project(mean)
        self.project(&self.y[0, 0])
        self.project(&self.z[0, 0])

    def run(self, snapshot, const double[:, ::1] snapshot_lse, gradient, column_steps,
            coefficients, const Py_ssize_t[::1] draws, Py_ssize_t sample_at, check_stop):
        """Returns the new snapshot, and lambda at step `sample_at` (-1 for none).

        `coefficients` are tau1, the z step and the y step. A draw is a * rows + i.
        """
        cdef Py_ssize_t t, a, i, later, start, steps = draws.shape[0], n = self.rows.count
        cdef Py_ssize_t chunk = 1 + CHECK_ENTRIES // (2 * self.rows.effort)
        self.snapshot, self.gradient = pad(snapshot), pad(gradient * column_steps)
        self.column_steps = pad(column_steps[None])
        self.step.column_steps = &self.column_steps[0, 0]
        self.step.tau1, self.step.z_step, self.step.y_step = coefficients
        self.step.momentum = 0.5 - self.step.tau1
        self.tabulate()
        check_stop()
        self.lagged[:, :] = 0.0
        self.offsets[:, :] = 0.0
        self.clocks[:] = 0
        self.mean[:, :] = 0.0
        self.add_ends(1.0, steps)
        for start in range(0, steps, chunk):
            if start:
                check_stop()
            with nogil:
                for t in range(start, min(start + chunk, steps)):
                    if t == sample_at:
                        self.take_sample(t)
                    a, i = draws[t] // n, draws[t] % n
                    later = draws[min(t + 1, steps - 1)]
                    self.prepare_catch_up(t + 1 - self.clocks[a])
                    self.clocks[a] = t + 1
                    self.step.block = self.block(a, i)
                    self.step.block.cost = self.rows.row(a, i, &self.scratch.floats[0, 0])
                    self.step.upcoming = self.block(later // n, later % n)
                    self.step.weight = self.weights[a]
                    self.step.offset_share = self.weights[a] / self.weight_norm
                    self.step.remaining = steps - 1 - t
                    self.step.snapshot_lse = snapshot_lse[a, i]
                    active().epoch_step(&self.step)
        with nogil:
            self.finish(steps)
        width = self.rows.width
        sample = np.array(self.sample[:, :width]) if sample_at >= 0 else None
        return np.array(self.mean[:, :width]), sample
