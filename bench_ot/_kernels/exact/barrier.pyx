"""The loops of a primal-dual interior-point method for transport on a list of pairs.

Each pair has a flow x > 0 and a slack s = C_ij - f_i - g_j > 0. On the central path x s = mu w,
where the weight w is the harmonic sum of the weights of its row and its column.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY

from bench_ot._kernels.core.simd cimport active
from bench_ot._kernels.exact.laplacian cimport ApproximateCholesky
from bench_ot._kernels.newton.conjugate_gradients cimport Descent, advance, turn

cdef enum:
    HUB = 20  # a row with more pairs is not eliminated before the factorisation


@cython.final
cdef class Barrier:
    """The pairs are in compressed rows. It changes the given potentials in place."""

    cdef const double[::1] a, b, row_weights, column_weights
    cdef double[::1] f, g, flows, slacks, conductances, row_steps, inverse_sums
    cdef Py_ssize_t[::1] starts
    cdef int[::1] columns, heaviest, vertices
    cdef Py_ssize_t n, k
    cdef ApproximateCholesky factor

    def __init__(self, a, b, row_scales, column_scales, f, g):
        """A point's weight is its mass times its scale, which is that of its pairs' slacks."""
        self.a, self.b, self.f, self.g, self.n, self.k = a, b, f, g, len(a), len(b)
        self.row_weights, self.column_weights = a * row_scales, b * column_scales
        self.starts, self.columns = np.zeros(self.n + 1, dtype=np.intp), np.empty(0, np.intc)
        self.flows = self.slacks = np.empty(0)
        self.row_steps, self.inverse_sums = np.empty((2, self.n))
        self.heaviest = np.empty(self.n, np.intc)

    def __len__(self):
        return self.starts[self.n]

    cdef inline double weight(self, Py_ssize_t i, int j) noexcept nogil:
        cdef double row = self.row_weights[i], column = self.column_weights[j]
        return row * (column / (row + column))

    cdef inline double lighter(self, Py_ssize_t i, int j) noexcept nogil:
        return min(self.a[i], self.b[j])

    def admit(self, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] columns,
              const double[::1] slacks, const double[::1] flows, double mu):
        """Adds pairs, with at least these flows, or with the central path's if they are None.

        A row's potential falls until its least slack is what it was.
        """
        cdef Py_ssize_t i, e, at, first, used = 0, count = len(rows)
        cdef Py_ssize_t[::1] ends = np.zeros(self.n + 1, dtype=np.intp)
        cdef Py_ssize_t[::1] places = np.full(self.k, -1, dtype=np.intp)
        cdef int[::1] offered = np.empty(count, dtype=np.intc)
        cdef Py_ssize_t[::1] starts = np.zeros(self.n + 1, dtype=np.intp)
        cdef int[::1] listed = np.empty(len(self) + count, dtype=np.intc)
        cdef double[::1] x = np.empty(len(listed)), s = np.empty(len(listed))
        cdef double before, lowest
        cdef bint has_flows = flows is not None
        cdef int j
        self.conductances = None
        with nogil:
            for e in range(count):
                ends[rows[e] + 1] += 1
            for i in range(self.n):
                ends[i + 1] += ends[i]
            for e in range(count):
                offered[ends[rows[e]]] = e
                ends[rows[e]] += 1
            for i in range(self.n):
                first, before = used, INFINITY
                for e in range(self.starts[i], self.starts[i + 1]):
                    j, before = self.columns[e], min(before, self.slacks[e])
                    listed[used], x[used], s[used] = j, self.flows[e], self.slacks[e]
                    places[j], used = used, used + 1
                lowest = before
                for at in range(ends[i - 1] if i else 0, ends[i]):
                    e = offered[at]
                    j = columns[e]
                    if places[j] < first:
                        listed[used], x[used], s[used] = j, 0.0, slacks[e]
                        places[j], used, lowest = used, used + 1, min(lowest, slacks[e])
                    if has_flows:
                        x[places[j]] = max(x[places[j]], flows[e])
                if lowest < before < INFINITY:
                    self.f[i] -= before - lowest
                    for e in range(first, used):
                        s[e] = (s[e] - lowest) + before
                for e in range(first, used):
                    j = listed[e]
                    x[e] = x[e] or min(mu * self.weight(i, j) / s[e], self.lighter(i, j))
                starts[i + 1] = used
        self.starts, self.columns, self.flows, self.slacks = starts, listed, x, s

    def centre(self, double mu, int sweeps):
        """Raises the barrier function over the rows and the columns in turn, and resets the flows.

        Each point takes Newton's step for the reciprocal of its marginal, which is nearly linear.
        """
        cdef double[:, ::1] totals = np.empty((self.k, 3))
        cdef double[::1] steps = np.zeros(self.k)
        cdef Py_ssize_t i, e
        cdef double mass, slope, lowest, flow, step, slack
        cdef int j, sweep
        with nogil:
            for sweep in range(sweeps + 1):
                for j in range(self.k):
                    totals[j, 0], totals[j, 1], totals[j, 2] = 0.0, 0.0, INFINITY
                for i in range(self.n):
                    mass, slope, lowest = 0.0, 0.0, INFINITY
                    for e in range(self.starts[i], self.starts[i + 1]):
                        slack = self.slacks[e] = self.slacks[e] - steps[self.columns[e]]
                        self.flows[e] = mu * self.weight(i, self.columns[e])
                        flow = self.flows[e] / slack
                        mass, slope, lowest = mass + flow, slope + flow / slack, min(lowest, slack)
                    step = coordinate_step(mass, slope, lowest, self.a[i])
                    self.f[i] += step
                    for e in range(self.starts[i], self.starts[i + 1]):
                        slack = self.slacks[e] = self.slacks[e] - step
                        j, flow = self.columns[e], self.flows[e] / slack
                        totals[j, 0] += flow
                        totals[j, 1] += flow / slack
                        totals[j, 2], self.flows[e] = min(totals[j, 2], slack), flow
                for j in range(self.k if sweep < sweeps else 0):
                    steps[j] = coordinate_step(totals[j, 0], totals[j, 1], totals[j, 2], self.b[j])
                    self.g[j] += steps[j]

    def linearise(self, double mu):
        """Sets up Newton's system for the columns' step towards mu, and returns its right side."""
        result = np.array(self.b)
        if self.conductances is None:
            self.conductances = np.empty(len(self))
        cdef double[::1] right = result, d = self.conductances
        cdef Py_ssize_t i, e
        cdef double total, mass, flow, inverse, most
        cdef int j, best = 0
        with nogil:
            for i in range(self.n):
                total, mass, most = 0.0, 0.0, -1.0
                for e in range(self.starts[i], self.starts[i + 1]):
                    j, inverse = self.columns[e], 1.0 / self.slacks[e]
                    d[e], flow = self.flows[e] * inverse, mu * self.weight(i, j) * inverse
                    best, most = j if d[e] > most else best, max(most, d[e])
                    total, mass, right[j] = total + d[e], mass + flow, right[j] - flow
                self.inverse_sums[i], self.heaviest[i] = 1.0 / total, best
                flow = self.row_steps[i] = (self.a[i] - mass) / total
                for e in range(self.starts[i], self.starts[i + 1]):
                    right[self.columns[e]] -= d[e] * flow
        return result

    cdef number_vertices(self):
        """The factor's vertices are the columns, and then the rows that have many pairs."""
        degrees = np.diff(self.starts)
        is_hub = degrees > HUB
        self.vertices = np.where(is_hub, self.k + is_hub.cumsum() - 1, -1).astype(np.intc)
        by_columns = np.bincount(self.columns[:len(self)], minlength=self.k)
        self.factor = ApproximateCholesky(np.r_[by_columns, degrees[is_hub]])

    def precondition(self, ground, check_stop):
        """Eliminating the rows leaves a Laplacian on the columns, to which `ground` is added.

        In the factor, a star around a row's heaviest pair stands for the clique of its columns.
        """
        cdef const double[::1] d = self.conductances
        cdef Py_ssize_t i, e
        cdef double most
        if self.factor is None:
            self.number_vertices()
        self.factor.clear(len(self))
        with nogil:
            for i in range(self.n):
                most = 0.0
                for e in range(self.starts[i], self.starts[i + 1]):
                    most = max(most, d[e])
                for e in range(self.starts[i], self.starts[i + 1]):
                    if self.vertices[i] >= 0:
                        self.factor.add(self.columns[e], self.vertices[i], d[e])
                    elif self.columns[e] != self.heaviest[i]:
                        self.factor.add(self.columns[e], self.heaviest[i],
                                        d[e] * (most / (d[e] + most)))
        self.factor.factor(np.pad(ground, (0, self.factor.count - self.k)), check_stop)

    cdef inline double mean_step(self, Py_ssize_t i, const double* v) noexcept nogil:
        """Returns the mean of v over the row, less v at its heaviest pair, which keeps digits."""
        cdef double total = 0.0, origin = v[self.heaviest[i]]
        cdef Py_ssize_t e
        for e in range(self.starts[i], self.starts[i + 1]):
            total += self.conductances[e] * (v[self.columns[e]] - origin)
        return total * self.inverse_sums[i]

    cdef void multiply(self, const double* v, const double* ground, double* out) noexcept nogil:
        cdef const double* d = &self.conductances[0]
        cdef const int* columns = &self.columns[0]
        cdef Py_ssize_t i, e
        cdef double mean, origin
        active().multiply(v, ground, out, self.k)
        for i in range(self.n):
            if self.starts[i + 1] - self.starts[i] > 1:
                mean, origin = self.mean_step(i, v), v[self.heaviest[i]]
                for e in range(self.starts[i], self.starts[i + 1]):
                    out[columns[e]] += d[e] * ((v[columns[e]] - origin) - mean)

    def solve(self, double[::1] right, const double[::1] ground, double tol, int most, check_stop):
        """Finds the step by conjugate gradients. Returns the columns' part, and the products."""
        vectors = np.zeros((3, self.factor.count))
        cdef double[:, ::1] v = vectors
        cdef Descent descent = Descent(&v[0, 0], &right[0], &v[1, 0], &v[2, 0], self.k, INFINITY)
        cdef double first = 0.0
        cdef Py_ssize_t i, products = 0
        while products < most:
            check_stop()
            with nogil:
                v[2, :self.k], v[2, self.k:] = right, 0.0
                self.factor.solve(descent.image)
                turn(&descent)
                first = first or descent.energy
                if descent.energy <= tol * tol * first:
                    break
                self.multiply(descent.direction, &ground[0], descent.image)
                products += 1
                if not advance(&descent):
                    break
        for i in range(self.n):
            self.row_steps[i] -= self.mean_step(i, descent.x) + descent.x[self.heaviest[i]]
        return vectors[0, :self.k], products

    cdef inline double flow_change(self, Py_ssize_t i, Py_ssize_t e, double fall,
                                   double mu) noexcept nogil:
        """Newton's change of a pair's flow, given the fall of its slack."""
        cdef double flow = self.flows[e]
        return (mu * self.weight(i, self.columns[e]) + flow * fall) / self.slacks[e] - flow

    def falls(self, const double[::1] step, double mu, Py_ssize_t stride):
        """Returns the relative falls of the flows and slacks of every so many rows, in a step."""
        result = np.empty((2, np.diff(self.starts)[::stride].sum()))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t i, e, used = 0
        cdef double fall
        for i in range(0, self.n, stride):
            for e in range(self.starts[i], self.starts[i + 1]):
                fall = self.row_steps[i] + step[self.columns[e]]
                out[0, used] = -self.flow_change(i, e, fall, mu) / self.flows[e]
                out[1, used], used = fall / self.slacks[e], used + 1
        return result

    def longest(self, const double[::1] step, double length, double leeway, bint stiffens):
        """Shortens a step until no slack falls below -`leeway` of its pair's scale.

        If it `stiffens`, each such pair's flow is raised, so that the next solve only closes it.
        """
        cdef Py_ssize_t i, e
        cdef double fall, room, lighter, longest = length
        cdef int j
        with nogil:
            for i in range(self.n):
                for e in range(self.starts[i], self.starts[i + 1]):
                    j = self.columns[e]
                    fall = self.row_steps[i] + step[j]
                    if length * fall > self.slacks[e]:
                        lighter = self.lighter(i, j)
                        room = self.slacks[e] + 2 * leeway * self.weight(i, j) / lighter
                        longest = min(longest, room / fall)
                        if stiffens and length * fall > room:
                            self.flows[e] = min(self.flows[e] * fall / self.slacks[e], 2 * lighter)
        return longest

    def least_slacks(self, const double[::1] step, double length):
        """Returns each row's least slack, after the columns alone have moved so far."""
        result = np.empty(self.n)
        cdef double[::1] out = result
        cdef Py_ssize_t i, e
        cdef double least
        with nogil:
            for i in range(self.n):
                least = INFINITY
                for e in range(self.starts[i], self.starts[i + 1]):
                    least = min(least, self.slacks[e] - length * step[self.columns[e]])
                out[i] = least
        return result

    def move(self, const double[::1] step, double mu, double primal, double dual, double kept):
        """Takes these shares of the step. Each flow and slack keeps the share `kept` at least."""
        cdef Py_ssize_t i, e, j
        cdef double excess, fall
        with nogil:
            for i in range(self.n):
                excess = 0.0
                for e in range(self.starts[i], self.starts[i + 1]):
                    fall = dual * (self.row_steps[i] + step[self.columns[e]])
                    excess = max(excess, fall - (1 - kept) * self.slacks[e])
                self.f[i] += dual * self.row_steps[i] - excess
                for e in range(self.starts[i], self.starts[i + 1]):
                    fall = self.row_steps[i] + step[self.columns[e]]
                    self.flows[e] = min(2 * self.lighter(i, self.columns[e]), max(
                        self.flows[e] + primal * self.flow_change(i, e, fall, mu),
                        kept * self.flows[e]))
                    self.slacks[e] = max(self.slacks[e] - (dual * fall - excess),
                                         kept * self.slacks[e])
            for j in range(self.k):
                self.g[j] += dual * step[j]

    def prune(self, double least, double far):
        """Drops the pairs with less than the share `least` of their lighter point's mass.

        Those with a slack above `far` times their scale stay, since they may join two clusters.
        """
        cdef Py_ssize_t i, e, start = 0, used = 0
        cdef double lighter
        cdef int j
        with nogil:
            for i in range(self.n):
                for e in range(start, self.starts[i + 1]):
                    j = self.columns[used] = self.columns[e]
                    self.flows[used], self.slacks[used] = self.flows[e], self.slacks[e]
                    lighter = self.lighter(i, j)
                    used += ((self.flows[e] >= least * lighter) | (j == self.heaviest[i])
                             | (self.slacks[e] * lighter > 2 * far * self.weight(i, j)))
                start, self.starts[i + 1] = self.starts[i + 1], used

    def progress(self, double most):
        """Returns the mean of x s / w, the same with each capped, and the marginals' l1 error."""
        lacking = np.array(self.b)
        cdef double[::1] columns = lacking
        cdef Py_ssize_t i, e
        cdef double total = 0.0, capped = 0.0, error = 0.0, mass, product
        with nogil:
            for i in range(self.n):
                mass = self.a[i]
                for e in range(self.starts[i], self.starts[i + 1]):
                    mass -= self.flows[e]
                    columns[self.columns[e]] -= self.flows[e]
                    product = self.flows[e] * self.slacks[e] / self.weight(i, self.columns[e])
                    total, capped = total + product, capped + min(product, most)
                error += abs(mass)
        return total / len(self), capped / len(self), error + np.abs(lacking).sum()

    def plan(self, double least):
        """The rows, columns and flows of the pairs with this share of their lighter point."""
        ends, flows = np.empty((2, len(self)), dtype=np.intp), np.empty(len(self))
        cdef Py_ssize_t[:, ::1] ends_ = ends
        cdef double[::1] flows_ = flows
        cdef Py_ssize_t i, e, used = 0
        with nogil:
            for i in range(self.n):
                for e in range(self.starts[i], self.starts[i + 1]):
                    ends_[0, used], ends_[1, used], flows_[used] = i, self.columns[e], self.flows[e]
                    used += self.flows[e] >= least * self.lighter(i, self.columns[e])
        return ends[0, :used], ends[1, :used], flows[:used]


cdef inline double coordinate_step(double mass, double slope, double lowest,
                                   double wanted) noexcept nogil:
    return min(mass / slope * (1 - mass / wanted), 0.7 * lowest) if slope else 0.0
