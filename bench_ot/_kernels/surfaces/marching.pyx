"""Geodesic distances by fast marching, with the update of Novotni and Klein (2002).

The distances of an edge's ends place the source in the plane of the triangle beyond it, so the
result is exact on a flat mesh. A vertex that an obtuse triangle improves later is queued again.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, sqrt

from bench_ot._kernels.core.simd cimport active


cdef extern from "eight_fronts.h" nogil:
    enum:
        PASSED

    ctypedef struct Corner:
        int left, right
        double to_left, to_right, cosine, sine

    ctypedef struct Lanes:
        float* lanes
        const int* places
        int* improved
        float* nearest
        float reach
        double scale

    ctypedef int (*PassOn)(const Lanes*, int, const Corner*, const Corner*) noexcept nogil
    PassOn pass_on_for(const char* path)

cdef enum:
    SIDE = 8  # of a tile
    UNSEEN = -1

cdef double GAIN = 1 - 1e-5  # a smaller improvement is not worth passing on


cdef struct Entry:
    double distance
    int vertex


cdef inline double across(double near, double far, double edge, double x, double y) noexcept nogil:
    """The distance of (x, y) from a source below the edge from (0, 0) to (edge, 0), through it."""
    cdef double along = (near * near - far * far + edge * edge) / (2 * edge)
    cdef double depth = sqrt(max(near * near - along * along, 0.0))
    cdef double crossing = along * y + x * depth
    if not 0 < crossing < edge * (y + depth):
        return INFINITY
    return sqrt((x - along) * (x - along) + (y + depth) * (y + depth))


cdef class Corners:
    """The corners of the faces, listed by vertex."""

    cdef Py_ssize_t[::1] starts
    cdef unsigned char[::1] storage
    cdef Corner* corners

    def __init__(self, const double[:, ::1] vertices, const Py_ssize_t[:, ::1] faces):
        counts = np.bincount(np.ravel(faces), minlength=len(vertices))
        self.starts = np.r_[0, counts.cumsum()]
        self.storage = np.empty(3 * len(faces) * sizeof(Corner), dtype=np.uint8)
        self.corners = <Corner*>&self.storage[0]
        cdef Py_ssize_t[::1] ends = np.array(self.starts)
        cdef Py_ssize_t face, turn, axis, own, left, right
        cdef double x, y, xx, xy, yy, cosine
        for face in range(faces.shape[0]):
            for turn in range(3):
                own, left = faces[face, turn], faces[face, (turn + 1) % 3]
                right, xx, xy, yy = faces[face, (turn + 2) % 3], 0.0, 0.0, 0.0
                for axis in range(vertices.shape[1]):
                    x = vertices[left, axis] - vertices[own, axis]
                    y = vertices[right, axis] - vertices[own, axis]
                    xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
                x, y = sqrt(xx), sqrt(yy)
                cosine = min(max(xy / (x * y), -1.0), 1.0) if x * y > 0 else 1.0
                self.corners[ends[own]] = Corner(left, right, x, y, cosine,
                                                 sqrt(1 - cosine * cosine))
                ends[own] += 1


@cython.final
cdef class Front:
    """Marches from one source, or from a strip's eight. Threads must not share its state."""

    cdef Corners mesh
    cdef double[::1] distances
    cdef int[::1] places, reached  # a vertex's place in the heap, or UNSEEN or PASSED
    cdef unsigned char[::1] storage
    cdef Entry* heap
    cdef int queued, count

    def __init__(self, Corners mesh):
        size = len(mesh.starts) - 1
        self.mesh, self.distances = mesh, np.full(size, np.inf)
        self.places, self.reached = np.full((2, size), UNSEEN, dtype=np.intc)
        self.storage = np.empty((size + 1) * sizeof(Entry), dtype=np.uint8)
        self.heap = <Entry*>&self.storage[0]

    cdef inline void rise(self, int place, Entry entry) noexcept nogil:
        while place and self.heap[(place - 1) >> 1].distance > entry.distance:
            self.heap[place] = self.heap[(place - 1) >> 1]
            self.places[self.heap[place].vertex] = place
            place = (place - 1) >> 1
        self.heap[place], self.places[entry.vertex] = entry, place

    cdef inline void queue(self, int vertex, double distance) noexcept nogil:
        cdef int place = self.places[vertex]
        if place == UNSEEN:
            self.reached[self.count], self.count = vertex, self.count + 1
        if place < 0:
            place, self.queued = self.queued, self.queued + 1
        self.distances[vertex] = distance
        self.rise(place, Entry(distance, vertex))

    cdef inline void offer(self, int vertex, double distance) noexcept nogil:
        if distance < self.distances[vertex] * (GAIN if self.places[vertex] == PASSED else 1.0):
            self.queue(vertex, distance)

    cdef void forget(self) noexcept nogil:
        cdef Py_ssize_t at
        for at in range(self.count):
            self.distances[self.reached[at]], self.places[self.reached[at]] = INFINITY, UNSEEN
        self.count = self.queued = 0

    cdef inline int pop(self) noexcept nogil:
        """The hole sinks to a leaf first, which takes no unpredictable branch."""
        cdef int vertex = self.heap[0].vertex, place = 0, child = 1
        self.queued -= 1
        while child < self.queued:
            child += self.heap[child + 1].distance < self.heap[child].distance
            self.heap[place] = self.heap[child]
            self.places[self.heap[place].vertex] = place
            place, child = child, 2 * child + 1
        if place < self.queued:
            self.rise(place, self.heap[self.queued])
        self.places[vertex] = PASSED
        return vertex

    cdef inline void unfold(self, double own, int end, double edge, int target, double length,
                            const Corner* corner) noexcept nogil:
        cdef double distance = own + length, far = self.distances[end]
        if self.places[end] == PASSED:
            if self.distances[target] <= min(own, far):
                return
            distance = min(distance, across(own, far, edge, length * corner.cosine,
                                            length * corner.sine))
        self.offer(target, distance)

    cdef void march(self, int source, double radius) noexcept nogil:
        """Reaches the vertices within the radius, and their neighbours, which stay queued."""
        cdef Py_ssize_t at
        cdef int vertex
        cdef double own
        cdef const Corner* corner
        self.forget()
        self.offer(source, 0.0)
        while self.queued and self.heap[0].distance <= radius:
            vertex = self.pop()
            own = self.distances[vertex]
            for at in range(self.mesh.starts[vertex], self.mesh.starts[vertex + 1]):
                corner = self.mesh.corners + at
                self.unfold(own, corner.left, corner.to_left, corner.right, corner.to_right, corner)
                self.unfold(own, corner.right, corner.to_right, corner.left, corner.to_left, corner)

    def rows(self, const Py_ssize_t[::1] sources, check_stop):
        """Returns the distances from each source to every vertex."""
        result = np.empty((len(sources), len(self.distances)))
        cdef double[:, ::1] rows = result
        cdef Py_ssize_t row
        for row in range(len(sources)):
            check_stop()
            with nogil:
                self.march(sources[row], INFINITY)
            rows[row, :] = self.distances
        return result

    def sample(self, double spacing, check_stop):
        """Picks vertices greedily, each further than `spacing` from the earlier ones.

        Returns the nearest such vertex of every vertex.
        """
        result = np.empty(len(self.distances), dtype=np.intp)
        cdef Py_ssize_t[::1] nearest = result
        cdef double[::1] gaps = np.full(len(result), np.inf)
        cdef int source, at, vertex
        for source in range(nearest.shape[0]):
            if gaps[source] > spacing:
                check_stop()
                self.march(source, spacing)
                for at in range(self.count):
                    vertex = self.reached[at]
                    if self.distances[vertex] < gaps[vertex] or vertex == source:
                        gaps[vertex], nearest[vertex] = self.distances[vertex], source
        return result

    def balls(self, const Py_ssize_t[::1] sources, double radius, check_stop):
        """Returns what each source reaches as compressed rows: starts, vertices and distances."""
        reached, distances, found = np.asarray(self.reached), np.asarray(self.distances), []
        for source in sources:
            check_stop()
            self.march(source, radius)
            found.append((reached[:self.count].copy(), distances[reached[:self.count]]))
        vertices, lengths = zip(*found)
        starts = np.cumsum([0, *map(len, vertices)])
        return starts, np.concatenate(vertices), np.concatenate(lengths)

    cdef void march_together(self, const Py_ssize_t[::1] sources, const Lanes* lanes,
                             PassOn pass_on) noexcept nogil:
        """The nearest source decides a vertex's turn, so the others should be close to it."""
        cdef int at, vertex
        self.forget()
        for at in range(sources.shape[0]):
            lanes.lanes[SIDE * sources[at] + at] = 0.0
            self.queue(sources[at], 0.0)
        while self.queued:
            vertex = self.pop()
            for at in range(pass_on(lanes, vertex, self.mesh.corners + self.mesh.starts[vertex],
                                    self.mesh.corners + self.mesh.starts[vertex + 1])):
                self.queue(lanes.improved[at], lanes.nearest[at])

    def fill(self, const Py_ssize_t[::1] sources, double radius, double unit, list tables,
             check_stop):
        """Gives each table a row of (distance / unit)^2 for each source, up to the radius."""
        most = 2 * np.diff(self.mesh.starts).max() + 1
        cdef float[:, ::1] distances = np.full((len(self.distances), SIDE), np.inf, np.float32)
        cdef int[::1] improved = np.empty(most, dtype=np.intc)
        cdef float[::1] nearest = np.empty(most, dtype=np.float32)
        cdef Lanes lanes = Lanes(&distances[0, 0], &self.places[0], &improved[0], &nearest[0],
                                 radius / unit, 1 / unit)
        cdef Py_ssize_t first, at, row
        cdef Table table
        for first in range(0, len(sources), SIDE):
            check_stop()
            with nogil:
                self.march_together(sources[first:first + SIDE], &lanes, pass_on_for(active().name))
            for table in tables:
                table.write(self, lanes.lanes)
                table.end_strip()
            for at in range(self.count):
                for row in range(SIDE):
                    distances[self.reached[at], row] = INFINITY


cdef class Table:
    """Collects rows as tiles, [tile, column, row], which hold inf for a pair out of reach.

    `columns` has each vertex's column, or -1. Strip s has the tiles from `starts[s]`, in the order
    of their `blocks` of columns. There is room for `expected` of them at first.
    """

    cdef const Py_ssize_t[::1] columns
    cdef float[:, :, ::1] strip
    cdef unsigned char[::1] is_used
    cdef int[::1] used
    cdef int count
    cdef object tiles, blocks
    cdef list starts

    def __init__(self, const Py_ssize_t[::1] columns, Py_ssize_t expected):
        width = np.max(columns) // SIDE + 1
        self.columns, self.starts = columns, [0]
        self.strip = np.full((width, SIDE, SIDE), np.inf, dtype=np.float32)
        self.is_used, self.used = np.zeros(width, dtype=np.uint8), np.empty(width, dtype=np.intc)
        self.tiles = np.empty((expected, SIDE, SIDE), dtype=np.float32)
        self.blocks = np.empty(expected, dtype=np.intc)

    cdef void write(self, Front front, const float* lanes) noexcept nogil:
        cdef Py_ssize_t at, row, column
        cdef const float* distances
        for at in range(front.count):
            column, distances = self.columns[front.reached[at]], lanes + SIDE * front.reached[at]
            if column >= 0:
                for row in range(SIDE):
                    self.strip[column // SIDE, column % SIDE, row] = distances[row] * distances[row]
                if not self.is_used[column // SIDE]:
                    self.is_used[column // SIDE], self.used[self.count] = True, column // SIDE
                    self.count += 1

    cdef resize(self, Py_ssize_t count):
        """It works in place, so the tiles are never held twice."""
        self.tiles.resize((count, SIDE, SIDE), refcheck=False)
        self.blocks.resize(count, refcheck=False)

    cdef end_strip(self):
        cdef Py_ssize_t start = self.starts[len(self.starts) - 1], stop = start + self.count
        if stop > len(self.blocks):
            self.resize(stop + stop // 32)
        used, strip = np.sort(self.used[:self.count]), np.asarray(self.strip)
        self.blocks[start:stop], self.tiles[start:stop] = used, strip[used]
        strip[used], np.asarray(self.is_used)[used], self.count = np.inf, False, 0
        self.starts.append(stop)

    def finished(self):
        """Returns the starts, the blocks and the tiles."""
        self.resize(self.starts[len(self.starts) - 1])
        return np.array(self.starts, dtype=np.intp), self.blocks, self.tiles
