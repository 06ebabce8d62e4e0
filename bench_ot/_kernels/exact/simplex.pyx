"""The primal network simplex, for arcs of unbounded capacity.

Only the basis carries flow, so the list of arcs to choose from may be replaced at any time.
"""

import numpy as np

from libc.math cimport fabs, sqrt

from bench_ot._kernels.exact.basis cimport Arc, Basis, Node, link, pivot, init_basis, sum_potentials

cdef double TOLERANCE = 2e-14  # relative to the potentials; a smaller gain counts as 0
# Block pricing: a block grows with the square root of the arc count, and with a pivot's work.
cdef double ROOT_SHARE = 0.5, EFFORT_SHARE = 0.15

cdef enum:
    # Potentials are recomputed along the tree once each has been shifted about so often.
    SHIFTS = 128
    CACHED = 1500  # nodes: a smaller tree fits in the first cache in any order
    # Rounding alone could keep a degenerate problem pivoting, so the tolerance grows after so many
    # pivots per arc.
    PATIENCE = 20


cdef class Simplex:
    cdef Basis tree
    cdef Py_ssize_t count, arc_count, cursor, pivots
    cdef double pivot_effort
    cdef double[::1] supplies, potentials_, lost
    cdef int[::1] following, preceding
    cdef unsigned char[::1] node_bytes, arc_bytes
    cdef Node* nodes
    cdef Arc* arcs
    cdef int[::1] numbers  # the internal number of each of the caller's nodes
    cdef readonly Py_ssize_t arcs_priced

    def __init__(self, supplies):
        """A sink's supply is negative."""
        cdef int root = len(supplies)
        self.count = self.tree.count = root
        self.potentials_, self.numbers = np.zeros(root + 1), np.arange(root, dtype=np.intc)
        self.following, self.preceding = np.empty((2, root + 1), dtype=np.intc)
        self.tree.potentials = &self.potentials_[0]
        self.tree.following, self.tree.preceding = &self.following[0], &self.preceding[0]
        self.hold(np.empty((root + 1) * sizeof(Node), dtype=np.uint8), supplies, np.empty(root))
        init_basis(&self.tree)

    cdef hold(self, unsigned char[::1] node_bytes, double[::1] supplies, double[::1] lost):
        self.node_bytes, self.supplies, self.lost = node_bytes, supplies, lost
        self.nodes = self.tree.nodes = <Node*>&node_bytes[0]
        self.tree.supplies, self.tree.lost = &supplies[0], &lost[0]

    @property
    def tolerance(self):
        return self.tree.tolerance

    def offer(self, const Py_ssize_t[::1] tails, const Py_ssize_t[::1] heads,
              const double[::1] costs, const double[::1] root_costs):
        """Sets the arcs to choose from, beside the tree's own, and the prices at the root."""
        cdef Py_ssize_t e = 0, given = len(costs), used = 0, first
        cdef Py_ssize_t total = given + self.count, stride = 1 + <Py_ssize_t>sqrt(total)
        cdef int v, root = self.count
        cdef double price
        self.arc_bytes = np.empty((total + self.count) * sizeof(Arc), dtype=np.uint8)
        self.arcs = <Arc*>&self.arc_bytes[0]
        for e in range(root):
            v = self.numbers[e]
            if self.nodes[v].parent == root:
                self.nodes[v].cost = root_costs[e]
            else:
                self.arcs[used] = self.arc_above(v)
                used += 1
        # Neighbours in the list share nodes, and a block should draw on the whole graph.
        for first in range(stride):
            e = first
            while e < total:
                if e < given:
                    self.arcs[used] = Arc(self.numbers[tails[e]], self.numbers[heads[e]], costs[e])
                else:
                    v, price = self.numbers[e - given], root_costs[e - given]
                    self.arcs[used] = (Arc(v, root, price) if self.supplies[v] >= 0
                                       else Arc(root, v, price))
                used += 1
                e += stride
        self.arc_count, self.cursor, self.pivots, self.tree.tolerance = used, 0, 0, TOLERANCE
        sum_potentials(&self.tree)

    cdef inline Arc arc_above(self, int v) noexcept nogil:
        cdef Node* node = &self.nodes[v]
        if node.points_up:
            return Arc(v, node.parent, node.cost)
        return Arc(node.parent, v, node.cost)

    cdef renumber(self):
        """Puts the nodes in preorder, so that walks along the tree stay in the cache."""
        cdef int v = self.count, place, root = self.count
        cdef int[::1] places = np.full(root + 1, root, dtype=np.intc)
        cdef unsigned char[::1] node_bytes = np.array(self.node_bytes)
        cdef Node* nodes = <Node*>&node_bytes[0]
        cdef double[::1] supplies = np.empty(root), lost = np.empty(root)
        cdef Py_ssize_t e
        for place in range(root):
            v = self.following[v]
            places[v], nodes[place] = place, self.nodes[v]
            nodes[place].parent = places[nodes[place].parent]
            supplies[place], lost[place] = self.supplies[v], self.lost[v]
        for v in range(root):
            self.numbers[v] = places[self.numbers[v]]
            link(&self.tree, v, v + 1)
        link(&self.tree, root, 0)
        for e in range(self.arc_count):
            self.arcs[e].tail = places[self.arcs[e].tail]
            self.arcs[e].head = places[self.arcs[e].head]
        self.hold(node_bytes, supplies, lost)

    cdef inline bint gains(self, Py_ssize_t e) noexcept nogil:
        cdef double tail = self.potentials_[self.arcs[e].tail]
        cdef double head = self.potentials_[self.arcs[e].head]
        return (self.arcs[e].cost - tail + head
                < -self.tree.tolerance * max(fabs(tail) + fabs(head), self.tree.noise))

    cdef Py_ssize_t entering(self) noexcept nogil:
        """Returns the best arc of the first block that has one, or -1 if the tree is optimal."""
        cdef const double* potentials = &self.potentials_[0]
        cdef const Arc* arcs = self.arcs
        cdef Py_ssize_t e, stop, chosen = -1, seen = 0
        cdef Py_ssize_t block = 8 + <Py_ssize_t>(ROOT_SHARE * sqrt(self.arc_count)
                                                 + EFFORT_SHARE * self.pivot_effort)
        cdef double reduced, best, least = -self.tree.tolerance * self.tree.noise
        while chosen < 0 and seen < self.arc_count:
            stop, best = min(self.cursor + block, self.arc_count), least
            for e in range(self.cursor, stop):
                reduced = arcs[e].cost - potentials[arcs[e].tail] + potentials[arcs[e].head]
                chosen = e if reduced < best else chosen
                best = reduced if reduced < best else best
            if chosen >= 0 and not self.gains(chosen):
                chosen = -1
                for e in range(self.cursor, stop):
                    chosen = e if self.gains(e) else chosen
            seen += stop - self.cursor
            self.cursor = stop if stop < self.arc_count else 0
        self.arcs_priced += seen
        return chosen

    def improve(self, Py_ssize_t effort):
        """Pivots for about so many visits of nodes and arcs. True if the tree is then optimal."""
        cdef Py_ssize_t visited, chosen = 0, priced = self.arcs_priced
        with nogil:
            while self.arcs_priced - priced < effort:
                chosen = self.entering()
                if chosen >= 0:
                    visited = pivot(&self.tree, self.arcs[chosen])
                    effort -= visited
                    self.pivot_effort += (visited - self.pivot_effort) / 64
                    self.pivots += 1
                    if self.pivots % (PATIENCE * self.arc_count) == 0:
                        self.tree.tolerance *= 4
                elif not self.tree.shifted:
                    break
                if self.count > CACHED and self.tree.shifted > SHIFTS * self.count:
                    with gil:
                        self.renumber()
                if chosen < 0 or self.tree.shifted > SHIFTS * self.count:
                    sum_potentials(&self.tree)
                    chosen = 0
        return chosen < 0

    @property
    def potentials(self):
        return np.take(self.potentials_, self.numbers)

    def flows(self):
        """The tails, heads and flows of the real arcs with flow, and what each node lacks."""
        tails, heads = np.empty((2, self.count), dtype=np.intp)
        flows, lacking = np.zeros((2, self.count))
        cdef Py_ssize_t[::1] tails_ = tails, heads_ = heads, names = np.empty_like(tails)
        cdef double[::1] flows_ = flows, lacking_ = lacking
        cdef Py_ssize_t used = 0
        cdef int v
        cdef Arc arc
        for v in range(self.count):
            names[self.numbers[v]] = v
        for v in range(self.count):
            if self.nodes[v].parent == self.count:
                lacking_[names[v]] = self.nodes[v].flow
            elif self.nodes[v].flow > 0:
                arc, flows_[used] = self.arc_above(v), self.nodes[v].flow
                tails_[used], heads_[used] = names[arc.tail], names[arc.head]
                used += 1
        return tails[:used], heads[:used], flows[:used], lacking
