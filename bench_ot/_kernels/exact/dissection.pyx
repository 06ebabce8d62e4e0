"""Nested dissection by coordinates (George 1973), of a matrix that is a sum of dense elements.

Planes across each coordinate are tried. The separator is a minimum vertex cover of the edges that
the best plane cuts, which a maximum matching gives (Pothen and Fan 1990).
"""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

cdef enum:
    PLANES = 3  # for each coordinate
    MOST_PLANES = 30
    LEFT = 0
    RIGHT = 1
    SEPARATOR = 2
    NONE = -1
    EXHAUSTED = -2  # marks what a search for an augmenting path has visited in vain


cdef class Dissection:
    """Element e couples `members[pointers[e]:pointers[e + 1]]`, of which -1 stands for nothing.

    Front t eliminates the unknowns `order[starts[t]:starts[t + 1]]`, and comes before its parent.
    """

    cdef const Py_ssize_t[::1] pointers
    cdef const int[::1] members
    cdef const double[:, ::1] places
    cdef Py_ssize_t[::1] incidence_starts
    cdef int[::1] incidences, unknowns, elements, spare, mates, reached_from, queue
    cdef int[::1] visits, element_visits
    cdef unsigned[::1] sides, cuts, element_cuts  # one bit for each plane
    cdef unsigned char[::1] parts
    cdef int leaf, search
    cdef object check_stop
    cdef readonly object order
    cdef readonly list starts, parents

    def __init__(self, pointers, members, places, int leaf, check_stop):
        count, elements = len(places), len(pointers) - 1
        self.pointers, self.members, self.leaf = pointers, members, leaf
        self.places = np.ascontiguousarray(places[:, :MOST_PLANES // PLANES])
        self.unknowns = self.order = np.arange(count, dtype=np.intc)
        self.elements = np.arange(elements, dtype=np.intc)
        self.spare = np.empty(max(count, elements), dtype=np.intc)
        self.mates, self.reached_from, self.queue, self.visits = np.zeros((4, count), np.intc)
        self.element_visits = np.zeros(elements, dtype=np.intc)
        self.sides, self.cuts = np.empty((2, count), dtype=np.uintc)
        self.element_cuts = np.empty(elements, dtype=np.uintc)
        self.parts = np.zeros(count, dtype=np.uint8)
        self.starts, self.parents, self.check_stop = [0], [], check_stop
        self.list_incidences()
        self.dissect(0, count, 0, elements)

    cdef list_incidences(self):
        counts = np.bincount(np.add(self.members, 1), minlength=len(self.order) + 1)
        counts[0] = 0
        self.incidence_starts = starts = counts.cumsum()
        self.incidences = np.empty(len(self.members), dtype=np.intc)
        cdef Py_ssize_t[::1] ends = starts.copy()
        cdef Py_ssize_t e, at
        for e in range(self.elements.shape[0]):
            for at in range(self.pointers[e], self.pointers[e + 1]):
                if self.members[at] != NONE:
                    self.incidences[ends[self.members[at]]] = e
                    ends[self.members[at]] += 1

    cdef inline bint is_open(self, int u) noexcept nogil:
        return u != NONE and self.parts[u] != SEPARATOR

    cdef void place_planes(self, int low, int high) noexcept nogil:
        cdef int at, axis, u
        cdef double mean, spread, x
        for at in range(low, high):
            self.sides[self.unknowns[at]] = self.cuts[self.unknowns[at]] = 0
        for axis in range(self.places.shape[1]):
            mean = spread = 0.0
            for at in range(low, high):
                x = self.places[self.unknowns[at], axis]
                mean, spread = mean + x, spread + x * x
            mean /= high - low
            spread = 0.3 * sqrt(max(spread / (high - low) - mean * mean, 0.0))
            for at in range(low, high):
                u = self.unknowns[at]
                x = self.places[u, axis] - mean
                self.sides[u] |= ((x > -spread) + 2 * (x > 0) + 4 * (x > spread)) << PLANES * axis

    cdef void mark_cuts(self, int first, int last) noexcept nogil:
        cdef Py_ssize_t at
        cdef int number, e
        cdef unsigned some_right, some_left
        for number in range(first, last):
            e, some_right, some_left = self.elements[number], 0, 0
            for at in range(self.pointers[e], self.pointers[e + 1]):
                if self.is_open(self.members[at]):
                    some_right |= self.sides[self.members[at]]
                    some_left |= ~self.sides[self.members[at]]
            self.element_cuts[e], self.element_visits[e] = some_right & some_left, 0
            if self.element_cuts[e]:
                for at in range(self.pointers[e], self.pointers[e + 1]):
                    if self.members[at] != NONE:
                        self.cuts[self.members[at]] |= some_right & some_left

    cdef unsigned best_plane(self, int low, int high) noexcept nogil:
        """Returns the bit of the plane with the least ratio cut, or 0 if none has two sides."""
        cdef unsigned best = 0, side, cut
        cdef int plane, at, right, cut_right, cut_left
        cdef double ratio, least = INFINITY
        for plane in range(PLANES * self.places.shape[1]):
            right = cut_right = cut_left = 0
            for at in range(low, high):
                side = self.sides[self.unknowns[at]] >> plane & 1
                cut = self.cuts[self.unknowns[at]] >> plane & 1
                right, cut_right, cut_left = (
                    right + side, cut_right + (cut & side), cut_left + (cut & ~side))
            if 0 < right < high - low:
                ratio = (1.0 + min(cut_left, cut_right)) / right / (high - low - right)
                if ratio < least:
                    best, least = 1u << plane, ratio
        return best

    cdef int free_end(self, unsigned plane, int* queued) noexcept nogil:
        """Searches the alternating paths from the queue's first unknown for an unmatched one."""
        cdef Py_ssize_t link, at
        cdef int u, v, e, done = 0
        while done < queued[0]:
            u, done = self.queue[done], done + 1
            for link in range(self.incidence_starts[u], self.incidence_starts[u + 1]):
                e = self.incidences[link]
                if not self.element_cuts[e] & plane or self.element_visits[e] == self.search:
                    continue
                self.element_visits[e] = self.search
                for at in range(self.pointers[e], self.pointers[e + 1]):
                    v = self.members[at]
                    if v == NONE or self.parts[v] != RIGHT:
                        continue
                    if self.visits[v] != self.search and self.visits[v] != EXHAUSTED:
                        self.visits[v], self.reached_from[v] = self.search, u
                        if self.mates[v] == NONE:
                            return v
                        self.queue[queued[0]] = self.mates[v]
                        queued[0] += 1
        return NONE

    cdef void separate(self, int low, int high, unsigned plane) noexcept nogil:
        cdef int at, u, v, queued
        for at in range(low, high):
            u = self.unknowns[at]
            self.parts[u] = RIGHT if self.sides[u] & plane else LEFT
            self.mates[u], self.visits[u] = NONE, 0
        for at in range(low, high):
            u = self.unknowns[at]
            if self.parts[u] == RIGHT or not self.cuts[u] & plane:
                continue
            self.queue[0], queued, self.search = u, 1, self.search + 1
            v = self.free_end(plane, &queued)
            if v == NONE:
                for u in range(1, queued):
                    self.visits[self.mates[self.queue[u]]] = EXHAUSTED
            while v != NONE:
                u = self.mates[v] = self.reached_from[v]
                self.mates[u], v = v, self.mates[u]
        # By Koenig's theorem, the cover has one end of each matched edge.
        for at in range(low, high):
            v = self.unknowns[at]
            if self.sides[v] & plane and self.mates[v] != NONE:
                self.parts[v if self.visits[v] == EXHAUSTED else self.mates[v]] = SEPARATOR

    cdef int part_of_element(self, int e) noexcept nogil:
        cdef Py_ssize_t at
        for at in range(self.pointers[e], self.pointers[e + 1]):
            if self.is_open(self.members[at]):
                return self.parts[self.members[at]]
        return SEPARATOR

    cdef int to_the_front(self, int* items, int low, int high, int part,
                          bint are_elements) noexcept nogil:
        """Partitions the items stably, and returns where those of this part end."""
        cdef int at, item, others = 0
        for at in range(low, high):
            item = items[at]
            if part == (self.part_of_element(item) if are_elements else self.parts[item]):
                items[low], low = item, low + 1
            else:
                self.spare[others], others = item, others + 1
        memcpy(items + low, &self.spare[0], others * sizeof(int))
        return low

    cdef int dissect(self, int low, int high, int first, int last) except -1:
        """Orders a range of the unknowns, whose elements are a range too. Returns its top front."""
        cdef unsigned plane = 0
        cdef int part, end, last_of_part
        children = []
        if high - low > self.leaf:
            self.check_stop()
            self.place_planes(low, high)
            self.mark_cuts(first, last)
            plane = self.best_plane(low, high)
        if plane:
            self.separate(low, high, plane)
            for part in range(SEPARATOR):
                end = self.to_the_front(&self.unknowns[0], low, high, part, False)
                last_of_part = self.to_the_front(&self.elements[0], first, last, part, True)
                if end > low:
                    children.append((low, end, first, last_of_part))
                low, first = end, last_of_part
        tops = [self.dissect(a, b, c, d) for a, b, c, d in children]
        for child in tops:
            self.parents[child] = len(self.parents)
        self.starts.append(high)
        self.parents.append(NONE)
        return len(self.parents) - 1
