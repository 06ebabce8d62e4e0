"""An approximate Cholesky factor of a graph Laplacian plus a positive diagonal, to precondition it.

Eliminating a vertex joins all its neighbours. A random tree with the same expectation stands for
that clique, so the edges never grow in number, in any dimension (Kyng and Sachdeva 2016; Gao, Kyng
and Spielman 2023).
"""

import numpy as np

cimport cython
from libc.string cimport memcpy, memset

cdef enum:
    OCTAVES = 16  # neighbours are ranked by weight within a factor of 2, down to so many factors
    HIGH_DEGREE = 24
    CHECK_ENTRIES = 500000


cdef inline int exponent(double x) noexcept nogil:
    cdef unsigned long long bits
    memcpy(&bits, &x, sizeof(double))
    return bits >> 52


@cython.final
cdef class ApproximateCholesky:
    """Each edge is in the linked list of its end that is eliminated first."""

    def __init__(self, degrees):
        """Vertices with near numbers should be near in the graph."""
        # Every other vertex goes first, as in cyclic reduction, so a round reads memory in order.
        # A tree is a poor stand-in for a large clique, so vertices of high degree go last.
        count = len(degrees)
        numbers, classes = np.arange(1, count + 1), np.frexp(degrees // HIGH_DEGREE)[1]
        self.order = np.lexsort((numbers & -numbers, classes)).astype(np.intc)
        self.ranks, self.firsts, self.places, self.ranked = np.full((4, count), -1, dtype=np.intc)
        np.asarray(self.ranks)[self.order] = numbers - 1
        self.ground, self.inverse_pivots, self.weights, self.sums = np.empty((4, count))
        self.found, self.buckets = np.empty(2 * count, dtype=np.intc), np.empty(count, np.uint8)
        self.neighbours, self.multipliers = np.empty(0, dtype=np.intc), np.empty(0)
        self.starts, self.count, self.state = np.zeros(count + 1, dtype=np.intp), count, 1

    cdef void clear(self, Py_ssize_t capacity):
        """Starts a new graph, of at most so many edges."""
        self.edge_bytes = np.empty((capacity + 1) * sizeof(Edge), dtype=np.uint8)
        self.edges, self.used, self.firsts[:] = <Edge*>&self.edge_bytes[0], 0, -1

    cdef inline void link(self, int slot, int u, int v, double weight) noexcept nogil:
        cdef int first = u if self.ranks[u] < self.ranks[v] else v
        self.edges[slot] = Edge(weight, u + v - first, self.firsts[first])
        self.firsts[first] = slot

    cdef void add(self, int u, int v, double weight) noexcept nogil:
        self.link(self.used, u, v, weight)
        self.used += 1

    cdef inline int gather(self, int v) noexcept nogil:
        """Lists v's neighbours in `found`, each beside the slot of one of its edges."""
        cdef int* found = &self.found[0]
        cdef int* places = &self.places[0]
        cdef double* weights = &self.weights[0]
        cdef int place, degree = 0, slot = self.firsts[v]
        cdef bint is_new
        cdef Edge edge
        while slot >= 0:
            edge = self.edges[slot]
            is_new, weights[degree] = places[edge.other] < 0, 0.0
            place = places[edge.other] = degree if is_new else places[edge.other]
            found[2 * place], found[2 * place + 1] = edge.other, slot
            weights[place] += edge.weight
            degree, slot = degree + is_new, edge.following
        for place in range(degree):
            places[found[2 * place]] = -1
        return degree

    cdef inline void rank(self, int degree) noexcept nogil:
        """Orders the neighbours from heavy to light, by a counting sort."""
        cdef int[OCTAVES + 1] counts
        cdef int place, bucket, top = 0
        memset(counts, 0, sizeof(counts))
        for place in range(degree):
            top = max(top, exponent(self.weights[place]))
        for place in range(degree):
            bucket = self.buckets[place] = min(top - exponent(self.weights[place]), OCTAVES - 1)
            counts[bucket + 1] += 1
        for bucket in range(OCTAVES):
            counts[bucket + 1] += counts[bucket]
        for place in range(degree):
            self.ranked[counts[self.buckets[place]]] = place
            counts[self.buckets[place]] += 1

    cdef void eliminate(self, Py_ssize_t step) noexcept nogil:
        cdef int v = self.order[step], degree = self.gather(v), at, place, partner, span
        cdef int* neighbours = &self.neighbours[self.starts[step]]
        cdef double* multipliers = &self.multipliers[self.starts[step]]
        cdef double* sums = &self.sums[0]
        cdef double total = 0.0, drawn, inverse
        self.rank(degree)
        for at in range(degree):
            place, sums[at] = self.ranked[at], total
            neighbours[at], total = self.found[2 * place], total + self.weights[place]
        inverse = self.inverse_pivots[step] = 1.0 / (total + self.ground[v])
        self.starts[step + 1] = self.starts[step] + degree
        for at in range(degree):
            place = self.ranked[at]
            multipliers[at] = self.weights[place] * inverse
            self.ground[neighbours[at]] += multipliers[at] * self.ground[v]
            if at:  # it is joined to one of the heavier neighbours, drawn by weight
                self.state = self.state * 6364136223846793005ULL + 1442695040888963407ULL
                drawn, partner, span = <int>(self.state >> 34) * 2.0 ** -30 * sums[at], 0, at
                while span > 1:
                    partner += (span >> 1) * (sums[partner + (span >> 1)] <= drawn)
                    span -= span >> 1
                self.link(self.found[2 * place + 1], neighbours[at], neighbours[partner],
                          multipliers[at] * sums[at])

    cdef factor(self, const double[::1] ground, check_stop):
        """`ground` is the diagonal that is added. The graph is used up."""
        cdef Py_ssize_t step = 0, most, room
        self.ground[:] = ground
        while step < self.count:
            check_stop()
            most = self.starts[step] + min(CHECK_ENTRIES, self.used + 1)
            if len(self.neighbours) < most + self.count:
                room = most + most // 2 + self.count
                self.neighbours = grown(self.neighbours, self.starts[step], room)
                self.multipliers = grown(self.multipliers, self.starts[step], room)
            with nogil:
                while step < self.count and self.starts[step] < most:
                    self.eliminate(step)
                    step += 1
        self.edge_bytes = None

    cdef void solve(self, double* x) noexcept nogil:
        cdef const int* neighbours = &self.neighbours[0]
        cdef const double* multipliers = &self.multipliers[0]
        cdef Py_ssize_t step, e
        cdef double value
        for step in range(self.count):
            value = x[self.order[step]]
            for e in range(self.starts[step], self.starts[step + 1]):
                x[neighbours[e]] += multipliers[e] * value
        for step in range(self.count - 1, -1, -1):
            value = x[self.order[step]] * self.inverse_pivots[step]
            for e in range(self.starts[step], self.starts[step + 1]):
                value += multipliers[e] * x[neighbours[e]]
            x[self.order[step]] = value


cdef grown(values, Py_ssize_t kept, Py_ssize_t room):
    result = np.empty(room, dtype=np.asarray(values).dtype)
    result[:kept] = values[:kept]
    return result
