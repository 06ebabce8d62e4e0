"""A network simplex's basis: a tree under an extra root. Each node holds the arc to its parent.

A node's link with the root takes whatever supply the real arcs do not, at a price that bounds the
node's potential. An arc's reduced cost is its cost, less its tail's potential, plus its head's.

The tree stays strongly feasible (Cunningham 1976): an arc without flow points towards the root.
That rules out cycling. No flow at a source or a sink of a bipartite graph exceeds its supply, so
each is rounded in proportion to its own mass, however small.
"""

from libc.math cimport INFINITY, fabs

cdef struct Node:
    double flow, cost
    int parent, size
    bint points_up

cdef struct Arc:
    int tail, head
    double cost

cdef struct Basis:
    Py_ssize_t count, shifted, tiny_pivots  # the root is node `count`
    double noise, largest, tolerance
    Node* nodes
    const double* supplies  # a sink's is negative
    double* potentials
    double* lost  # the rounding error of each node's link with the root, for Kahan's sum
    int* following  # in preorder
    int* preceding

cdef enum:
    TINY_PIVOTS = 64  # after so many pivots that gain only rounding error, the tolerance doubles


cdef inline void init_basis(Basis* tree) noexcept nogil:
    """Makes the first basis, in which every node is linked to the root at no cost."""
    cdef int v, root = tree.count
    for v in range(root):
        tree.nodes[v] = Node(fabs(tree.supplies[v]), 0.0, root, 1, tree.supplies[v] >= 0)
        tree.lost[v] = 0.0
        link(tree, v, v + 1)
    link(tree, root, 0)
    tree.nodes[root], tree.potentials[root] = Node(0.0, 0.0, -1, root + 1, True), 0.0
    tree.tiny_pivots = 0


cdef inline void sum_potentials(Basis* tree) noexcept nogil:
    cdef double* potentials = tree.potentials
    cdef double size = 0.0, mass = 1e-300, largest = 0.0
    cdef int v = tree.following[tree.count]
    cdef Node* node
    while v != tree.count:
        node = &tree.nodes[v]
        potentials[v] = potentials[node.parent] + (node.cost if node.points_up else -node.cost)
        size += fabs(tree.supplies[v] * potentials[v])
        mass, largest = mass + fabs(tree.supplies[v]), max(largest, fabs(potentials[v]))
        v = tree.following[v]
    tree.noise, tree.largest, tree.shifted = size / mass, largest, 0


cdef inline void link(Basis* tree, int first, int second) noexcept nogil:
    tree.following[first], tree.preceding[second] = second, first


cdef inline int shift_run(Basis* tree, int v, int count, double shift) noexcept nogil:
    """Shifts the potentials of `count` nodes in preorder from v, and returns the last."""
    cdef double* potentials = tree.potentials
    cdef const int* following = tree.following
    cdef int _
    potentials[v] += shift
    for _ in range(count - 1):
        v = following[v]
        potentials[v] += shift
    return v


cdef inline void reattach(Basis* tree, int top, int bottom, Node arc_up,
                          double shift) noexcept nogil:
    """Cuts off the subtree of `top`, and reattaches it at its node `bottom` by `arc_up`."""
    cdef Node* nodes = tree.nodes
    cdef double* potentials = tree.potentials
    cdef const int* following = tree.following
    cdef int before = tree.preceding[top], new_parent = arc_up.parent, total = arc_up.size
    cdef int child = bottom, last = shift_run(tree, bottom, nodes[bottom].size, shift)
    cdef int after = following[last], upper, rest
    cdef Node old = nodes[bottom]
    nodes[bottom], tree.lost[top] = arc_up, 0.0
    # Each node on the way up becomes the last child of the one below, with its other children.
    while child != top:
        upper = old.parent
        arc_up = Node(old.flow, old.cost, child, total - old.size, not old.points_up)
        rest = nodes[upper].size - old.size - 1
        old = nodes[upper]
        nodes[upper] = arc_up
        link(tree, last, upper)
        last = upper
        potentials[last] += shift
        while following[last] != child:
            last = following[last]
            potentials[last] += shift
            rest -= 1
        if rest:
            link(tree, last, after)
            last = shift_run(tree, after, rest, shift)
            after = following[last]
        child = upper
    link(tree, before, after)
    link(tree, last, following[new_parent])
    link(tree, new_parent, bottom)
    tree.shifted += total


cdef inline Py_ssize_t pivot(Basis* tree, Arc arc) noexcept nogil:
    """Brings an arc into the basis, and returns about how many nodes that visited."""
    cdef Node* nodes = tree.nodes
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
    if amount == INFINITY:  # only rounding can make an unbounded cycle seem to gain
        tree.tolerance *= 2
        return length
    top = head_side if cuts_head else tail_side
    moved = nodes[top].size
    push(tree, arc.tail, apex, -amount, top, moved if cuts_head else 0, moved)
    push(tree, arc.head, apex, amount, top, 0 if cuts_head else moved, moved)
    cdef double reduced = arc.cost - tree.potentials[arc.tail] + tree.potentials[arc.head]
    if -reduced < min(1e-15 * tree.largest, 1e6 * tree.tolerance * tree.noise):
        tree.tiny_pivots += 1
        tree.tolerance *= 1 if tree.tiny_pivots % TINY_PIVOTS else 2
    if cuts_head:
        reattach(tree, top, arc.head, Node(amount, arc.cost, arc.tail, moved, False), -reduced)
    else:
        reattach(tree, top, arc.tail, Node(amount, arc.cost, arc.head, moved, True), reduced)
    return 2 * length + moved


cdef inline void push(Basis* tree, int v, int apex, double upwards, int top, int growth,
                      int moved) noexcept nogil:
    """Sends flow along one side of the cycle, whose nodes gain a subtree or lose `top`'s."""
    cdef Node* node
    cdef double[2] changes = [-upwards, upwards]
    while v != apex:
        node = &tree.nodes[v]
        if node.parent == tree.count and v != top:
            add_at_root(tree, v, changes[node.points_up])
        else:
            node.flow += changes[node.points_up]
        node.size += growth
        if v == top:
            growth = -moved
        v = node.parent


cdef inline void add_at_root(Basis* tree, int v, double change) noexcept nogil:
    """Uses Kahan's sum, since a heavy node's link loses its flow in many equal, small parts."""
    cdef double before = tree.nodes[v].flow, after = before + change
    if change != 0 and after > 0 and after + tree.lost[v] > 0:
        after = before + (change + tree.lost[v])
        tree.lost[v] = (change + tree.lost[v]) - (after - before)
    tree.nodes[v].flow = max(after, 0.0)
