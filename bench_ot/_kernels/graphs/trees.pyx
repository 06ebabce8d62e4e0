"""A forest on the nodes of a graph, given by each node's parent. A root has the parent -1."""

import numpy as np

cimport cython
from libc.math cimport INFINITY

from bench_ot._kernels.graphs.arcs cimport Arcs
from bench_ot._kernels.graphs.sums cimport Sum, difference, plus

cdef struct Place:
    Sum[2] lengths  # of the path from the root: upwards, and downwards
    int[2] gaps  # how many of its arcs the graph lacks in those directions
    int depth, jump


@cython.final
cdef class Forest:
    cdef const Py_ssize_t[::1] parents_
    cdef Py_ssize_t[::1] order_
    cdef readonly object parents, order  # in that order each node comes before its parent

    def __init__(self, parents):
        cdef Py_ssize_t first, v, used = 0, count = len(parents)
        if not -1 <= parents.min() <= parents.max() < count:
            raise ValueError("a node's parent is not a node")
        self.parents_ = self.parents = parents
        self.order_ = self.order = np.empty(count, np.intp)
        cdef Py_ssize_t[::1] children = np.bincount(parents + 1, minlength=count + 1)[1:]
        for first in range(count):
            v = first
            while v >= 0 and children[v] == 0:
                self.order_[used], children[v], used = v, -1, used + 1
                v = self.parents_[v]
                if v >= 0:
                    children[v] -= 1
        if used < count:
            raise ValueError("the parents form a cycle")

    def subtree_sums(self, const double[::1] values):
        """Each is rounded only once."""
        totals = np.c_[values, np.zeros(len(values))]
        cdef double[:, ::1] totals_ = totals
        cdef Sum* sums = <Sum*>&totals_[0, 0]
        cdef Py_ssize_t step, v, parent
        for step in range(len(values)):
            v = self.order_[step]
            parent = self.parents_[v]
            if parent >= 0:
                sums[parent] = plus(plus(sums[parent], sums[v].high), sums[v].low)
        return totals[:, 0].copy()

    def roots(self):
        """Each node's root."""
        result = np.empty(len(self.parents), np.intp)
        cdef Py_ssize_t[::1] roots = result
        cdef Py_ssize_t step, v
        for step in range(len(roots) - 1, -1, -1):
            v = self.order_[step]
            roots[v] = v if self.parents_[v] < 0 else roots[self.parents_[v]]
        return result

    def rerooted(self, const Py_ssize_t[::1] roots):
        """The same trees under other roots, at most one for each."""
        result = np.array(self.parents)
        cdef Py_ssize_t[::1] parents = result
        cdef Py_ssize_t e, v, below, above
        for e in range(len(roots)):
            v, below = roots[e], -1
            while v >= 0:
                above = parents[v]
                parents[v], below, v = below, v, above
        return Forest(result)

    def downstream(self, const double[::1] upwards):
        """Orders the nodes so that flow on the arcs to the parents only goes to later nodes."""
        order = self.order
        sends_up = np.asarray(upwards)[order] > 0
        return np.concatenate([order[sends_up], order[~sends_up][::-1]])

    def path_lengths(self, Arcs arcs, const Py_ssize_t[::1] sources,
                     const Py_ssize_t[::1] targets):
        """The length of each pair's path in the forest, or +inf if the arcs offer no such path."""
        cdef Py_ssize_t e, count = len(self.parents)
        cdef unsigned char[::1] place_bytes = np.zeros(count * sizeof(Place), np.uint8)
        cdef Place* places = <Place*>&place_bytes[0]
        cdef int u, v, apex
        result = np.full(len(sources), np.inf)
        cdef double[::1] out = result
        with nogil:
            for e in range(count - 1, -1, -1):
                self.descend(arcs, places, self.order_[e])
            for e in range(sources.shape[0]):
                u, v = sources[e], targets[e]
                apex = self.common_ancestor(places, u, v)
                if apex >= 0 and (places[u].gaps[0] == places[apex].gaps[0]
                                  and places[v].gaps[1] == places[apex].gaps[1]):
                    out[e] = (difference(places[u].lengths[0], places[apex].lengths[0])
                              + difference(places[v].lengths[1], places[apex].lengths[1]))
        return result

    cdef void descend(self, Arcs arcs, Place* places, int v) noexcept nogil:
        cdef int way, jump, parent = self.parents_[v]
        cdef double length
        if parent < 0:
            places[v].jump = v
            return
        places[v], jump = places[parent], places[parent].jump
        for way in range(2):
            length = arcs.length(parent, v) if way else arcs.length(v, parent)
            if length == INFINITY:
                places[v].gaps[way] += 1
            else:
                places[v].lengths[way] = plus(places[v].lengths[way], length)
        # Jumps of skew-binary lengths reach any ancestor in logarithmic time (Myers 1983).
        places[v].depth += 1
        if places[parent].depth + places[places[jump].jump].depth == 2 * places[jump].depth:
            places[v].jump = places[jump].jump
        else:
            places[v].jump = parent

    cdef int common_ancestor(self, const Place* places, int u, int v) noexcept nogil:
        """The lowest one, or -1."""
        if places[u].depth < places[v].depth:
            u, v = v, u
        while places[u].depth > places[v].depth:
            u = (places[u].jump if places[places[u].jump].depth >= places[v].depth
                 else self.parents_[u])
        while u != v:
            if places[u].jump == places[v].jump or places[u].depth == 0:
                u, v = self.parents_[u], self.parents_[v]
            else:
                u, v = places[u].jump, places[v].jump
        return u
