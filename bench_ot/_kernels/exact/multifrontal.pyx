"""Multifrontal Cholesky (Duff and Reid 1983) of B D B', after the rows of a plan are eliminated.

Each pair has a column in B, with a 1 and a -1 at its two `ends`; an end of -1 is absent. A row of
the plan whose pairs have the scalings d adds the element B (diag(d) - d d' / sum(d)) B'. No two
pairs of a row may share an end.
"""

import numpy as np

from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from bench_ot._kernels.exact.dissection import Dissection

cdef enum:
    NONE = -1
    BLOCK = 64  # pivots at a time; BLAS multiplies faster than it solves
    CHECK_FLOPS = 100000000

cdef int STRIDE = 1
cdef double ONE = 1.0, MINUS_ONE = -1.0, ZERO = 0.0


cdef struct Front:
    # The lower triangle of a dense matrix, by columns: the pivots', and then the rest.
    int pivots, rest, size
    double* panel
    double* update
    const int* boundary  # the places in the order of the rest


cdef inline double* column_of(const Front* front, Py_ssize_t j) noexcept nogil:
    if j < front.pivots:
        return front.panel + j * front.size
    return front.update + (j - front.pivots) * front.rest - front.pivots


cdef inline void add(const Front* front, int i, int j, double value) noexcept nogil:
    if min(i, j) != NONE:
        column_of(front, min(i, j))[max(i, j)] += value


cdef class Cholesky:
    """Row r has the pairs from `pointers[r]` to `pointers[r + 1]`. `places` guide the ordering.

    Making it only analyses the pattern, which gives the `flops` of a factorisation, and the
    `entries` of the workspace that it needs.
    """

    cdef const Py_ssize_t[::1] pointers
    cdef int[:, ::1] ends  # as places in the order
    cdef int[::1] order, boundaries, local, scattered
    cdef Py_ssize_t[::1] starts, parents, boundary_starts, panel_starts, update_starts
    cdef Py_ssize_t[::1] first_child, next_child, first_row, next_row
    cdef double[::1] workspace, diagonal
    cdef object check_stop
    cdef double unchecked
    cdef readonly double flops
    cdef readonly Py_ssize_t entries

    def __init__(self, pointers, ends, places, int leaf, check_stop):
        self.pointers, self.check_stop, count = pointers, check_stop, len(places)
        tree = Dissection(2 * pointers, ends.ravel(), places, leaf, check_stop)
        self.order, self.workspace = tree.order, None
        self.starts, self.parents = np.array(tree.starts), np.array(tree.parents)
        ranks = np.full(count + 1, NONE, dtype=np.intc)
        ranks[tree.order] = np.arange(count)
        self.ends, self.diagonal = ranks[ends], np.empty(count)
        self.local, self.scattered = np.empty((2, count + 1), dtype=np.intc)
        self.find_boundaries(np.repeat(np.arange(len(tree.parents)), np.diff(tree.starts)))
        self.lay_out()

    cdef find_boundaries(self, const Py_ssize_t[::1] front_of):
        """A row goes to the front of its first unknown, and a boundary is what a front hands on."""
        cdef Py_ssize_t fronts = self.parents.shape[0], rows = self.pointers.shape[0] - 1
        cdef Py_ssize_t r, t, at, link, u, first, count = front_of.shape[0]
        cdef const int* ends = &self.ends[0, 0]
        self.first_row, self.next_row = np.full(fronts, NONE), np.empty(rows, dtype=np.intp)
        cdef Py_ssize_t[::1] first_link = np.full(count, NONE)
        cdef Py_ssize_t[:, ::1] links = np.empty((2 * self.ends.shape[0], 2), dtype=np.intp)
        for r in range(rows):
            first = count
            for at in range(2 * self.pointers[r], 2 * self.pointers[r + 1]):
                if ends[at] != NONE:
                    first = min(first, ends[at])
            t = front_of[first]
            self.next_row[r], self.first_row[t] = self.first_row[t], r
            for at in range(2 * self.pointers[r], 2 * self.pointers[r + 1]):
                if ends[at] >= self.starts[t + 1]:
                    links[at, 0], links[at, 1] = first_link[ends[at]], t
                    first_link[ends[at]] = at
        cdef Py_ssize_t[::1] latest, filled = np.zeros(fronts + 1, dtype=np.intp)
        cdef bint is_counted
        for is_counted in range(2):
            latest = np.full(fronts, NONE)
            for u in range(count):
                link = first_link[u]
                while link != NONE:
                    link, t = links[link, 0], links[link, 1]
                    while t != front_of[u] and latest[t] != u:
                        if is_counted:
                            self.boundaries[filled[t]] = u
                        filled[t] += 1
                        latest[t], t = u, self.parents[t]
            if not is_counted:
                self.boundary_starts = np.cumsum(filled) - filled
                filled = self.boundary_starts.copy()
                self.boundaries = np.empty(filled[fronts] + 1, dtype=np.intc)

    cdef lay_out(self):
        """Updates wait on two stacks, for odd and for even depths, so that none has to be moved."""
        cdef Py_ssize_t t, child, fronts = self.parents.shape[0]
        pivots, rest = np.diff(self.starts), np.diff(self.boundary_starts)
        self.flops = (pivots * (pivots**2 / 3 + 1.0 * rest * (pivots + rest))).sum()
        self.panel_starts = np.r_[0, np.cumsum(pivots * (pivots + rest))]
        self.first_child, self.next_child = np.full((2, fronts), NONE)
        cdef Py_ssize_t[::1] stack = np.zeros(fronts, dtype=np.intp), sizes = rest**2
        cdef Py_ssize_t[2] tops = [0, 0], highest = [0, 0]
        for t in range(fronts - 2, -1, -1):
            stack[t] = 1 - stack[self.parents[t]]
            self.next_child[t] = self.first_child[self.parents[t]]
            self.first_child[self.parents[t]] = t
        self.update_starts = np.empty(fronts, dtype=np.intp)
        for t in range(fronts):
            self.update_starts[t] = self.panel_starts[fronts] + tops[stack[t]]
            tops[stack[t]] += sizes[t]
            highest[stack[t]] = max(highest[stack[t]], tops[stack[t]])
            child = self.first_child[t]
            while child != NONE:
                tops[stack[child]] -= sizes[child]
                child = self.next_child[child]
        for t in range(fronts):
            self.update_starts[t] += stack[t] * highest[0]
        self.entries = self.panel_starts[fronts] + highest[0] + highest[1]

    cdef Front front(self, Py_ssize_t t) noexcept nogil:
        cdef int pivots = self.starts[t + 1] - self.starts[t]
        cdef int rest = self.boundary_starts[t + 1] - self.boundary_starts[t]
        return Front(pivots, rest, pivots + rest, &self.workspace[0] + self.panel_starts[t],
                     &self.workspace[0] + self.update_starts[t],
                     &self.boundaries[self.boundary_starts[t]])

    cdef void add_row(self, const Front* front, Py_ssize_t r, const double* d) noexcept nogil:
        cdef Py_ssize_t s, t, end, first = self.pointers[r], last = self.pointers[r + 1]
        cdef const int* local = &self.local[1]
        cdef int plus, minus
        cdef double total = 0.0, share, value, own
        for s in range(first, last):
            total += d[s]
        for s in range(first, last):
            plus, minus = local[self.ends[s, 0]], local[self.ends[s, 1]]
            share, own = d[s] / total, 0.0  # the diagonal is summed, since a difference cancels
            for t in range(first, last):
                value = share * d[t]
                own += value if t != s else 0.0
                if t < s:
                    add(front, plus, local[self.ends[t, 0]], -value)
                    add(front, minus, local[self.ends[t, 1]], -value)
                    add(front, plus, local[self.ends[t, 1]], value)
                    add(front, minus, local[self.ends[t, 0]], value)
            add(front, plus, plus, own)
            add(front, minus, minus, own)
            add(front, plus, minus, -own)
            for end in range(2):
                if self.ends[s, end] != NONE:
                    self.diagonal[self.ends[s, end]] += own

    cdef void add_update(self, const Front* front, Front child) noexcept nogil:
        cdef int* places = &self.scattered[0]
        cdef Py_ssize_t i, j
        cdef double* column
        cdef const double* source
        for i in range(child.rest):
            places[i] = self.local[1 + child.boundary[i]]
        for j in range(child.rest):
            column, source = column_of(front, places[j]), child.update + j * child.rest
            for i in range(j, child.rest):
                column[places[i]] += source[i]

    cdef void assemble(self, const Front* front, Py_ssize_t t, const double* d) noexcept nogil:
        cdef Py_ssize_t j, r = self.first_row[t], child = self.first_child[t]
        for j in range(front.size):
            memset(column_of(front, j) + j, 0, (front.size - j) * sizeof(double))
            self.local[1 + (self.starts[t] + j if j < front.pivots
                            else front.boundary[j - front.pivots])] = j
        while r != NONE:
            self.add_row(front, r, d)
            r = self.next_row[r]
        while child != NONE:
            self.add_update(front, self.front(child))
            child = self.next_child[child]

    cdef int eliminate(self, Front* front) except -1 nogil:
        """Returns whether the pivots were positive."""
        cdef int done = 0, width, below, later, failure
        cdef double* corner
        cdef double* trailing
        while done < front.pivots:
            width = min(BLOCK, front.pivots - done)
            corner, done = column_of(front, done) + done, done + width
            below, later = front.size - done, front.pivots - done
            dpotrf("L", &width, corner, &front.size, &failure)
            if failure:
                return False
            dtrsm("R", "L", "T", "N", &below, &width, &ONE, corner, &front.size, corner + width,
                  &front.size)
            if later:
                trailing = column_of(front, done) + done
                dsyrk("L", "N", &later, &width, &MINUS_ONE, corner + width, &front.size, &ONE,
                      trailing, &front.size)
                dgemm("N", "T", &front.rest, &later, &width, &MINUS_ONE, corner + width + later,
                      &front.size, corner + width, &front.size, &ONE, trailing + later, &front.size)
            if front.rest:
                dsyrk("L", "N", &front.rest, &width, &MINUS_ONE, corner + width + later,
                      &front.size, &ONE, front.update, &front.rest)
            self.unchecked += <double>width * below * below
            if self.unchecked > CHECK_FLOPS:
                self.unchecked = 0.0
                with gil:
                    self.check_stop()
        return True

    def factorise(self, const double[::1] d, double share):
        """Adds a `share` of itself to the diagonal. False if it is still not positive definite."""
        cdef Py_ssize_t t, j
        cdef Front front
        cdef bint is_definite = True
        if self.workspace is None:
            self.workspace = np.empty(self.entries)
        self.local[0] = NONE
        self.diagonal[:] = 0.0
        with nogil:
            for t in range(self.parents.shape[0]):
                front = self.front(t)
                self.assemble(&front, t, &d[0])
                for j in range(front.pivots):
                    add(&front, j, j, share * self.diagonal[self.starts[t] + j])
                is_definite = self.eliminate(&front)
                if not is_definite:
                    break
        return is_definite

    def solve(self, side):
        ordered = side[self.order]
        cdef double[::1] x = ordered, outer = np.empty(len(side))
        cdef Py_ssize_t t, i
        cdef Front front
        cdef double* own
        with nogil:
            for t in range(self.parents.shape[0]):
                front, own = self.front(t), &x[0] + self.starts[t]
                if front.pivots:
                    dtrsv("L", "N", "N", &front.pivots, front.panel, &front.size, own, &STRIDE)
                    dgemv("N", &front.rest, &front.pivots, &ONE, front.panel + front.pivots,
                          &front.size, own, &STRIDE, &ZERO, &outer[0], &STRIDE)
                    for i in range(front.rest):
                        x[front.boundary[i]] -= outer[i]
            for t in range(self.parents.shape[0] - 1, -1, -1):
                front, own = self.front(t), &x[0] + self.starts[t]
                if front.pivots:
                    for i in range(front.rest):
                        outer[i] = x[front.boundary[i]]
                    dgemv("T", &front.rest, &front.pivots, &MINUS_ONE, front.panel + front.pivots,
                          &front.size, &outer[0], &STRIDE, &ONE, own, &STRIDE)
                    dtrsv("L", "T", "N", &front.pivots, front.panel, &front.size, own, &STRIDE)
        result = np.empty(len(side))
        result[self.order] = ordered
        return result
