"""Reads a plan as pairs of points."""

import numpy as np


def one_to_one(const double[::1] entries, Py_ssize_t n, Py_ssize_t k):
    """The rows with mass, in order, and their columns. None if some point has two partners.

    `entries` holds the plan's rows, then its columns, then its masses, of which some may be 0.
    """
    cdef Py_ssize_t e, i, j, count = entries.shape[0] // 3, used = 0
    places = np.zeros(2 * n + k, np.intp)
    cdef Py_ssize_t[::1] view = places
    cdef Py_ssize_t* rows = &view[0]
    cdef Py_ssize_t* partners = rows + n  # each row's column, counted from 1
    cdef Py_ssize_t* is_taken = partners + n
    for e in range(count):
        if entries[2 * count + e] > 0:
            i, j = <Py_ssize_t>entries[e], <Py_ssize_t>entries[count + e]
            if partners[i] or is_taken[j]:
                return None
            partners[i], is_taken[j] = j + 1, 1
    for i in range(n):
        if partners[i]:
            rows[used], partners[used] = i, partners[i] - 1
            used += 1
    return places[:used], places[n:n + used]
