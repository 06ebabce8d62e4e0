"""Shortest paths by Dijkstra's method: from one source, or from the nearest of many."""

import numpy as np

cimport cython
from libc.math cimport INFINITY

from bench_ot._kernels.graphs.arcs cimport Arcs
from bench_ot._kernels.graphs.heap cimport Heap, clear, lower, pop
from bench_ot._kernels.graphs.sums cimport Sum, plus

cdef enum:
    EFFORT = 4000000  # arcs that are scanned between two checks of the deadline


@cython.final
cdef class Search:
    """The room for one search at a time. A search takes time only for the nodes that it reaches."""

    cdef Arcs arcs
    cdef Heap heap
    cdef double[::1] keys, distances
    cdef int[::1] nodes, places, reached
    cdef unsigned char[::1] is_wanted
    cdef Py_ssize_t scanned

    def __init__(self, Arcs arcs):
        self.arcs, self.is_wanted = arcs, np.zeros(arcs.count, np.uint8)
        self.keys, self.distances = np.full((2, arcs.count + 4), np.inf)
        self.nodes, self.places, self.reached = np.full((3, arcs.count), -1, np.intc)
        self.heap = Heap(&self.keys[0], &self.nodes[0], &self.places[0], 0)

    cdef void run(self, int source, const Py_ssize_t* targets, Py_ssize_t count,
                  double* out) noexcept nogil:
        """Stops as soon as it knows the distances to all the targets."""
        cdef const Py_ssize_t* pointers = &self.arcs.pointers[0]
        cdef const int* heads = &self.arcs.heads[0]
        cdef const double* lengths = &self.arcs.lengths[0]
        cdef double* distances = &self.distances[0]
        cdef unsigned char* is_wanted = &self.is_wanted[0]
        cdef int* reached = &self.reached[0]
        cdef Heap heap = self.heap
        cdef Py_ssize_t e, missing = 0, used = 0
        cdef double distance
        cdef int u
        for e in range(count):
            missing += not is_wanted[targets[e]]
            is_wanted[targets[e]] = True
        distances[source] = 0.0
        lower(&heap, source, 0.0)
        while heap.size and missing:
            u = reached[used] = pop(&heap)
            used, missing = used + 1, missing - is_wanted[u]
            self.scanned += 1 + pointers[u + 1] - pointers[u]
            for e in range(pointers[u], pointers[u + 1]):
                distance = distances[u] + lengths[e]
                if distance < distances[heads[e]]:
                    distances[heads[e]] = distance
                    lower(&heap, heads[e], distance)
        for e in range(count):
            out[e], is_wanted[targets[e]] = distances[targets[e]], False
        for e in range(used):
            distances[reached[e]] = INFINITY
        for e in range(heap.size):
            distances[heap.nodes[e]] = INFINITY
        clear(&heap)
        self.scanned += count

    cdef int check(self, check_stop) except -1 nogil:
        if self.scanned > EFFORT:
            self.scanned = 0
            with gil:
                check_stop()
        return 0

    def table(self, const Py_ssize_t[::1] sources, const Py_ssize_t[::1] targets, check_stop):
        """The distance from each source to each target."""
        result = np.empty((len(sources), len(targets)))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t i
        with nogil:
            for i in range(sources.shape[0]):
                self.run(sources[i], &targets[0], targets.shape[0], &out[i, 0])
                self.check(check_stop)
        return result

    def pairs(self, const Py_ssize_t[::1] sources, const Py_ssize_t[::1] targets, check_stop):
        """The distance within each pair. Those with the same source should be together."""
        result = np.empty(len(sources))
        cdef double[::1] out = result
        cdef Py_ssize_t e, first = 0
        with nogil:
            for e in range(1, sources.shape[0] + 1):
                if e == sources.shape[0] or sources[e] != sources[first]:
                    self.run(sources[first], &targets[first], e - first, &out[first])
                    self.check(check_stop)
                    first = e
        return result


def nearest(Arcs arcs, const Py_ssize_t[::1] sources, const double[::1] starts, check_stop):
    """Each node's least sum of a source's start and its distance from that source.

    It also returns the position of that source, and the node before it on the path, or -1.
    """
    cdef Search search = Search(arcs)
    cdef Heap* heap = &search.heap
    totals, links = np.full((arcs.count, 2), np.inf), np.full((2, arcs.count), -1, np.intp)
    cdef double[:, ::1] totals_ = totals
    cdef Sum* sums = <Sum*>&totals_[0, 0]
    cdef Py_ssize_t[::1] origins = links[0], parents = links[1]
    cdef Py_ssize_t e
    cdef Sum total
    cdef int u, v
    with nogil:
        for e in range(sources.shape[0]):
            v = sources[e]
            if starts[e] < sums[v].high:
                sums[v], origins[v] = Sum(starts[e], 0.0), e
                lower(heap, v, starts[e])
        while heap.size:
            u = pop(heap)
            search.is_wanted[u] = True  # here it marks the settled nodes
            for e in range(arcs.pointers[u], arcs.pointers[u + 1]):
                v, total = arcs.heads[e], plus(sums[u], arcs.lengths[e])
                if not search.is_wanted[v] and (
                    total.high < sums[v].high
                    or (total.high == sums[v].high and total.low < sums[v].low)
                ):
                    sums[v], origins[v], parents[v] = total, origins[u], u
                    lower(heap, v, total.high)
            search.scanned += 1 + arcs.pointers[u + 1] - arcs.pointers[u]
            search.check(check_stop)
    return totals[:, 0].copy(), links[0], links[1]
