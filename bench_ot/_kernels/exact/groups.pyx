"""Shares out a plan between groups of points among the members of each group."""

import numpy as np


def shared_out(const Py_ssize_t[::1] groups, const double[::1] flows,
               const Py_ssize_t[::1] starts, const double[::1] masses, double roundoff_share):
    """Applies the north-west corner rule within each group, whose flows sum to its members' masses.

    The entries are sorted by group, and the members of a group run from its start to the next.
    Returns each piece's entry, member and mass. No piece is only rounding error.
    """
    cdef Py_ssize_t count = len(groups), e = 0, member, last, used = 0
    ends, pieces = np.empty((2, count + len(masses)), dtype=np.intp), np.empty(count + len(masses))
    cdef Py_ssize_t[:, ::1] ends_ = ends
    cdef double[::1] pieces_ = pieces
    cdef long double flow, room
    cdef double slack
    cdef bint is_last, entry_ends, member_ends
    with nogil:
        while e < count:
            member, last = starts[groups[e]], starts[groups[e] + 1] - 1
            flow, room = flows[e], masses[member]
            while True:
                is_last = e + 1 == count or groups[e + 1] != groups[e]
                slack = roundoff_share * min(flows[e], masses[member])
                entry_ends = member == last or (not is_last and flow <= room + slack)
                member_ends = member < last and (is_last or room <= flow + slack)
                ends_[0, used], ends_[1, used] = e, member
                pieces_[used] = room if member_ends else flow
                flow, room, used = flow - pieces_[used], room - pieces_[used], used + 1
                e, member = e + entry_ends, member + member_ends
                if entry_ends and is_last:
                    break
                flow = flows[e] if entry_ends else flow
                room = masses[member] if member_ends else room
    return ends[0, :used], ends[1, :used], pieces[:used]
