"""The loops of a contraction hierarchy: a round of its making, and the sweep that uses it."""

import numpy as np

from libc.math cimport INFINITY

from bench_ot._kernels.graphs.arcs cimport Arcs

cdef enum:
    LANES = 8  # searches that share a sweep; their distances to a node fill a cache line
    HUB_DEGREE = 64  # no detour is sought through a node with more arcs
    EFFORT = 4000000  # arcs that are swept between two checks of the deadline


def independent(tails, heads, const Py_ssize_t[::1] candidates, Py_ssize_t count):
    """Marks each candidate in turn, unless an arc joins it to a marked one. Tails must ascend."""
    result = np.zeros(count, bool)
    cdef unsigned char[::1] is_chosen = result.view(np.uint8), is_barred = np.zeros(count, np.uint8)
    cdef const Py_ssize_t[::1] pointers = np.r_[0, np.bincount(tails, minlength=count).cumsum()]
    cdef const Py_ssize_t[::1] ends = heads
    cdef Py_ssize_t at, e, v
    for at in range(len(candidates)):
        v = candidates[at]
        for e in range(pointers[v], pointers[v + 1]):
            is_barred[v] |= is_chosen[ends[e]]
        if not is_barred[v]:
            is_chosen[v] = True
            for e in range(pointers[v], pointers[v + 1]):
                is_barred[ends[e]] = True
    return result


def have_detours(Arcs arcs):
    """Marks the arcs that two shorter ones can replace."""
    result = np.zeros(len(arcs), bool)
    cdef unsigned char[::1] has_detour = result.view(np.uint8)
    cdef Py_ssize_t[::1] arc_to = np.full(arcs.count, -1, np.intp)
    cdef const Py_ssize_t* pointers = &arcs.pointers[0]
    cdef const double* lengths = &arcs.lengths[0]
    cdef Py_ssize_t u, v, first, second, direct
    with nogil:
        for u in range(arcs.count):
            for first in range(pointers[u], pointers[u + 1]):
                arc_to[arcs.heads[first]] = first
            for first in range(pointers[u], pointers[u + 1]):
                v = arcs.heads[first]
                if pointers[v + 1] - pointers[v] > HUB_DEGREE:
                    continue
                for second in range(pointers[v], pointers[v + 1]):
                    direct = arc_to[arcs.heads[second]]
                    if direct >= pointers[u]:
                        has_detour[direct] |= (
                            (lengths[first] + lengths[second] <= lengths[direct])
                            & (max(lengths[first], lengths[second]) < lengths[direct]))
    return result


cdef inline void relax(const double* tail, double length, double* head) noexcept nogil:
    cdef double[LANES] through
    cdef int lane
    for lane in range(LANES):
        through[lane] = tail[lane] + length
    for lane in range(LANES):
        head[lane] = through[lane] if through[lane] < head[lane] else head[lane]


def table(const int[::1] tails, const int[::1] heads, const double[::1] lengths,
          Py_ssize_t climbing, Py_ssize_t count, const Py_ssize_t[::1] sources,
          const Py_ssize_t[::1] targets, check_stop):
    """Returns distances, if the arcs are in the order of some shortest path between any two nodes.

    Few of the first arcs, the `climbing` ones, can be reached from a source.
    """
    result = np.empty((len(sources), len(targets)))
    cdef double[:, ::1] out = result, distances = np.empty((count, LANES))
    cdef unsigned char[::1] is_reached = np.empty(count, np.uint8)
    cdef double* labels = &distances[0, 0]
    cdef Py_ssize_t e, lane, lanes, first = 0, swept = 0
    with nogil:
        while first < sources.shape[0]:
            lanes, is_reached[:] = min(<Py_ssize_t>LANES, sources.shape[0] - first), False
            for e in range(count * LANES):
                labels[e] = INFINITY
            for lane in range(lanes):
                distances[sources[first + lane], lane] = 0.0
                is_reached[sources[first + lane]] = True
            for e in range(climbing):
                if is_reached[tails[e]]:
                    relax(&distances[tails[e], 0], lengths[e], &distances[heads[e], 0])
                    is_reached[heads[e]] = True
            for e in range(climbing, lengths.shape[0]):
                relax(labels + LANES * <Py_ssize_t>tails[e], lengths[e],
                      labels + LANES * <Py_ssize_t>heads[e])
            for lane in range(lanes):
                for e in range(targets.shape[0]):
                    out[first + lane, e] = labels[LANES * targets[e] + lane]
            first, swept = first + LANES, swept + lengths.shape[0] + count
            if swept > EFFORT:
                swept = 0
                with gil:
                    check_stop()
    return result
