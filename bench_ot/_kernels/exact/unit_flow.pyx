"""The primal-dual method for a minimum-cost flow with integer costs, from good potentials.

Mass is pushed along the tight arcs, those of reduced cost 0, by push-relabel (Goldberg and Tarjan
1988). When much of it can reach no deficit, the potentials of all nodes that cannot reach one rise
by 1, which makes other arcs tight. Each rise increases the dual, so the method terminates.
"""

import numpy as np

from libc.math cimport INFINITY

from bench_ot._kernels.core.simd cimport prefetch

cdef struct End:
    # One end of a tight arc. `inflow` is the residual capacity from `other` to this node.
    double inflow
    int other, twin

cdef double SETTLED = 4e-15  # an excess below this, of a total mass of 1, is rounding error
cdef double STUCK_SHARE = 0.5
cdef double RELABELS = 0.15  # per node, between two global relabellings

cdef enum:
    AHEAD = 6
    MANY_ENDS = 32


cdef class UnitFlow:
    """`excess` starts as the supplies, negative at sinks. `rises` counts each node's steps."""

    cdef int count, tight_count
    cdef double roundoff
    cdef const Py_ssize_t[::1] pointers
    cdef const int[::1] heads, slacks
    cdef double[::1] excess_, flows
    cdef int[::1] rises_, labels, order, queue, firsts, tight, tight_firsts, tight_ends
    cdef unsigned char[::1] end_bytes
    cdef End* ends
    cdef readonly object excess, rises
    cdef readonly Py_ssize_t arcs_visited

    def __init__(self, supplies):
        self.count = len(supplies)
        self.roundoff = 2 * SETTLED / self.count
        self.excess_ = self.excess = np.array(supplies)
        self.labels, self.order, self.queue, self.firsts, self.tight_firsts = np.zeros(
            (5, self.count + AHEAD + 2), dtype=np.intc)
        self.end_bytes = np.empty(1, dtype=np.uint8)

    def offer(self, pointers, heads, slacks):
        """The arcs by tail, with their reduced costs. They must include all that have flow."""
        cdef const Py_ssize_t[::1] new_pointers = pointers
        cdef const int[::1] new_heads = heads
        cdef double[::1] flows = np.zeros(len(heads) + 1), carried = np.zeros(self.count)
        cdef Py_ssize_t arc
        cdef int v, place
        for v in range(self.count if self.tight_count else 0):
            if self.tight_firsts[v] == self.tight_firsts[v + 1]:
                continue
            for place in range(self.tight_firsts[v], self.tight_firsts[v + 1]):
                carried[self.heads[self.tight[place]]] = self.ends[self.tight_ends[place]].inflow
            for arc in range(new_pointers[v], new_pointers[v + 1]):
                flows[arc], carried[new_heads[arc]] = carried[new_heads[arc]], 0.0
        self.pointers, self.heads, self.slacks, self.flows = pointers, heads, slacks, flows
        self.rises_ = self.rises = np.zeros(self.count, dtype=np.intc)
        self.tight, self.tight_ends = np.empty((2, len(heads) + 1), dtype=np.intc)
        self.tight_count = 0
        self.find_tight()

    cdef find_tight(self):
        cdef int v, place, head, end, twin, used = 0, rise
        cdef int* firsts = &self.firsts[0]
        cdef int* tight = &self.tight[0]
        cdef const int* heads = &self.heads[0]
        cdef const int* slacks = &self.slacks[0]
        cdef const int* rises = &self.rises_[0]
        cdef Py_ssize_t arc
        for place in range(self.tight_count):
            self.flows[tight[place]] = self.ends[self.tight_ends[place]].inflow
        for v in range(self.count):
            self.tight_firsts[v], rise = used, rises[v]
            for arc in range(self.pointers[v], self.pointers[v + 1]):
                tight[used] = arc
                used += slacks[arc] + rises[heads[arc]] == rise
            firsts[v + 2] = used - self.tight_firsts[v]
        self.tight_count = self.tight_firsts[self.count] = used
        self.arcs_visited += self.heads.shape[0]
        if self.end_bytes.shape[0] < 2 * used * <Py_ssize_t>sizeof(End):
            self.end_bytes = np.empty(3 * sizeof(End) * used, dtype=np.uint8)
        self.ends = <End*>&self.end_bytes[0]
        firsts[0] = firsts[1] = 0
        for place in range(used):
            firsts[heads[tight[place]] + 2] += 1
        for v in range(self.count):
            firsts[v + 2] += firsts[v + 1]
        for v in range(self.count):
            for place in range(self.tight_firsts[v], self.tight_firsts[v + 1]):
                head = heads[tight[place]]
                end, twin = firsts[v + 1], firsts[head + 1]
                firsts[v + 1], firsts[head + 1], self.tight_ends[place] = end + 1, twin + 1, end
                self.ends[end] = End(self.flows[tight[place]], head, twin)
                self.ends[twin] = End(INFINITY, v, end)

    cdef int global_relabel(self) noexcept nogil:
        """Labels each node with its distance to a deficit, and returns how many reach one."""
        cdef int* labels = &self.labels[0]
        cdef int* order = &self.order[0]
        cdef const int* firsts = &self.firsts[0]
        cdef const End* ends = self.ends
        cdef int v, end, other, label, done = 0, found = 0, far = self.count
        cdef bint is_new
        for v in range(far):
            is_new = self.excess_[v] < -self.roundoff
            labels[v], order[found] = 0 if is_new else far, v
            found += is_new
        while done < found:
            prefetch(&firsts[order[done + AHEAD]])
            prefetch(&ends[firsts[order[done + AHEAD // 2]]])
            v = order[done]
            done += 1
            label = labels[v] + 1
            for end in range(firsts[v], firsts[v + 1]):
                other = order[found] = ends[end].other
                is_new = (labels[other] == far) & (ends[end].inflow > 0)
                labels[other] -= is_new * (far - label)
                found += is_new
        self.arcs_visited += 2 * self.tight_count
        return found

    cdef void discharge(self, int reached) noexcept nogil:
        """Discharges the active nodes first in, first out, starting with the farthest."""
        cdef int* labels = &self.labels[0]
        cdef int* queue = &self.queue[0]
        cdef double* excess = &self.excess_[0]
        cdef const int* firsts = &self.firsts[0]
        cdef End* ends = self.ends
        cdef int v, end, label, lowest, best = 0, other, front = 0, back = 0, far = self.count
        cdef int relabels = 1 + <int>(RELABELS * far)
        cdef double amount, left, before, roundoff = self.roundoff
        for v in range(reached - 1, -1, -1):
            queue[back] = self.order[v]
            back += excess[self.order[v]] > roundoff
        while front != back and relabels > 0:
            v, left = queue[front], excess[queue[front]]
            front = front + 1 if front < far else 0
            while left > roundoff:
                if firsts[v + 1] - firsts[v] > MANY_ENDS:
                    left = self.push_to_all(v, left, &back)
                    relabels -= (firsts[v + 1] - firsts[v]) // MANY_ENDS
                    if left <= roundoff or relabels < -far:
                        break
                lowest = far
                for end in range(firsts[v], firsts[v + 1]):
                    label = labels[ends[end].other] + far * (ends[ends[end].twin].inflow == 0)
                    best = end if label < lowest else best
                    lowest = label if label < lowest else lowest
                if lowest >= far - 1:
                    labels[v] = far - 1
                    break
                relabels -= labels[v] != lowest + 1
                labels[v], other = lowest + 1, ends[best].other
                amount, before = min(left, ends[ends[best].twin].inflow), excess[other]
                ends[ends[best].twin].inflow -= amount
                ends[best].inflow += amount
                left -= amount
                excess[other], queue[back] = before + amount, other
                back += (before <= roundoff) & (before + amount > roundoff)
                back = back if back <= far else 0
            excess[v] = left

    cdef double push_to_all(self, int v, double left, int* back) noexcept nogil:
        """Pushes from a node of high degree to all neighbours, and returns its remaining excess."""
        cdef double amount, before
        cdef End* end
        cdef int place
        for place in range(self.firsts[v], self.firsts[v + 1]):
            end = &self.ends[place]
            if self.labels[end.other] < self.labels[v] and left > self.roundoff:
                before = self.excess_[end.other]
                amount = min(left, self.ends[end.twin].inflow)
                if before < -self.roundoff:
                    amount = min(amount, -before)
                elif self.ends[end.twin].inflow == INFINITY:
                    continue
                self.ends[end.twin].inflow -= amount
                end.inflow += amount
                left -= amount
                self.excess_[end.other], self.queue[back[0]] = before + amount, end.other
                back[0] += (before <= self.roundoff) & (before + amount > self.roundoff)
                back[0] = back[0] if back[0] <= self.count else 0
        return left

    def advance(self):
        """Relabels globally and then discharges. Returns "done", "pushed" or "stuck".

        After "stuck", `rise` must be called.
        """
        cdef int v, reached
        cdef double total = 0.0, stuck = 0.0
        with nogil:
            reached = self.global_relabel()
            for v in range(self.count):
                if self.excess_[v] > self.roundoff:
                    total += self.excess_[v]
                    stuck += self.excess_[v] * (self.labels[v] == self.count)
        if total <= SETTLED or not reached:
            return "done"
        with nogil:
            self.discharge(reached)
        return "stuck" if stuck > STUCK_SHARE * total else "pushed"

    @property
    def is_stuck(self):
        """Marks the nodes from which the last global relabelling found no path to a deficit."""
        return np.asarray(self.labels[:self.count]) == self.count

    def rise(self):
        cdef int v
        for v in range(self.count):
            self.rises_[v] += self.labels[v] == self.count
        self.find_tight()

    def arcs_with_flow(self):
        """Returns their tails, heads and flows."""
        tails, heads = np.empty((2, self.tight_count + 1), dtype=np.intp)
        flows = np.empty(self.tight_count + 1)
        cdef Py_ssize_t[::1] tails_ = tails, heads_ = heads
        cdef double[::1] flows_ = flows
        cdef int v, place, used = 0
        cdef End* end
        for v in range(self.count):
            for place in range(self.tight_firsts[v], self.tight_firsts[v + 1]):
                end = &self.ends[self.tight_ends[place]]
                tails_[used], heads_[used], flows_[used] = v, end.other, end.inflow
                used += end.inflow > 0
        return tails[:used], heads[:used], flows[:used]
