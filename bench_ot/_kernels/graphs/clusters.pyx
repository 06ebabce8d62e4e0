"""Groups the nodes of a graph with their neighbours, for a coarser graph."""

import numpy as np

from libc.math cimport INFINITY

from bench_ot._kernels.graphs.arcs cimport Arcs


def matched(Arcs arcs, const double[::1] sizes):
    """Labels clusters of about two nodes, and returns the size of each: its diameter, roughly.

    A node is matched with its nearest free neighbour, unless a cluster is much nearer.
    """
    result, grown = np.full(arcs.count, -1, np.intp), np.empty(arcs.count)
    cdef Py_ssize_t[::1] labels = result
    cdef double[::1] diameters = grown
    cdef Py_ssize_t e, u, v, partner, used = 0
    cdef double size, least
    with nogil:
        for u in range(arcs.count):
            if labels[u] >= 0:
                continue
            partner, least = -1, INFINITY
            for e in range(arcs.pointers[u], arcs.pointers[u + 1]):
                v = arcs.heads[e]
                size = arcs.lengths[e] + (sizes[v] if labels[v] < 0 else 2 * diameters[labels[v]])
                size *= 1 if labels[v] < 0 else 2
                if size < least:
                    partner, least = e, size
            if partner < 0:
                labels[u], diameters[used], used = used, sizes[u], used + 1
                continue
            v = arcs.heads[partner]
            if labels[v] < 0:
                labels[v], diameters[used], used = used, sizes[v], used + 1
            labels[u] = labels[v]
            diameters[labels[u]] += sizes[u] + arcs.lengths[partner]
    return result, grown[:used]
