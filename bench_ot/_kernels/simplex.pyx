"""The primal network simplex, for arcs of unbounded capacity.

The basis is a tree under an extra root, and each node holds the arc to its parent. Only those
arcs carry flow, so the list of arcs to choose from may be replaced at any time. A node's link with
the root takes whatever supply the real arcs do not, at a price that bounds the node's potential.

The tree stays strongly feasible (Cunningham 1976): an arc without flow points towards the root.
That rules out cycling. No flow at a source or a sink of a bipartite graph exceeds its supply, so
each is rounded in proportion to its own mass, however small.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

cdef struct Node:
    double flow, cost
    int parent, size
    bint points_up

cdef struct Arc:
    int tail, head
    double cost

cdef double TOLERANCE = 2e-14  # of the potentials; a reduced cost above minus that counts as 0
# Arcs are priced in blocks, by the root of their number and by how many nodes a pivot visits.
cdef double ROOT_SHARE = 0.5, EFFORT_SHARE = 0.15

cdef enum:
    # Potentials are summed anew once each has been shifted about so often.
    SHIFTS = 128
    CACHED = 1500  # nodes: a smaller tree fits in the first cache in any order
    # Rounding alone could keep a degenerate problem going. A pivot for each arc so many times over
    # loosens the test, and so do a few that gain no more than an outlier's rounding.
    PATIENCE = 20
    DOUBTS = 64


cdef class Simplex:
    """An arc's reduced cost is its cost, less its tail's potential, plus its head's."""

    cdef Py_ssize_t count, arc_count, cursor, shifted, pivots, doubts
    cdef double noise, largest, pivot_effort
    cdef double[::1] supplies, potentials_
    cdef double[::1] lost  # to rounding, by each link with the root
    cdef int[::1] following, preceding  # in preorder
    cdef unsigned char[::1] node_bytes, arc_bytes
    cdef Node* nodes
    cdef Arc* arcs
    cdef int[::1] numbers  # of the caller's nodes, here
    cdef readonly Py_ssize_t arcs_priced
    cdef readonly double tolerance

    def __init__(self, supplies):
        """A sink's supply is negative."""
        cdef int v, root = len(supplies)
        self.count, self.supplies = root, supplies
        self.potentials_, self.lost = np.zeros(root + 1), np.zeros(root)
        self.numbers = np.arange(root, dtype=np.intc)
        self.following = np.arange(1, root + 2, dtype=np.intc)
        self.preceding = np.arange(-1, root, dtype=np.intc)
        self.following[root], self.preceding[0] = 0, root
        self.node_bytes = np.empty((root + 1) * sizeof(Node), dtype=np.uint8)
        self.nodes = <Node*>&self.node_bytes[0]
        for v in range(root):
            self.nodes[v] = Node(fabs(self.supplies[v]), 0.0, root, 1, self.supplies[v] >= 0)
        self.nodes[root] = Node(0.0, 0.0, -1, root + 1, True)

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
        self.arc_count, self.cursor, self.pivots, self.tolerance = used, 0, 0, TOLERANCE
        self.sum_potentials()

    cdef inline Arc arc_above(self, int v) noexcept nogil:
        cdef Node* node = &self.nodes[v]
        if node.points_up:
            return Arc(v, node.parent, node.cost)
        return Arc(node.parent, v, node.cost)

    cdef void sum_potentials(self) noexcept nogil:
        cdef double* potentials = &self.potentials_[0]
        cdef double size = 0.0, mass = 1e-300, largest = 0.0
        cdef int v = self.following[self.count]
        cdef Node* node
        while v != self.count:
            node = &self.nodes[v]
            potentials[v] = potentials[node.parent] + (node.cost if node.points_up else -node.cost)
            size += fabs(self.supplies[v] * potentials[v])
            mass, largest = mass + fabs(self.supplies[v]), max(largest, fabs(potentials[v]))
            v = self.following[v]
        self.noise, self.largest, self.shifted = size / mass, largest, 0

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
            self.link(v, v + 1)
        self.link(root, 0)
        for e in range(self.arc_count):
            self.arcs[e].tail = places[self.arcs[e].tail]
            self.arcs[e].head = places[self.arcs[e].head]
        self.node_bytes, self.nodes, self.supplies, self.lost = node_bytes, nodes, supplies, lost

    cdef inline bint gains(self, Py_ssize_t e) noexcept nogil:
        cdef double tail = self.potentials_[self.arcs[e].tail]
        cdef double head = self.potentials_[self.arcs[e].head]
        return (self.arcs[e].cost - tail + head
                < -self.tolerance * max(fabs(tail) + fabs(head), self.noise))

    cdef Py_ssize_t entering(self) noexcept nogil:
        """The best arc of the first block that has one; -1 if the tree is optimal."""
        cdef const double* potentials = &self.potentials_[0]
        cdef const Arc* arcs = self.arcs
        cdef Py_ssize_t e, stop, chosen = -1, seen = 0
        cdef Py_ssize_t block = 8 + <Py_ssize_t>(ROOT_SHARE * sqrt(self.arc_count)
                                                 + EFFORT_SHARE * self.pivot_effort)
        cdef double reduced, best, least = -self.tolerance * self.noise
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

    cdef inline void link(self, int first, int second) noexcept nogil:
        self.following[first], self.preceding[second] = second, first

    cdef inline int shift_run(self, int v, int count, double shift) noexcept nogil:
        """Shifts the potentials of `count` nodes in preorder from v, and returns the last."""
        cdef double* potentials = &self.potentials_[0]
        cdef const int* following = &self.following[0]
        cdef int _
        potentials[v] += shift
        for _ in range(count - 1):
            v = following[v]
            potentials[v] += shift
        return v

    cdef void regraft(self, int top, int bottom, Node graft, double shift) noexcept nogil:
        """Cuts off the subtree of `top`, and hangs it by its node `bottom` as `graft` says."""
        cdef Node* nodes = self.nodes
        cdef double* potentials = &self.potentials_[0]
        cdef const int* following = &self.following[0]
        cdef int before = self.preceding[top], new_parent = graft.parent, whole = graft.size
        cdef int child = bottom, last = self.shift_run(bottom, nodes[bottom].size, shift)
        cdef int after = following[last], upper, rest
        cdef Node old = nodes[bottom]
        nodes[bottom], self.lost[top] = graft, 0.0
        # Each node on the way up becomes the last child of the one below, with its other children.
        while child != top:
            upper = old.parent
            graft = Node(old.flow, old.cost, child, whole - old.size, not old.points_up)
            rest = nodes[upper].size - old.size - 1
            old = nodes[upper]
            nodes[upper] = graft
            self.link(last, upper)
            last = upper
            potentials[last] += shift
            while following[last] != child:
                last = following[last]
                potentials[last] += shift
                rest -= 1
            if rest:
                self.link(last, after)
                last = self.shift_run(after, rest, shift)
                after = following[last]
            child = upper
        self.link(before, after)
        self.link(last, following[new_parent])
        self.link(new_parent, bottom)
        self.shifted += whole

    cdef Py_ssize_t pivot(self, Arc arc) noexcept nogil:
        """Returns about how many nodes it visited."""
        cdef Node* nodes = self.nodes
        cdef int u = arc.tail, v = arc.head, tail_side = -1, head_side = -1, top, apex, moved
        cdef double tail_room = INFINITY, head_room = INFINITY
        cdef Py_ssize_t length = 0
        # Of the arcs that block the cycle, the last one after its apex leaves.
        while u != v:
            length += 1
            if nodes[u].size < nodes[v].size:
                if nodes[u].points_up & (nodes[u].flow < tail_room):
                    tail_room, tail_side = nodes[u].flow, u
                u = nodes[u].parent
            else:
                if (not nodes[v].points_up) & (nodes[v].flow <= head_room):
                    head_room, head_side = nodes[v].flow, v
                v = nodes[v].parent
        apex = u
        cdef bint cuts_head = head_room <= tail_room
        cdef double amount = head_room if cuts_head else tail_room
        if amount == INFINITY:  # only rounding can make a cycle without an end seem to gain
            self.tolerance *= 2
            return length
        top = head_side if cuts_head else tail_side
        moved = nodes[top].size
        self.push(arc.tail, apex, -amount, top, moved if cuts_head else 0, moved)
        self.push(arc.head, apex, amount, top, 0 if cuts_head else moved, moved)
        cdef double reduced = arc.cost - self.potentials_[arc.tail] + self.potentials_[arc.head]
        if -reduced < min(1e-15 * self.largest, 1e6 * self.tolerance * self.noise):
            self.doubts += 1
            self.tolerance *= 1 if self.doubts % DOUBTS else 2
        if cuts_head:
            self.regraft(top, arc.head, Node(amount, arc.cost, arc.tail, moved, False), -reduced)
        else:
            self.regraft(top, arc.tail, Node(amount, arc.cost, arc.head, moved, True), reduced)
        return 2 * length + moved

    cdef inline void push(self, int v, int apex, double upwards, int top, int growth,
                          int moved) noexcept nogil:
        """Sends flow along one side of the cycle, whose nodes gain a subtree or lose `top`'s."""
        cdef Node* node
        cdef double[2] changes = [-upwards, upwards]
        while v != apex:
            node = &self.nodes[v]
            if node.parent == self.count and v != top:
                self.add_at_root(v, changes[node.points_up])
            else:
                node.flow += changes[node.points_up]
            node.size += growth
            if v == top:
                growth = -moved
            v = node.parent

    cdef inline void add_at_root(self, int v, double change) noexcept nogil:
        """Kahan's sum: a heavy node's link gives up its flow in many equal, small parts."""
        cdef double before = self.nodes[v].flow, after = before + change
        if change != 0 and after > 0 and after + self.lost[v] > 0:
            after = before + (change + self.lost[v])
            self.lost[v] = (change + self.lost[v]) - (after - before)
        self.nodes[v].flow = max(after, 0.0)

    def improve(self, Py_ssize_t effort):
        """Pivots for about so many visits of nodes and arcs. True if the tree is then optimal."""
        cdef Py_ssize_t visited, chosen = 0, priced = self.arcs_priced
        with nogil:
            while self.arcs_priced - priced < effort:
                chosen = self.entering()
                if chosen >= 0:
                    visited = self.pivot(self.arcs[chosen])
                    effort -= visited
                    self.pivot_effort += (visited - self.pivot_effort) / 64
                    self.pivots += 1
                    if self.pivots % (PATIENCE * self.arc_count) == 0:
                        self.tolerance *= 4
                elif not self.shifted:
                    break
                if self.count > CACHED and self.shifted > SHIFTS * self.count:
                    with gil:
                        self.renumber()
                if chosen < 0 or self.shifted > SHIFTS * self.count:
                    self.sum_potentials()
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
