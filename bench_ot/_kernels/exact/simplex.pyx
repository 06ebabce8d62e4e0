"""The primal network simplex, for arcs of unbounded capacity.

Only the basis carries flow, so the list of arcs to choose from may be replaced at any time.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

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
    # From so many arcs on, those as near to gaining as the nearest of a sample may be priced alone.
    MANY_ARCS = 50000
    NEAREST = 64
    SAMPLE = 2048


cdef class Simplex:
    cdef Basis tree
    cdef Py_ssize_t count, arc_count, cursor, pivots
    cdef Py_ssize_t candidate_count, candidate_cursor, fruitless  # arcs in blocks without a pivot
    cdef double pivot_effort
    cdef double[::1] supplies, potentials_, lost
    cdef int[::1] following, preceding
    cdef unsigned char[::1] node_bytes, arc_bytes
    cdef Node* nodes
    cdef Arc* arcs
    cdef Arc* candidates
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

    def start_from(self, const Py_ssize_t[::1] tails, const Py_ssize_t[::1] heads,
                   const double[::1] costs, const double[::1] flows, const double[::1] left):
        """Replaces the first basis by a forest of positive flows from sources to sinks.

        In each tree at most one node has supply `left`. That, or else a source, joins the root.
        """
        cdef int v, first, parent, root = self.count, done = 0
        cdef int[::1] degrees, arcs, peeled
        degrees, arcs, peeled = np.zeros((3, root + 1), dtype=np.intc)
        cdef Py_ssize_t arc
        cdef bint is_source
        for arc in range(len(tails)):
            for v in (tails[arc], heads[arc]):
                degrees[v] += 1
                arcs[v] ^= arc  # a leaf is left with its only arc
        for first in range(root):
            v = first
            while degrees[v] == 1 and not left[v]:
                arc, is_source = arcs[v], self.supplies[v] >= 0
                parent = tails[arc] + heads[arc] - v
                if is_source and degrees[parent] == 1 and not left[parent]:
                    v, parent, is_source = parent, v, False
                self.nodes[v] = Node(flows[arc], costs[arc], parent, self.nodes[v].size, is_source)
                self.nodes[parent].size += self.nodes[v].size
                peeled[done], degrees[v], done = v, 0, done + 1
                degrees[parent] -= 1
                arcs[parent] ^= arc
                v = parent
        for v in range(root):
            if self.nodes[v].parent == root:
                self.nodes[v].flow, peeled[done], done = left[v], v, done + 1
        self.thread(peeled)

    def start_from_forest(self, const Py_ssize_t[::1] parents, const Py_ssize_t[::1] order,
                          const double[::1] upwards, const double[::1] costs):
        """Replaces the first basis by any forest, with the flow and the cost of each node's arc.

        A negative flow comes from the parent. In `order` each node is before its parent. A node
        whose parent is -1 joins the root.
        """
        cdef Py_ssize_t step
        cdef int v, parent
        for step in range(self.count):
            v = order[step]
            parent = self.count if parents[v] < 0 else parents[v]
            self.nodes[v] = Node(fabs(upwards[v]), costs[v], parent, self.nodes[v].size,
                                 upwards[v] >= 0)
            self.nodes[parent].size += self.nodes[v].size if parents[v] >= 0 else 0
        self.thread(np.asarray(order).astype(np.intc))

    cdef thread(self, const int[::1] peeled):
        """Links the nodes in preorder. In `peeled` each comes before its parent."""
        cdef int v, first, parent, root = self.count
        cdef int[::1] places, order
        places, order = np.zeros((2, root + 1), dtype=np.intc)
        for first in range(root - 1, -1, -1):
            v = peeled[first]
            parent = self.nodes[v].parent
            order[places[parent]], places[v] = v, places[parent] + 1
            places[parent] += self.nodes[v].size
        order[root] = root
        for v in range(root + 1):
            link(&self.tree, order[v - 1 if v else root], order[v])
        self.renumber()

    @property
    def tolerance(self):
        return self.tree.tolerance

    def offer(self, const Py_ssize_t[::1] tails, const Py_ssize_t[::1] heads,
              const double[::1] costs, const double[::1] root_costs=None):
        """Sets the arcs to choose from, beside the tree's own, and the prices at the root.

        Without those prices, only the given arcs may enter the basis.
        """
        cdef Py_ssize_t e = 0, given = len(costs), used = 0, first
        cdef Py_ssize_t priced = 0 if root_costs is None else self.count
        cdef Py_ssize_t total = given + priced, stride = 1 + <Py_ssize_t>sqrt(total)
        cdef int v, root = self.count
        cdef double price
        self.arc_bytes = None
        self.arc_bytes = np.empty((total + self.count + 4) * 5 // 4 * sizeof(Arc), dtype=np.uint8)
        self.arcs = <Arc*>&self.arc_bytes[0]
        self.candidates, self.candidate_count = self.arcs + total + self.count, 0
        for e in range(priced):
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
        self.candidate_count = 0

    cdef inline double reduced(self, Arc arc) noexcept nogil:
        return arc.cost - self.tree.potentials[arc.tail] + self.tree.potentials[arc.head]

    cdef inline bint gains(self, Arc arc) noexcept nogil:
        cdef double size = fabs(self.potentials_[arc.tail]) + fabs(self.potentials_[arc.head])
        return self.reduced(arc) < -self.tree.tolerance * max(size, self.tree.noise)

    cdef void list_candidates(self) noexcept nogil:
        """Lists the arcs that gain, and those that are nearest to it, if they are few."""
        cdef double[NEAREST] least
        cdef Py_ssize_t e, place, used = 0
        cdef double reduced, zero = 4 * self.tree.tolerance * self.tree.noise
        for place in range(NEAREST):
            least[place] = INFINITY
        for e in range(SAMPLE):
            reduced, place = self.reduced(self.arcs[e * self.arc_count // SAMPLE]), NEAREST - 1
            if zero < reduced < least[place]:
                while place and least[place - 1] > reduced:
                    least[place], place = least[place - 1], place - 1
                least[place] = reduced
        for e in range(self.arc_count):
            self.candidates[used], reduced = self.arcs[e], self.reduced(self.arcs[e])
            used += (reduced < least[NEAREST - 1]) & (fabs(reduced) > zero)
            if used == self.arc_count // 4:
                used = 0
                break
        self.arcs_priced += e
        self.candidate_count, self.candidate_cursor, self.fruitless = used, 0, 0

    cdef const Arc* best_of(self, const Arc* arcs, Py_ssize_t count,
                            Py_ssize_t* cursor) noexcept nogil:
        """Returns the best arc of the first block that has one, or NULL."""
        cdef const double* potentials = &self.potentials_[0]
        cdef Py_ssize_t e, stop, chosen = -1, seen = 0
        cdef Py_ssize_t block = 8 + <Py_ssize_t>(ROOT_SHARE * sqrt(count)
                                                 + EFFORT_SHARE * self.pivot_effort)
        cdef double reduced, best, least = -self.tree.tolerance * self.tree.noise
        while chosen < 0 and seen < count:
            stop, best = min(cursor[0] + block, count), least
            for e in range(cursor[0], stop):
                reduced = arcs[e].cost - potentials[arcs[e].tail] + potentials[arcs[e].head]
                chosen = e if reduced < best else chosen
                best = reduced if reduced < best else best
            if chosen >= 0 and not self.gains(arcs[chosen]):
                chosen = -1
                for e in range(cursor[0], stop):
                    chosen = e if self.gains(arcs[e]) else chosen
            seen += stop - cursor[0]
            cursor[0] = stop if stop < count else 0
        self.arcs_priced += seen
        self.fruitless += max(seen - block, 0) if arcs == self.arcs else 0
        return arcs + chosen if chosen >= 0 else NULL

    cdef const Arc* entering(self) noexcept nogil:
        """Returns an arc that gains, or NULL if the tree is optimal."""
        cdef const Arc* arc = NULL
        if self.candidate_count:
            arc = self.best_of(self.candidates, self.candidate_count, &self.candidate_cursor)
            if arc != NULL:
                return arc
        # Near the optimum of a large problem, most blocks of the full list have no such arc.
        if self.candidate_count or (self.arc_count > MANY_ARCS
                                    and self.fruitless > self.arc_count // 4):
            self.list_candidates()
            arc = self.best_of(self.candidates, self.candidate_count, &self.candidate_cursor)
        if arc != NULL:
            return arc
        self.candidate_count = 0
        return self.best_of(self.arcs, self.arc_count, &self.cursor)

    def improve(self, Py_ssize_t effort):
        """Pivots for about so many visits of nodes and arcs. True if the tree is then optimal."""
        cdef Py_ssize_t visited, priced = self.arcs_priced
        cdef const Arc* arc
        cdef bint is_optimal = False
        with nogil:
            while self.arcs_priced - priced < effort:
                arc = self.entering()
                if arc != NULL:
                    visited = pivot(&self.tree, arc[0])
                    effort -= visited
                    self.pivot_effort += (visited - self.pivot_effort) / 64
                    self.pivots += 1
                    if self.pivots % (PATIENCE * self.arc_count) == 0:
                        self.tree.tolerance *= 4
                elif not self.tree.shifted:
                    is_optimal = True
                    break
                if self.count > CACHED and self.tree.shifted > SHIFTS * self.count:
                    with gil:
                        self.renumber()
                if arc == NULL or self.tree.shifted > SHIFTS * self.count:
                    sum_potentials(&self.tree)
        return is_optimal

    @property
    def potentials(self):
        return np.take(self.potentials_, self.numbers)

    @property
    def parents(self):
        """Each node's parent in the basis, or -1 if that is the root."""
        result, names = np.empty(self.count, dtype=np.intp), np.full(self.count + 1, -1, np.intp)
        cdef Py_ssize_t[::1] parents = result, names_ = names
        cdef int v
        names[self.numbers] = np.arange(self.count)
        for v in range(self.count):
            parents[v] = names_[self.nodes[self.numbers[v]].parent]
        return result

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
