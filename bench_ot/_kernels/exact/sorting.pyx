"""An argsort by NumPy's plain sort, which is several times as fast as its argsort.

Each number's low bits are replaced by its index. Numbers that then tie are put right afterwards.
"""

import numpy as np

from libc.stdint cimport uint64_t

cdef enum:
    FEW = 12  # so few numbers are just inserted
    BETWEEN_CHECKS = 262144

cdef union Key:
    double value
    uint64_t bits


cdef uint64_t index_mask(Py_ssize_t count) noexcept nogil:
    cdef uint64_t mask = 0
    while mask < <uint64_t>count:
        mask = 2 * mask + 1
    return mask


cdef void pack(const double* values, Py_ssize_t count, double* keys) noexcept nogil:
    cdef uint64_t mask = index_mask(count)
    cdef double centre = 0.5 * values[count // 2]  # which leaves more digits to tell numbers apart
    cdef Py_ssize_t i
    cdef Key key
    for i in range(count):
        key.value = 0.5 * values[i] - centre
        key.bits = key.bits & ~mask | <uint64_t>i
        if not key.bits << 1 >> 53:  # a CPU may be set to flush subnormal numbers to 0
            key.bits |= <uint64_t>1 << 52
        keys[i] = key.value


cdef bint unpack(const double* values, Py_ssize_t count, double* places,
                 Py_ssize_t* order) noexcept nogil:
    """Turns sorted keys into the numbers. False if so many tied that inserting them is slow."""
    cdef uint64_t mask = index_mask(count)
    cdef Py_ssize_t i, at, index, moves = 0
    cdef double value
    cdef Key key
    for i in range(count):
        key.value = places[i]
        order[i] = key.bits & mask
        places[i] = values[order[i]]
    for i in range(1, count):
        if places[i - 1] <= places[i]:
            continue
        at, index, value = i, order[i], places[i]
        while at and places[at - 1] > value:
            places[at], order[at] = places[at - 1], order[at - 1]
            at -= 1
        places[at], order[at], moves = value, index, moves + i - at
        if moves > 8 * count:
            return False
    return True


cdef bint rises(const double* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(1, count):
        if values[i - 1] > values[i]:
            return False
    return True


cdef sort_run(const double* values, Py_ssize_t count, object run, double* places,
              Py_ssize_t* order):
    """`run` is the array of the places."""
    cdef const Py_ssize_t[::1] found
    cdef Py_ssize_t i
    pack(values, count, places)
    if count > FEW and not rises(values, count):
        run.sort()
    if not unpack(values, count, places, order):
        for i in range(count):
            places[i] = values[i]
        found = run.argsort()
        for i in range(count):
            places[i], order[i] = values[found[i]], found[i]


def sort(const double[::1] values):
    """Finite numbers in ascending order, and the permutation. Both are None if they are so."""
    if rises(&values[0], len(values)):
        return None, None
    places, order = np.empty(len(values)), np.empty(len(values), np.intp)
    cdef double[::1] places_ = places
    cdef Py_ssize_t[::1] order_ = order
    sort_run(&values[0], len(values), places, &places_[0], &order_[0])
    return places, order


def sort_runs(const double[::1] values, const Py_ssize_t[::1] bounds, check_stop):
    """Sorts the finite numbers between each two bounds. Each permutation counts from 0."""
    places, order = np.empty(len(values)), np.empty(len(values), np.intp)
    cdef double[::1] places_ = places
    cdef Py_ssize_t[::1] order_ = order
    cdef Py_ssize_t index, first, end
    for index in range(bounds.shape[0] - 1):
        first, end = bounds[index], bounds[index + 1]
        sort_run(&values[first], end - first, places[first:end], &places_[first], &order_[first])
        if first // BETWEEN_CHECKS < end // BETWEEN_CHECKS:
            check_stop()
    return places, order
