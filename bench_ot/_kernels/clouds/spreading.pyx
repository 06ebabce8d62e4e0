"""Spreading from points to a lattice, and gathering back, for a log-domain fast Gauss transform.

Points are sorted into patches. Within a patch, sums are taken without logs, at a common scale.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, ceil, exp, floor
from libc.string cimport memset

from bench_ot._kernels.core.simd cimport (
    BLOCK, CHECK_ENTRIES, GRID_FLOOR, LIFT, MOST_WINDOW, Patch, active, team,
)

from bench_ot._kernels.core.simd import aligned

cdef enum:
    MOST_POINTS = 2048  # in a patch, so that there are many patches to share among threads
    CELL_BITS = 6  # a patch's side is at most 2 ** CELL_BITS
    WAVE_VALUES = 1000000  # for each thread: patches are spread in waves, and then merged in order


cdef inline int interleaved(Py_ssize_t cell, int dimension) noexcept nogil:
    cdef int bit, code = 0
    for bit in range(CELL_BITS):
        code |= ((cell >> bit) & 1) << (bit * dimension)
    return code


cdef tuple sorted_by(const int[::1] keys, Py_ssize_t groups, const int[::1] order):
    """Sorts `order` by a stable counting sort, and also returns where each key's run ends."""
    counts, result = np.zeros(groups + 1, dtype=np.intp), np.empty_like(order)
    cdef Py_ssize_t[::1] places = counts
    cdef int[::1] out = result
    cdef Py_ssize_t j
    with nogil:
        for j in range(keys.shape[0]):
            places[keys[j] + 1] += 1
        for j in range(groups):
            places[j + 1] += places[j]
        for j in range(keys.shape[0]):
            out[places[keys[order[j]]]] = order[j]
            places[keys[order[j]]] += 1
    return result, counts[:groups]


cdef class Spreader:
    """The weight between a point t and a node z h is exp(offset - (z h - t)^2 / theta).

    Here h^2 = rate theta (1 - theta), and `places` holds (1 - theta) t / h, from the lattice's
    middle. The weight is exp(-rate (z - place)^2) times a factor each for the point and the node.
    """

    cdef int[::1] order
    cdef double[:, ::1] places, factors, pool, terms
    cdef double[::1] offsets, decay, scales
    cdef Py_ssize_t[::1] starts, slots
    cdef unsigned char[::1] patch_bytes
    cdef Patch* patches
    cdef Py_ssize_t[3] sides
    cdef double[3] bends  # rate * theta, the quadratic coefficient of a node's log factor
    cdef Py_ssize_t count, largest
    cdef int threads, dimension

    def __init__(self, const double[:, ::1] places, const double[::1] offsets, sides, reaches,
                 double rate, thetas, Py_ssize_t patch_side, int threads):
        """`places` is (dimension, points). The last side is a multiple of BLOCK."""
        cdef Patch pattern
        cdef int axis, unused = 3 - places.shape[0]
        if patch_side > 1 << CELL_BITS or patch_side + 2 * max(reaches) + 2 > MOST_WINDOW:
            raise ValueError("the windows are too wide")
        self.dimension = pattern.dimension = places.shape[0]
        self.decay = np.exp(-2 * rate * np.arange(MOST_WINDOW))
        pattern.rate, pattern.decay = rate, &self.decay[0]
        for axis in range(3):
            self.sides[axis], self.bends[axis], pattern.reach[axis] = 1, 0.0, 0.0
            pattern.first[axis], pattern.size[axis] = 0, 1
            if axis >= unused:
                self.sides[axis], pattern.reach[axis] = sides[axis - unused], reaches[axis - unused]
                self.bends[axis] = rate * thetas[axis - unused]
            pattern.least[axis] = exp(-rate * pattern.reach[axis] ** 2)
        self.threads = team(threads, 30.0 * places.shape[1])
        self.sort(places, patch_side)
        self.patch_bytes = np.empty(self.count * sizeof(Patch), dtype=np.uint8)
        self.patches = <Patch*>&self.patch_bytes[0]
        self.places = np.empty((self.dimension, places.shape[1]))
        self.offsets, self.scales = np.empty(places.shape[1]), np.empty(self.count)
        cdef Py_ssize_t index
        for index in prange(self.count, nogil=True, num_threads=self.threads, schedule="guided"):
            self.patches[index] = pattern
            self.lay_out(index, places, offsets)
        for index in range(self.count):
            self.largest = max(self.largest, self.room(index))
        self.slots = np.zeros(self.count, dtype=np.intp)
        self.factors = aligned(self.threads, MOST_POINTS)
        self.terms = aligned(3 * self.threads, MOST_WINDOW + BLOCK)
        self.pool = aligned(self.threads, max(self.largest, WAVE_VALUES * (self.threads > 1)))

    cdef sort(self, const double[:, ::1] places, Py_ssize_t patch_side):
        """Sorts by patch, then along a Z-order curve, so that neighbours share their windows."""
        cdef Py_ssize_t j, along, cell, count = places.shape[1]
        cdef int[:, ::1] keys = np.empty((2, count), dtype=np.intc)
        cdef int axis, patch, code, d = self.dimension, total = 1
        cdef int[3] patches
        cdef double place, patch_length = patch_side
        for axis in range(d):
            patches[axis] = self.sides[3 - d + axis] // patch_side + 1
            total *= patches[axis]
        for j in prange(count, nogil=True, num_threads=self.threads, schedule="static"):
            patch = code = 0
            for axis in range(d):
                place = places[axis, j] + self.sides[3 - d + axis] // 2
                along = <Py_ssize_t>(place / patch_length)
                cell = <Py_ssize_t>place - along * patch_side
                patch = patch * patches[axis] + along
                code = code | interleaved(max(cell, 0), d) << (d - 1 - axis)
            keys[0, j], keys[1, j] = code, patch
        self.order = sorted_by(keys[0], 1 << CELL_BITS * d, np.arange(count, dtype=np.intc))[0]
        self.order, ends = sorted_by(keys[1], total, self.order)
        firsts = np.r_[0, ends[:total - 1]]
        cuts = (ends - firsts + MOST_POINTS - 1) // MOST_POINTS
        self.count = cuts.sum()
        within = np.arange(self.count) - np.repeat(np.cumsum(cuts) - cuts, cuts)
        self.starts = np.r_[np.repeat(firsts, cuts) + MOST_POINTS * within, count]

    cdef inline double middle(self, const Patch* patch, int axis) noexcept nogil:
        return patch.first[axis] + patch.size[axis] // 2 - self.sides[axis] // 2

    cdef void lay_out(self, Py_ssize_t index, const double[:, ::1] places,
                      const double[::1] offsets) noexcept nogil:
        cdef Patch* patch = &self.patches[index]
        cdef Py_ssize_t j, start = self.starts[index], stop = self.starts[index + 1]
        cdef int axis, unused = 3 - self.dimension
        cdef double* coords
        cdef double place, middle, bend, theta, half
        patch.count = stop - start
        for j in range(start, stop):
            self.offsets[j] = offsets[self.order[j]]
        for axis in range(unused, 3):
            coords, half = &self.places[axis - unused, 0], self.sides[axis] // 2
            for j in range(start, stop):
                coords[j] = places[axis - unused, self.order[j]] + half
            patch.places[axis] = coords + start
            place = active().lowest(coords + start, patch.count)
            patch.first[axis] = <Py_ssize_t>ceil(place - patch.reach[axis])
            place = active().peak(coords + start, patch.count)
            patch.size[axis] = <Py_ssize_t>floor(place + patch.reach[axis]) + 1 - patch.first[axis]
            if axis == 2:
                patch.size[2] = (patch.size[2] + BLOCK - 1) // BLOCK * BLOCK
                patch.first[2] = min(patch.first[2], self.sides[2] - patch.size[2])
            middle, bend = self.middle(patch, axis), self.bends[axis]
            theta = bend / patch.rate
            for j in range(start, stop):
                place = coords[j] - half
                self.offsets[j] -= bend * ((place - middle) * (place + middle)
                                           + place * place * theta / (1.0 - theta))

    cdef inline Py_ssize_t room(self, Py_ssize_t index) noexcept nogil:
        cdef const Patch* patch = &self.patches[index]
        return (patch.size[0] * patch.size[1] + BLOCK + 1) * patch.size[2]

    cdef inline double effort(self, Py_ssize_t index) noexcept nogil:
        """Estimates a patch's work, in entries of a dense sweep."""
        cdef const double* reach = self.patches[index].reach
        cdef double window = (2 * reach[0] + 1) * (2 * reach[1] + 1) * (2 * reach[2] + 1)
        return self.patches[index].count * (16 + window / 24) + 2 * self.room(index)

    cdef void node_terms(self, int thread, const Patch* patch) noexcept nogil:
        cdef Py_ssize_t j, steps
        cdef int axis
        for axis in range(3):
            for j in range(patch.size[axis]):
                steps = j - patch.size[axis] // 2
                self.terms[3 * thread + axis, j] = self.bends[axis] * steps * (
                    steps + 2 * self.middle(patch, axis))

    cdef inline Py_ssize_t line(self, const Patch* patch, Py_ssize_t i,
                                Py_ssize_t j) noexcept nogil:
        return (((patch.first[0] + i) * self.sides[1] + patch.first[1] + j) * self.sides[2]
                + patch.first[2])

    cdef void spread_patch(self, int thread, Py_ssize_t index, const double* v) noexcept nogil:
        cdef const Patch* patch = &self.patches[index]
        cdef double* factors = &self.factors[thread, 0]
        cdef double* values = &self.pool[0, 0] + self.slots[index]
        cdef Py_ssize_t j, start = self.starts[index]
        for j in range(patch.count):
            factors[j] = v[self.order[start + j]] + self.offsets[start + j]
        self.scales[index] = active().peak(factors, patch.count)
        if self.scales[index] == -INFINITY:
            return
        active().exp_shifted(factors, self.scales[index], GRID_FLOOR, LIFT, factors, patch.count)
        for j in range(patch.count, (patch.count + BLOCK - 1) // BLOCK * BLOCK):
            factors[j] = 0.0
        memset(values, 0, self.room(index) * sizeof(double))
        active().spread_points(patch, factors, values)

    cdef void merge_patch(self, int thread, int threads, Py_ssize_t index,
                          double* field) noexcept nogil:
        """Adds a patch to the lattice. Each thread writes only its own lines of nodes."""
        cdef const Patch* patch = &self.patches[index]
        cdef const double* values = &self.pool[0, 0] + self.slots[index]
        cdef Py_ssize_t i, j, owner
        if self.scales[index] == -INFINITY:
            return
        self.node_terms(thread, patch)
        for i in range(patch.size[0]):
            for j in range(patch.size[1]):
                owner = patch.first[0] + i if self.dimension == 3 else patch.first[1] + j
                if threads == 1 or owner // 2 % threads == thread:
                    active().add_logs(
                        values + (i * patch.size[1] + j) * patch.size[2],
                        self.scales[index] + self.terms[3 * thread, i]
                        + self.terms[3 * thread + 1, j],
                        &self.terms[3 * thread + 2, 0], field + self.line(patch, i, j),
                        patch.size[2])

    def spread(self, const double[::1] v, check_stop):
        """ln sum_j exp(v_j) weight(j, node), for each node."""
        result = np.full(self.sides[0] * self.sides[1] * self.sides[2], -np.inf)
        cdef double[::1] field = result
        cdef Py_ssize_t index, start = 0, stop, used
        cdef double effort = 0.0, wave
        cdef int thread
        while start < self.count:
            stop, used, wave = start, 0, 0.0
            while (stop < self.count and used + self.room(stop) <= self.threads * self.pool.shape[1]
                   and wave < self.threads * CHECK_ENTRIES):
                self.slots[stop] = used
                used, wave, stop = used + self.room(stop), wave + self.effort(stop), stop + 1
            for index in prange(start, stop, nogil=True, num_threads=self.threads,
                                schedule="dynamic"):
                self.spread_patch(threadid(), index, &v[0])
            for thread in prange(self.threads, nogil=True, num_threads=self.threads):
                for index in range(start, stop):
                    self.merge_patch(thread, self.threads, index, &field[0])
            start, effort = stop, effort + wave
            if effort > CHECK_ENTRIES:
                effort = 0.0
                check_stop()
        return result

    cdef void gather_patch(self, int thread, Py_ssize_t index, const double* field,
                           double* out) noexcept nogil:
        cdef const Patch* patch = &self.patches[index]
        cdef double* values = &self.pool[thread, 0]
        cdef double* sums = &self.factors[thread, 0]
        cdef Py_ssize_t i, j, line, start = self.starts[index], length = patch.size[2]
        cdef Py_ssize_t lines = patch.size[0] * patch.size[1]
        cdef double top = -1e300, base
        self.node_terms(thread, patch)
        cdef const double* terms = &self.terms[3 * thread + 2, 0]
        for line in range(lines):
            i, j = line // patch.size[1], line % patch.size[1]
            base = self.terms[3 * thread, i] + self.terms[3 * thread + 1, j]
            top = max(top, active().add_terms(field + self.line(patch, i, j), base, terms,
                                              values + line * length, length))
        active().exp_shifted(values, top, GRID_FLOOR, LIFT, values, lines * length)
        memset(values + lines * length, 0, (BLOCK + 1) * length * sizeof(double))
        active().gather_points(patch, values, sums)
        active().log_shifted(sums, 1.0 / LIFT, top, sums, patch.count)
        for j in range(patch.count):
            out[self.order[start + j]] = sums[j] + self.offsets[start + j]

    def gather(self, const double[::1] field, check_stop):
        """ln sum_node exp(field_node) weight(i, node), for each point."""
        result = np.empty(self.order.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t index, start = 0, stop
        cdef double effort
        while start < self.count:
            stop, effort = start, 0.0
            while stop < self.count and effort < 4 * self.threads * CHECK_ENTRIES:
                effort, stop = effort + self.effort(stop), stop + 1
            check_stop()
            for index in prange(start, stop, nogil=True, num_threads=self.threads,
                                schedule="dynamic"):
                self.gather_patch(threadid(), index, &field[0], &out[0])
            start = stop
        return result
