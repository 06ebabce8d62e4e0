"""The arcs of a directed graph, in compressed rows."""

import numpy as np

cimport cython
from libc.math cimport INFINITY


@cython.final
cdef class Arcs:
    """They are sorted by tail and head. Loops go, and of parallel arcs the shortest stays."""

    def __init__(self, const Py_ssize_t[::1] tails, const Py_ssize_t[::1] heads,
                 const double[::1] lengths, Py_ssize_t count):
        cdef Py_ssize_t e, v, place, first, used = 0, given = len(lengths)
        cdef Py_ssize_t[::1] by_head = np.empty(given, np.intp)
        cdef Py_ssize_t[::1] ends = np.zeros(count + 1, np.intp)
        self.count, self.pointers = count, np.zeros(count + 2, np.intp)
        self.heads, self.lengths = np.empty(given, np.intc), np.empty(given)
        with nogil:  # two counting sorts
            for e in range(given):
                ends[heads[e] + 1] += 1
                self.pointers[tails[e] + 2] += 1
            for v in range(count):
                ends[v + 1] += ends[v]
                self.pointers[v + 2] += self.pointers[v + 1]
            for e in range(given):
                by_head[ends[heads[e]]] = e
                ends[heads[e]] += 1
            for first in range(given):
                e = by_head[first]
                place = self.pointers[tails[e] + 1]
                self.heads[place], self.lengths[place] = heads[e], lengths[e]
                self.pointers[tails[e] + 1] += 1
            first = 0
            for v in range(count):
                for e in range(first, self.pointers[v + 1]):
                    if used > self.pointers[v] and self.heads[used - 1] == self.heads[e]:
                        self.lengths[used - 1] = min(self.lengths[used - 1], self.lengths[e])
                    elif self.heads[e] != v:
                        self.heads[used], self.lengths[used] = self.heads[e], self.lengths[e]
                        used += 1
                first, self.pointers[v + 1] = self.pointers[v + 1], used
        self.pointers = self.pointers[:count + 1]
        self.heads, self.lengths = np.array(self.heads[:used]), np.array(self.lengths[:used])

    def __len__(self):
        return self.pointers[self.count]

    def __reduce__(self):
        return Arcs, (*self.listed(), self.count)

    def listed(self):
        """Their tails, heads and lengths."""
        tails = np.arange(self.count).repeat(np.diff(self.pointers))
        return tails, np.asarray(self.heads).astype(np.intp), np.array(self.lengths)

    cdef double length(self, int tail, int head) noexcept nogil:
        cdef Py_ssize_t first = self.pointers[tail], span = self.pointers[tail + 1] - first
        while span > 1:
            first += (span >> 1) * (self.heads[first + (span >> 1)] <= head)
            span -= span >> 1
        return self.lengths[first] if span and self.heads[first] == head else INFINITY

    def lengths_of(self, const Py_ssize_t[::1] tails, const Py_ssize_t[::1] heads):
        """It is +inf where there is no such arc, or a node is -1."""
        result = np.full(len(tails), np.inf)
        cdef double[::1] out = result
        cdef Py_ssize_t e
        with nogil:
            for e in range(tails.shape[0]):
                if tails[e] >= 0:
                    out[e] = self.length(tails[e], heads[e])
        return result
