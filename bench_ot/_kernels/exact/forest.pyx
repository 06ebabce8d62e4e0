"""Turns an optimal flow into a vertex: cancels its cycles, and decomposes it into paths."""

import numpy as np

from libc.math cimport INFINITY

cdef struct Link:
    # A node's arc to its parent.
    double flow
    int parent
    bint points_up


cdef int group_of(int* groups, int v) noexcept nogil:
    """Union-find; a group's leader holds minus its size."""
    while groups[v] >= 0:
        if groups[groups[v]] >= 0:
            groups[v] = groups[groups[v]]
        v = groups[v]
    return v


cdef void reroot(Link* links, int v, int top, Link link) noexcept nogil:
    """Gives v this link, and reverses the path from v up to `top`, which loses its own link."""
    cdef Link old
    while True:
        old, links[v] = links[v], link
        if v == top or old.parent < 0:
            return
        link, v = Link(old.flow, v, not old.points_up), old.parent


cdef int find_apex(const Link* links, int* stamps, int stamp, int u, int v) noexcept nogil:
    while True:
        if u >= 0:
            if stamps[u] == stamp:
                return u
            stamps[u], u = stamp, links[u].parent
        u, v = v, u


cdef void cancel_cycle(Link* links, int tail, int head, double flow, int apex) noexcept nogil:
    """Moves the arc's flow onto the tree's path, until it or an arc of the path has none."""
    cdef int side, v, blocking = -1, blocked_side = 0
    cdef double amount = flow
    for side in range(2):
        v = head if side else tail
        while v != apex:
            if links[v].points_up == side and links[v].flow < amount:
                amount, blocking, blocked_side = links[v].flow, v, side
            v = links[v].parent
    for side in range(2):
        v = head if side else tail
        while v != apex:
            links[v].flow += -amount if links[v].points_up == side else amount
            v = links[v].parent
    if blocking >= 0 and blocked_side:
        reroot(links, head, blocking, Link(flow - amount, tail, False))
    elif blocking >= 0:
        reroot(links, tail, blocking, Link(flow - amount, head, True))


def without_cycles(const Py_ssize_t[::1] tails, const Py_ssize_t[::1] heads,
                   const double[::1] flows, int count):
    """Returns an acyclic flow with the same supplies. Every cycle must have zero cost."""
    cdef unsigned char[::1] link_bytes = np.empty(count * sizeof(Link), dtype=np.uint8)
    cdef Link* links = <Link*>&link_bytes[0]
    cdef int[:, ::1] marks = np.full((2, count), -1, dtype=np.intc)
    cdef int* groups = &marks[0, 0]
    cdef int arc, u, v, first, second, used = 0
    kept, amounts = np.empty((2, count), dtype=np.intp), np.empty(count)
    cdef Py_ssize_t[:, ::1] ends = kept
    cdef double[::1] amounts_ = amounts
    with nogil:
        for v in range(count):
            links[v] = Link(0.0, -1, False)
        for arc in range(flows.shape[0]):
            u, v = tails[arc], heads[arc]
            first, second = group_of(groups, u), group_of(groups, v)
            if first == second:
                cancel_cycle(links, u, v, flows[arc], find_apex(links, &marks[1, 0], arc, u, v))
            elif groups[first] > groups[second]:  # the smaller tree is rerooted
                reroot(links, u, -1, Link(flows[arc], v, True))
                groups[second], groups[first] = groups[first] + groups[second], second
            else:
                reroot(links, v, -1, Link(flows[arc], u, False))
                groups[first], groups[second] = groups[first] + groups[second], first
        for v in range(count):
            if links[v].flow > 0:
                ends[1 - links[v].points_up, used] = v
                ends[links[v].points_up, used] = links[v].parent
                amounts_[used] = links[v].flow
                used += 1
    return kept[0, :used], kept[1, :used], amounts[:used]


def rebalanced(const Py_ssize_t[::1] rows, const Py_ssize_t[::1] columns, masses,
               const double[::1] totals, double[::1] lacking, double share):
    """Corrects the masses on a forest for its nodes' deficits, from the leaves to the heaviest.

    No mass moves by more than `share` of either end's total.
    """
    cdef Py_ssize_t arc, v, other, count = len(totals)
    cdef int[::1] groups = np.full(count, -1, dtype=np.intc)
    cdef Py_ssize_t[:, ::1] notes = np.zeros((2, count), dtype=np.intp)
    cdef Py_ssize_t[::1] degrees = notes[0], arcs = notes[1]  # the exclusive or of a node's arcs
    result = np.array(masses)
    cdef double[::1] out = result
    cdef double change
    for arc in range(len(rows)):
        v, other = group_of(&groups[0], rows[arc]), group_of(&groups[0], columns[arc])
        if totals[v] > totals[other]:
            v, other = other, v
        if v != other:
            groups[v] = other
        for v in (rows[arc], columns[arc]):
            degrees[v] += 1
            arcs[v] ^= arc
    for other in range(count):
        v = other
        while degrees[v] == 1 and groups[v] >= 0:
            arc, degrees[v], change = arcs[v], 0, lacking[v]
            if abs(change) > share * min(totals[rows[arc]], totals[columns[arc]]):
                change = 0.0
            change = max(change, -out[arc])
            out[arc] += change
            v = rows[arc] + columns[arc] - v
            lacking[v] -= change
            degrees[v] -= 1
            arcs[v] ^= arc
    return result


def most_flow(const Py_ssize_t[::1] tails, const Py_ssize_t[::1] heads, masses,
              double roundoff_share, double roundoff):
    """Moves as much mass as a forest can, from its leaves inwards, and says what each node keeps.

    The arcs with flow then form trees, in each of which at most one node has mass left. What is
    below `roundoff_share` of a node's mass counts as 0, until that adds up to `roundoff`.
    """
    cdef Py_ssize_t arc, v, other, first, count = len(masses)
    cdef const double[::1] totals = masses
    cdef long double[::1] left = masses.astype(np.longdouble)
    cdef Py_ssize_t[::1] degrees, arcs  # the exclusive or of a node's arcs
    degrees, arcs = np.zeros((2, count), dtype=np.intp)
    result = np.zeros(len(tails))
    cdef double[::1] flows = result
    cdef long double amount
    for arc in range(len(tails)):
        for v in (tails[arc], heads[arc]):
            degrees[v] += 1
            arcs[v] ^= arc
    with nogil:
        for first in range(count):
            v = first
            while degrees[v] == 1:
                arc, degrees[v] = arcs[v], 0
                other = tails[arc] + heads[arc] - v
                flows[arc] = amount = min(left[v], left[other])
                left[v], left[other] = left[v] - amount, left[other] - amount
                v = v if left[v] else other
                if left[v] < min(roundoff_share * totals[v], roundoff):
                    roundoff, left[v] = roundoff - left[v], 0.0
                degrees[other] -= 1
                arcs[other] ^= arc
                v = other
    return result, np.asarray(left).astype(np.float64)


cdef class _Parcels:
    """Each node's queue of parcels. A parcel is some mass from one source."""

    cdef Py_ssize_t[::1] sources, following, firsts, lasts
    cdef double[::1] masses
    cdef Py_ssize_t used

    def __init__(self, supplies, Py_ssize_t splits):
        """The second half of the queues is for what each node keeps."""
        nodes = np.arange(len(supplies))
        self.used = len(nodes)
        self.sources = np.r_[nodes, np.zeros(splits, dtype=np.intp)]
        self.masses = np.r_[supplies, np.zeros(splits)]
        self.following = np.full(len(nodes) + splits, -1)
        self.firsts = np.r_[np.where(supplies > 0, nodes, -1), np.full(len(nodes), -1)]
        self.lasts = np.array(self.firsts)

    cdef void append(self, Py_ssize_t queue, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        if self.firsts[queue] < 0:
            self.firsts[queue] = first
        else:
            self.following[self.lasts[queue]] = first
        self.lasts[queue], self.following[last] = last, -1

    cdef void move(self, Py_ssize_t origin, Py_ssize_t queue, double amount) noexcept nogil:
        cdef Py_ssize_t parcel = self.firsts[origin]
        if amount == INFINITY and parcel >= 0:
            self.append(queue, parcel, self.lasts[origin])
            self.firsts[origin] = parcel = -1
        while parcel >= 0 and amount > 0:
            if self.masses[parcel] > amount:
                self.masses[parcel] -= amount
                self.sources[self.used], self.masses[self.used] = self.sources[parcel], amount
                parcel = self.used
                self.used += 1
            else:
                self.firsts[origin] = self.following[parcel]
            amount -= self.masses[parcel]
            self.append(queue, parcel, parcel)
            parcel = self.firsts[origin]


def paths(const Py_ssize_t[::1] tails, const Py_ssize_t[::1] heads, const double[::1] flows,
          supplies):
    """Decomposes an acyclic flow into paths, and returns their sources, sinks and masses.

    Arcs must be grouped by tail, and come after all that enter it. What is left at a node goes
    to its last arc or to its own demand, whichever is larger, and so best bears the rounding error.
    """
    cdef const double[::1] supplies_ = supplies
    cdef Py_ssize_t arc, v, parcel, count = len(supplies), arcs = len(flows)
    cdef _Parcels parcels = _Parcels(supplies, count + arcs)
    sinks = np.full(2 * count + arcs, -1)
    cdef Py_ssize_t[::1] sinks_ = sinks
    for arc in range(arcs):
        v = tails[arc]
        if (arc + 1 < arcs and tails[arc + 1] == v) or flows[arc] < -supplies_[v]:
            parcels.move(v, heads[arc], flows[arc])
        else:
            parcels.move(v, count + v, -supplies_[v])
            parcels.move(v, heads[arc], INFINITY)
    for v in range(count):
        if supplies_[v] < 0:
            parcels.move(v, count + v, INFINITY)
        parcel = parcels.firsts[count + v]
        while parcel >= 0:
            sinks_[parcel], parcel = v, parcels.following[parcel]
    arrived = sinks >= 0
    return np.asarray(parcels.sources)[arrived], sinks[arrived], np.asarray(parcels.masses)[arrived]
