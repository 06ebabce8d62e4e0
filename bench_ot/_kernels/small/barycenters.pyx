"""A batch of small balanced barycenters on one cost, and their adjoints: a member for each thread.

The steps are IBP's, with the coarse correction on a grid and Anderson mixing, as in `auto`.
_engine/adjoint.py states the adjoint's linear system, and takes the members that fail here.
"""

import numpy as np

cimport cython
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs, log, sqrt
from libc.string cimport memcpy, memset
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

from bench_ot._kernels.core.algebra cimport masked_dot
from bench_ot._kernels.core.simd cimport active, team
from bench_ot._kernels.small.bottlenecks cimport StepBound
from bench_ot._kernels.small.coarse_grid cimport CoarseGrid
from bench_ot._kernels.small.gibbs_sums cimport GibbsSums, Softmax, average, normalise

from bench_ot._kernels.core.simd import aligned, padded

cdef enum:
    DEPTH = 8  # steps that are mixed
    ARRAYS = 17 + 2 * DEPTH  # that a thread needs, each with a row for each input
    PATIENCE = 40  # passes that may fail to halve the error
    RESTARTS = 4  # of conjugate gradients

cdef enum Ending:
    WAITING, SOLVED, MISSED

cdef double LOOK_SECONDS = 0.1  # no member is begun later than this after a check for Ctrl-C
cdef double LEAST_WEIGHT = 1e-4  # an input counts so much in a norm, so that it converges too
cdef double REGULARISATION = 1e-12
# The coarse level ignores places with less than a floor of mass. Light points need a low one.
cdef double FLOOR = 0.1, POINTWISE_FLOOR = 1e-7
cdef double GAIN = 0.7, RETREAT = 0.5  # as in `auto`


cdef struct Member:
    Py_ssize_t m, n, k
    const double* mu
    const double* weights
    double* v
    double passes
    Softmax rows, columns
    const double* ones
    double* log_mu
    double* log_q
    double* q
    double* step
    double* target  # (k,), as is the next
    double* log_target
    double* spare
    double* work
    double* coarse_work
    double* history  # 2 DEPTH + 1 arrays
    Py_ssize_t stride  # between those
    double residual, dual


cdef inline double now() noexcept nogil:
    cdef timespec moment
    clock_gettime(CLOCK_MONOTONIC, &moment)
    return moment.tv_sec + 1e-9 * moment.tv_nsec


cdef inline double largest(const double* x, Py_ssize_t size) noexcept nogil:
    return max(active().peak(x, size), -active().lowest(x, size))


cdef inline void add(double factor, const double* x, double* out, Py_ssize_t size) noexcept nogil:
    active().combine(1.0, out, factor, x, out, size)


cdef inline void scaled(double factor, const double* x, double* out, Py_ssize_t n) noexcept nogil:
    active().combine(factor, x, 0.0, x, out, n)


cdef void mix_inputs(const Member* s, const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t a
    scaled(s.weights[0], x, out, s.k)
    for a in range(1, s.m):
        add(s.weights[a], x + a * s.k, out, s.k)


cdef void centre(const Member* s, double* x, double* mean) noexcept nogil:
    cdef Py_ssize_t a
    mix_inputs(s, x, mean)
    for a in range(s.m):
        add(-1.0, mean, x + a * s.k, s.k)


cdef bint sweep(GibbsSums kernel, Member* s) noexcept nogil:
    """At the potentials `rows.logs`. False if the sums cannot be trusted."""
    cdef Py_ssize_t a, size = s.m * s.k
    s.passes += 1
    if not normalise(kernel, &s.rows, s.m, s.work):
        return False
    active().combine(1.0, s.log_mu, -1.0, s.rows.lse, s.columns.logs, s.m * s.n)
    if not normalise(kernel, &s.columns, s.m, s.work):
        return False
    active().combine(1.0, s.rows.logs, 1.0, s.columns.lse, s.log_q, size)
    active().exp_shifted(s.log_q, 0.0, -700.0, 1.0, s.q, size)
    mix_inputs(s, s.q, s.target)
    mix_inputs(s, s.columns.lse, s.log_target)  # this also undoes any drift of the potentials' mean
    s.residual = s.dual = 0.0
    for a in range(s.m):
        active().combine(1.0, s.log_target, -1.0, s.log_q + a * s.k, s.step + a * s.k, s.k)
        s.residual += (max(s.weights[a], LEAST_WEIGHT)
                       * active().distance(s.q + a * s.k, s.target, s.k))
        s.dual -= s.weights[a] * masked_dot(s.mu + a * s.n, s.rows.lse + a * s.n, s.n)
    return s.residual < INFINITY


cdef struct Mixer:
    double[DEPTH][DEPTH] gram
    Py_ssize_t seen
    bint pointwise  # whether all errors count alike
    double gain  # of the coarse correction


cdef bint mixing_weights(const Mixer* mixer, Py_ssize_t count, double* out) noexcept nogil:
    """Those of sum 1 that give the least error, by a Cholesky factorisation."""
    cdef double[DEPTH][DEPTH] lower
    cdef Py_ssize_t i, j, p
    cdef double rest, total = 0.0
    for i in range(count):
        for j in range(i + 1):
            rest = mixer.gram[i][j] * (1.0 + REGULARISATION * (i == j))
            for p in range(j):
                rest -= lower[i][p] * lower[j][p]
            if i == j and not rest > 0.0:
                return False
            lower[i][j] = sqrt(rest) if i == j else rest / lower[j][j]
        rest = 1.0
        for p in range(i):
            rest -= lower[i][p] * out[p]
        out[i] = rest / lower[i][i]
    for i in range(count - 1, -1, -1):
        for p in range(i + 1, count):
            out[i] -= lower[p][i] * out[p]
        out[i] /= lower[i][i]
        total += out[i]
    scaled(1.0 / total, out, out, count)
    return 0.0 < total < INFINITY


cdef void correct(CoarseGrid coarse, Member* s, Mixer* mixer) noexcept nogil:
    """Adds the coarse correction to the step. Its Hessian lasts as long as the mixer's history."""
    cdef Py_ssize_t a
    cdef double floor = POINTWISE_FLOOR if mixer.pointwise else FLOOR
    if not (mixer.seen or coarse.factorise(s.target, floor, s.coarse_work)):
        mixer.gain = 0.0
        return
    for a in range(s.m):
        active().combine(1.0, s.target, -1.0, s.q + a * s.k, s.spare + a * s.k, s.k)
    coarse.solve(s.spare, s.m, s.coarse_work)
    add(mixer.gain, s.spare, s.step, s.m * s.k)


cdef void propose(CoarseGrid coarse, Member* s, Mixer* mixer) noexcept nogil:
    """Moves `rows.logs` to the mixture of the recent steps' ends whose error is least."""
    cdef Py_ssize_t a, j, size = s.m * s.k, slot = mixer.seen % DEPTH
    cdef Py_ssize_t count = min(mixer.seen + 1, <Py_ssize_t>DEPTH)
    cdef double* ends = s.history
    cdef double* errors = ends + DEPTH * s.stride
    cdef double* roots = errors + DEPTH * s.stride
    cdef double[DEPTH] shares
    cdef bint pointwise = mixer.pointwise
    if mixer.gain:
        correct(coarse, s, mixer)
    if not mixer.seen:  # errors count where the mass is
        for j in range(s.k):
            s.spare[j] = 1.0 if pointwise else sqrt(s.target[j])
        for a in range(s.m):
            scaled(1.0 if pointwise else sqrt(max(s.weights[a], LEAST_WEIGHT)), s.spare,
                   roots + a * s.k, s.k)
    active().combine(1.0, s.rows.logs, 1.0, s.step, ends + slot * s.stride, size)
    active().multiply(roots, s.step, errors + slot * s.stride, size)
    for j in range(count):
        mixer.gram[slot][j] = mixer.gram[j][slot] = active().dot(
            errors + slot * s.stride, errors + j * s.stride, size)
    mixer.seen += 1
    memcpy(s.rows.logs, ends + slot * s.stride, size * sizeof(double))
    if not mixing_weights(mixer, count, shares):
        mixer.seen = 0
        return
    scaled(shares[slot], s.rows.logs, s.rows.logs, size)
    for j in range(count):
        if j != slot:
            add(shares[j], ends + j * s.stride, s.rows.logs, size)
    centre(s, s.rows.logs, s.spare)  # large shares magnify the rounding of the mean


cdef bint iterate(GibbsSums kernel, CoarseGrid coarse, Member* s, double tol, bint pointwise,
                  double max_passes) noexcept nogil:
    """From a sweep until the residual, or the longest step, is within `tol`.

    `v` keeps the end of the plain step from the last iterate that did not lower the dual.
    """
    cdef Py_ssize_t size = s.m * s.k
    cdef double error, dual = -INFINITY, mark = INFINITY, marked_at = s.passes
    cdef bint was_unsafe = False
    cdef Mixer mixer
    mixer.seen, mixer.pointwise, mixer.gain = 0, pointwise, 0.0 if coarse is None else GAIN
    while True:
        error = largest(s.step, size) if pointwise else s.residual
        if error <= tol:
            memcpy(s.v, s.rows.logs, size * sizeof(double))
            return True
        if error < mark / 2:
            mark, marked_at = error, s.passes
        if s.passes >= max_passes or s.passes - marked_at > PATIENCE:
            return False
        if s.dual >= dual - 1e-13 * (1.0 + fabs(dual)) and error < 1000 * mark:
            active().combine(1.0, s.rows.logs, 1.0, s.step, s.v, size)
            dual, was_unsafe = s.dual, False
            propose(coarse, s, &mixer)
        elif not was_unsafe and error < 10 * mark:  # it shows the mixer the curvature
            was_unsafe = True
            propose(coarse, s, &mixer)
        else:
            memcpy(s.rows.logs, s.v, size * sizeof(double))
            mixer.seen, mixer.gain, dual = 0, RETREAT * mixer.gain, -INFINITY
        if not sweep(kernel, s):
            return False


cdef struct System:
    # The vectors are in units of exp(log_units), in which they have one size at all the columns.
    double* inverse_units  # (k,), as are the next two
    double* masses  # the barycenter times the units
    double* weights  # of the inner product
    double* gains  # turn the means under the tilted softmaxes into plain ones, or NULL


cdef double stepped(GibbsSums kernel, Member* s, const System* system, const double* x, double* out,
                    double* row_means) noexcept nogil:
    """Sets `out` to x - Q P x, and any `row_means` to those of 1 + x / scale. Returns the scale."""
    cdef Py_ssize_t size = s.m * s.k
    cdef double scale = 2 * largest(x, size) + 1e-300
    s.passes += 1
    active().combine(1.0 / scale, x, 1.0, s.ones, s.step, size)
    average(kernel, &s.rows, s.step, s.spare, s.m, s.work)
    if row_means:
        memcpy(row_means, s.spare, s.m * s.n * sizeof(double))
    average(kernel, &s.columns, s.spare, out, s.m, s.work)
    active().combine(scale, s.ones, -scale, out, out, size)
    if system.gains:
        active().multiply(system.gains, out, out, size)
    add(1.0, x, out, size)
    return scale


cdef double inner(Member* s, const System* system, const double* x, const double* y) noexcept nogil:
    cdef Py_ssize_t a
    cdef double total = 0.0
    for a in range(s.m):
        active().multiply(system.weights, x + a * s.k, s.spare, s.k)
        total += s.weights[a] * active().dot(s.spare, y + a * s.k, s.k)
    return total


cdef void precondition(CoarseGrid coarse, Member* s, const System* system, const double* x,
                       double* out) noexcept nogil:
    cdef Py_ssize_t a
    if coarse is None:
        memcpy(out, x, s.m * s.k * sizeof(double))
        return
    for a in range(s.m):
        active().multiply(system.masses, x + a * s.k, out + a * s.k, s.k)
    coarse.solve(out, s.m, s.coarse_work)
    for a in range(s.m):
        active().multiply(system.inverse_units, out + a * s.k, out + a * s.k, s.k)
    add(1.0, x, out, s.m * s.k)


cdef void descend(GibbsSums kernel, CoarseGrid coarse, Member* s, const System* system, double* z,
                  double* residual, double tol, double max_passes) noexcept nogil:
    """Conjugate gradients. Each input's mean is added to a product, to remove the null space."""
    cdef Py_ssize_t a, size = s.m * s.k
    cdef double* direction = s.history
    cdef double* image = direction + s.stride
    cdef double energy = INFINITY, mark = INFINITY, marked_at = s.passes, before, length
    cdef double first = largest(residual, size)
    memset(direction, 0, size * sizeof(double))
    while tol < largest(residual, size) < 1e4 * first:
        precondition(coarse, s, system, residual, image)
        before, energy = energy, inner(s, system, residual, image)
        active().combine(1.0, image, energy / before, direction, direction, size)
        if energy < mark / 4:
            mark, marked_at = energy, s.passes
        if s.passes >= max_passes or s.passes - marked_at > 2 * PATIENCE:
            return
        stepped(kernel, s, system, direction, image, NULL)
        for a in range(s.m):
            add(active().dot(system.masses, direction + a * s.k, s.k), system.inverse_units,
                image + a * s.k, s.k)
        centre(s, image, s.spare)
        length = energy / inner(s, system, direction, image)
        if not 0.0 < length < INFINITY:
            return
        add(length, direction, z, size)
        add(-length, image, residual, size)


cdef bint tilt(GibbsSums kernel, Member* s, const double* log_units, const double* lse,
               double* gains) noexcept nogil:
    """Weighs both softmaxes by the units. `lse` has the rows' plain log-sum-exps."""
    cdef Py_ssize_t a, size = s.m * s.k
    memcpy(gains, s.columns.lse, size * sizeof(double))
    for a in range(s.m):
        add(1.0, log_units, s.rows.logs + a * s.k, s.k)
        add(1.0, log_units, gains + a * s.k, s.k)
    if not normalise(kernel, &s.rows, s.m, s.work):
        return False
    add(1.0, s.rows.lse, s.columns.logs, s.m * s.n)
    add(-1.0, lse, s.columns.logs, s.m * s.n)
    if not normalise(kernel, &s.columns, s.m, s.work):
        return False
    active().combine(1.0, s.columns.lse, -1.0, gains, gains, size)
    active().exp_shifted(gains, 0.0, -700.0, 1.0, gains, size)
    return True


@cython.final
cdef class Barycenters:
    """`mu` and `weights` are normalised, and no weight is 0. It updates the potentials `v`."""

    cdef const double[:, :, ::1] mu
    cdef const double[:, ::1] weights, p
    cdef double[:, :, ::1] v, _row_lse, _row_means, _z
    cdef double[:, ::1] _barycenters, _y, space
    cdef double[::1] _passes, ones
    cdef GibbsSums kernel
    cdef CoarseGrid coarse
    cdef StepBound bound
    cdef double max_passes, tol, factor
    cdef int threads
    cdef Py_ssize_t stride
    cdef readonly object barycenters, passes, row_lse, row_means, z, y

    def __init__(self, mu, weights, v, double max_passes, int threads):
        self.mu, self.weights, self.v, self.max_passes = mu, weights, v, max_passes
        self.threads = team(min(threads, len(mu)), 50.0 * v.size)
        self._passes = self.passes = np.zeros(len(mu))
        self._barycenters = self.barycenters = np.empty((len(mu), v.shape[2]))
        self.stride = padded(v.shape[1] * max(mu.shape[2], v.shape[2]))
        self.ones = np.ones(self.stride)

    cdef bint begin(self, Member* s, Py_ssize_t index, double* space) noexcept nogil:
        """Lays the member out in a thread's space, and sweeps."""
        cdef Py_ssize_t stride = self.stride
        s.m, s.n, s.k, s.stride = self.v.shape[1], self.mu.shape[2], self.v.shape[2], stride
        s.mu, s.weights, s.v = &self.mu[index, 0, 0], &self.weights[index, 0], &self.v[index, 0, 0]
        s.passes, s.ones = self._passes[index], &self.ones[0]
        s.rows = Softmax(0, self.kernel.tries_linear, space, space + stride, space + 2 * stride,
                         space + 3 * stride)
        space += 4 * stride
        s.columns = Softmax(1, self.kernel.tries_linear, space, space + stride, space + 2 * stride,
                            space + 3 * stride)
        space += 4 * stride
        s.log_mu, s.log_q, s.q = space, space + stride, space + 2 * stride
        s.step, s.target, s.log_target = space + 3 * stride, space + 4 * stride, space + 5 * stride
        s.spare, s.history = space + 6 * stride, space + 7 * stride
        s.work = s.history + (2 * DEPTH + 1) * stride
        s.coarse_work = s.work + stride + self.kernel.scratch
        active().log_shifted(s.mu, 1.0, 0.0, s.log_mu, s.m * s.n)
        scaled(self.factor, s.v, s.v, s.m * s.k)
        centre(s, s.v, s.spare)
        memcpy(s.rows.logs, s.v, s.m * s.k * sizeof(double))
        return s.passes < self.max_passes and sweep(self.kernel, s)

    cdef bint refine(self, Member* s, double* tol) noexcept nogil:
        """The bound depends on light masses, so it is found again once those are right."""
        while True:
            tol[0] = self.bound.at(s.log_target, s.spare)
            if largest(s.step, s.m * s.k) <= tol[0]:
                return True
            if not iterate(self.kernel, self.coarse, s, tol[0], True, self.max_passes):
                return False

    cdef bint adjoint(self, Member* s, Py_ssize_t index, double tol) noexcept nogil:
        cdef Py_ssize_t a, j, k = s.k, size = s.m * s.k
        cdef double* arrays = s.history + 2 * s.stride
        cdef System system = System(arrays, arrays + s.stride, arrays + 2 * s.stride,
                                    arrays + 3 * s.stride)
        cdef double* residual = arrays + 4 * s.stride
        cdef double* log_units = arrays + 5 * s.stride
        cdef double* units = arrays + 6 * s.stride
        cdef double* z = &self._z[index, 0, 0]
        cdef double* y = &self._y[index, 0]
        cdef double* means = &self._row_means[index, 0, 0]
        cdef double* lse = &self._row_lse[index, 0, 0]
        cdef double mean = 1e-300, top, scale, error = INFINITY
        active().combine(1.0, &self.p[index, 0], -active().dot(s.target, &self.p[index, 0], k),
                         s.ones, y, k)
        for j in range(k):
            mean += s.target[j] * fabs(y[j])
        top = max(largest(y, k), mean)
        scale = log(mean / top)
        if scale - active().peak(s.log_target, k) > -1.0:
            scale = INFINITY
        for j in range(k):  # as `log_units` in _engine/adjoint.py, but relative to `top`
            log_units[j] = min(scale - s.log_target[j], 0.0)
        active().exp_shifted(log_units, 0.0, -700.0, 1.0, units, k)
        memcpy(lse, s.rows.lse, s.m * s.n * sizeof(double))
        if not active().lowest(log_units, k):
            system.gains = NULL
        elif not (scale > -300.0 and tilt(self.kernel, s, log_units, lse, system.gains)):
            return False
        for j in range(k):
            system.inverse_units[j], system.masses[j] = 1.0 / units[j], s.target[j] * units[j]
            system.weights[j] = system.masses[j] * units[j]
            z[j] = y[j] / top / units[j]
        for a in range(1, s.m):
            memcpy(z + a * k, z, k * sizeof(double))
        cdef bint is_coarse = self.coarse is not None and self.coarse.factorise(
            s.target, POINTWISE_FLOOR, s.coarse_work)
        for turn in range(RESTARTS + 1):
            scale = stepped(self.kernel, s, &system, z, residual, means)
            centre(s, residual, y)
            error = largest(residual, size)
            if error <= 2 * tol or turn == RESTARTS:
                break
            for j in range(size):  # without the entries that are right, the light ones are seen
                residual[j] *= -1.0 if fabs(residual[j]) > tol or not turn else 0.0
            centre(s, residual, s.spare)
            if is_coarse and not turn:  # later turns are for points that it cannot see
                descend(self.kernel, self.coarse, s, &system, z, residual, tol, self.max_passes)
            else:
                descend(self.kernel, None, s, &system, z, residual, tol, self.max_passes)
        active().combine(1.0, s.rows.lse, -1.0, lse, s.spare, s.m * s.n)
        active().exp_shifted(s.spare, 0.0, -700.0, top * scale, s.spare, s.m * s.n)
        for j in range(s.m * s.n):
            means[j] = (means[j] - 1.0) * s.spare[j]
        scaled(top, units, units, k)
        for a in range(s.m):
            active().multiply(z + a * k, units, z + a * k, k)
        for j in range(k):
            y[j] *= s.target[j] * units[j]
        return error <= 2 * tol

    cdef Ending one(self, Py_ssize_t index, double* space) noexcept nogil:
        cdef Member s
        cdef double tol
        cdef bint is_solved = self.begin(&s, index, space)
        if is_solved and self.bound is None:
            is_solved = iterate(self.kernel, self.coarse, &s, self.tol, False, self.max_passes)
            memcpy(&self._barycenters[index, 0], s.target, s.k * sizeof(double))
        elif is_solved:
            is_solved = self.refine(&s, &tol) and self.adjoint(&s, index, tol)
        self._passes[index] = s.passes
        return SOLVED if is_solved else MISSED

    cdef run(self, GibbsSums kernel, CoarseGrid coarse, check_stop):
        cdef Py_ssize_t index, more = 0 if coarse is None else coarse.scratch(self.v.shape[1])
        cdef double end
        found = np.full(self.v.shape[0], WAITING, np.uint8)
        cdef unsigned char[::1] endings = found
        self.kernel, self.coarse = kernel, coarse
        self.space = aligned(self.threads, ARRAYS * self.stride + kernel.scratch + more)
        while (found == WAITING).any():
            check_stop()
            end = now() + LOOK_SECONDS
            for index in prange(endings.shape[0], nogil=True, num_threads=self.threads,
                                schedule="dynamic"):
                if endings[index] == WAITING and now() < end:
                    endings[index] = self.one(index, &self.space[threadid(), 0])
        self.space = None
        return found == SOLVED

    def solve(self, GibbsSums kernel, CoarseGrid coarse, double tol, double factor, check_stop):
        """Starts from `factor` times `v`. Says which members reached the residual `tol`."""
        self.bound, self.tol, self.factor = None, tol, factor
        return self.run(kernel, coarse, check_stop)

    def differentiate(self, GibbsSums kernel, CoarseGrid coarse, StepBound bound, p, check_stop):
        """Refines `v` and solves for the gradient of <p, barycenter>. Says where that succeeded.

        `y` is multiplied by the barycenter, and `row_means` are those of `z`.
        """
        self.bound, self.p, self.factor = bound, p, 1.0
        rows, columns = np.shape(self.mu), np.shape(self.v)
        self._row_lse = self.row_lse = np.zeros(rows)
        self._row_means = self.row_means = np.zeros(rows)
        self._z = self.z = np.zeros(columns)
        self._y = self.y = np.zeros(p.shape)
        return self.run(kernel, coarse, check_stop)
