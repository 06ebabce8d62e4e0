"""The assignment problem, by shortest augmenting paths (Jonker and Volgenant 1987).

Bids match most rows first. If the paths then grow long, an auction with epsilon-scaling (Bertsekas
1988) finds better potentials, and the method starts again from those.

A long row lists its cheapest columns, with a bound on the rest. The column potentials g only fall,
so the bound stays valid, and the row is read again only when a bid or a path gets that far.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, nextafter
from libc.string cimport memcpy, memset

from bench_ot._kernels.core.rows cimport Rows
from bench_ot._kernels.core.simd cimport BLOCK, LANES, active

from bench_ot._kernels.core.simd import aligned

cdef enum:
    # Shorter rows are scanned more quickly than lists are kept up. An auction wears lists out.
    LISTED_FROM = 560
    LISTED_IN_AUCTIONS_FROM = 800
    FIRST_LISTED = 9  # a row's first list has the columns up to the best of this many lanes
    LISTED = 20  # and a later one of this many
    ROOM = 48  # and no more than this
    MOST_PHASES = 12
    STRAGGLERS = 6  # a phase ends with so many free rows, and one more in 200

# Work, for each row.
cdef double FIRST_BIDS = 1.6  # at epsilon = 0, before the searches
cdef double MOST_BIDS = 50  # in a phase
cdef double AUCTION_STEPS = 10  # an auction starts if the searches seem to need more steps

cdef double SCALING = 3.0  # epsilon falls by this factor in each phase
cdef double FINE = 1.2  # epsilon is small enough once the mean margin of a bid is this many of it
cdef double LARGEST = 1e150  # larger potentials are left to the simplex
cdef double RECENT = 0.25  # the weight of the last search in the running means

cdef struct Choice:
    Py_ssize_t column
    double cost, least, second  # the last two are reduced costs


cdef inline Py_ssize_t rounded_up(Py_ssize_t length, Py_ssize_t unit) noexcept nogil:
    return (length + unit - 1) // unit * unit


cdef inline uint64_t bits_of(double value) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &value, sizeof(double))
    return bits


cdef inline double key_of(const Matching* m, double distance, Py_ssize_t place) noexcept nogil:
    cdef uint64_t bits = (bits_of(distance) & m.columns.mask) + m.columns.tags[place]
    memcpy(&distance, &bits, sizeof(double))
    return distance


cdef inline Py_ssize_t place_of(const Matching* m, double key) noexcept nogil:
    return bits_of(key) & (m.taken - 1)


cdef inline void set_tag(Matching* m, Py_ssize_t place, bint is_taken) noexcept nogil:
    """Among ties, the free columns come first."""
    m.columns.tags[place] = (<uint64_t>1 << 52) + place + (m.taken if is_taken else 0)


cdef inline void fill(double* values, Py_ssize_t count, double value) noexcept nogil:
    cdef Py_ssize_t block, lane
    for block in range((count + BLOCK - 1) // BLOCK):
        for lane in range(BLOCK):
            values[block * BLOCK + lane] = value


cdef inline const double* costs_of(Matching* m, Py_ssize_t i) noexcept nogil:
    m.visited += m.n
    return m.cost + i * m.columns.padded


cdef inline void* take(char** free, size_t size) noexcept nogil:
    free[0] += size
    return free[0] - size


cdef Py_ssize_t doubles_for(Py_ssize_t n) noexcept nogil:
    cdef size_t each = 6 * sizeof(double) + 4 * sizeof(int) + sizeof(Row) + sizeof(Step)
    if n >= LISTED_FROM:
        each += ROOM * (sizeof(double) + sizeof(int))
    return rounded_up(n + 1, QUEUE_BLOCK) * each // sizeof(double)


cdef void init_matching(Matching* m, const double* cost, Py_ssize_t n,
                        double* memory) noexcept nogil:
    """`memory` holds `doubles_for(n)`."""
    cdef Py_ssize_t j, unit = rounded_up(n + 1, QUEUE_BLOCK)
    cdef char* free = <char*>memory
    memset(m, 0, sizeof(Matching))
    m.ops, m.cost, m.n, m.taken = <const AssignmentOps*>active().assignment, cost, n, 1
    # A search's queue has a place for each column, and then one for the rest of each step's row.
    while m.taken < <uint64_t>(2 * unit):
        m.taken *= 2
    m.columns.mask, m.columns.padded = ~(2 * m.taken - 1), rounded_up(n, BLOCK)
    m.columns.g = <double*>take(&free, unit * sizeof(double))
    m.columns.distances = <double*>take(&free, 2 * unit * sizeof(double))
    m.columns.tags = <uint64_t*>take(&free, 2 * unit * sizeof(uint64_t))
    m.keys = <double*>take(&free, unit * sizeof(double))
    m.rows = <Row*>take(&free, unit * sizeof(Row))
    m.steps = <Step*>take(&free, unit * sizeof(Step))
    m.owners = <int*>take(&free, unit * sizeof(int))
    m.waiting = <int*>take(&free, unit * sizeof(int))
    m.found = <int*>take(&free, 2 * unit * sizeof(int))
    if n >= LISTED_FROM:
        m.listed_costs = <double*>take(&free, ROOM * unit * sizeof(double))
        m.listed_columns = <int*>take(&free, ROOM * unit * sizeof(int))
    for j in range(2 * unit):
        set_tag(m, j, True)
    fill(m.columns.distances, 2 * unit, UNREACHED)


cdef inline void push(Matching* m, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t place = m.first + m.free
    m.waiting[place if place < m.n else place - m.n] = i
    m.rows[i].column, m.free = -1, m.free + 1


cdef inline Py_ssize_t pop(Matching* m) noexcept nogil:
    cdef Py_ssize_t i = m.waiting[m.first]
    m.first, m.free = m.first + 1 if m.first + 1 < m.n else 0, m.free - 1
    return i


cdef inline void pair(Matching* m, Py_ssize_t i, Py_ssize_t j, double cost) noexcept nogil:
    m.owners[j], m.rows[i].column, m.rows[i].cost = i, j, cost
    set_tag(m, j, True)


cdef void start_phase(Matching* m, double epsilon) noexcept nogil:
    cdef Py_ssize_t i
    m.stage, m.epsilon, m.margins = BIDDING, epsilon, 0.0
    m.first = m.free = m.bids = m.postponed = 0
    m.round_end = <Py_ssize_t>(m.n * (2.0 if epsilon else FIRST_BIDS))
    for i in range(m.n):
        m.owners[i] = -1
        set_tag(m, i, False)
        push(m, i)


cdef void reduce_costs(Matching* m) noexcept nogil:
    """Starts from each row's least cost, and each column's above those."""
    cdef double* g = m.columns.g
    cdef double least, size = 0.0
    cdef Py_ssize_t i
    fill(g, m.columns.padded, INFINITY)
    for i in range(m.n):
        least = m.ops.reduce_row(costs_of(m, i), m.columns.padded, g)
        m.rows[i] = Row(least, 0.0, 0.0, 0.0, -1, -1)
    for i in range(m.n):
        size += fabs(m.rows[i].f) + g[i]
    for i in range(m.n, m.columns.padded):
        g[i] = 0.0
    # A bid against a huge second cost would leave the potentials too few digits.
    m.largest_bid = 64 * size / m.n
    start_phase(m, 0.0)
    if not size < LARGEST:
        m.stage = ABANDONED


cdef void make_list(Matching* m, Py_ssize_t i) noexcept nogil:
    """Ties with the bound are left out, so a row with very many ties gets an empty list."""
    cdef const double* costs = costs_of(m, i)
    cdef double[LANES] lanes
    cdef Row* row = &m.rows[i]
    cdef Py_ssize_t e, count = ROOM + 1
    cdef int rank = LISTED if row.listed >= 0 else FIRST_LISTED
    active().lane_minima(costs, m.columns.g, m.columns.padded, lanes)
    row.f = m.ops.least_key(lanes, LANES)
    while count > ROOM:
        row.bound, count, rank = active().lane_bound(lanes, rank), 0, rank // 2
        if row.bound > row.f:
            count = active().columns_within(costs, m.columns.g, nextafter(row.bound, -INFINITY),
                                            m.columns.padded, m.found)
    row.listed, row.width = count, row.bound - row.f
    for e in range(count):
        m.listed_columns[i * ROOM + e], m.listed_costs[i * ROOM + e] = m.found[e], costs[m.found[e]]


cdef inline bint choose_from_list(Matching* m, Py_ssize_t i, Choice* choice) noexcept nogil:
    """False if a column that is not listed could be better by more than epsilon."""
    cdef const int* columns = m.listed_columns + i * ROOM
    cdef const double* costs = m.listed_costs + i * ROOM
    cdef Row* row = &m.rows[i]
    cdef double reduced, least = INFINITY, second = row.bound
    cdef Py_ssize_t e, best = 0
    if row.listed <= 0:
        return False
    for e in range(row.listed):
        reduced = costs[e] - m.columns.g[columns[e]]
        best = e if reduced < least else best
        second = min(second, max(least, reduced))
        least = min(least, reduced)
    for e in range(best + 1, row.listed if least == second else 0):
        if m.owners[columns[e]] < 0 and costs[e] - m.columns.g[columns[e]] == least:
            best = e
    m.visited, row.f = m.visited + row.listed, min(least, row.bound)
    choice[0] = Choice(columns[best], costs[best], least, max(least, second))
    return least <= row.bound + m.epsilon


cdef inline void choose(Matching* m, Py_ssize_t i, Choice* choice) noexcept nogil:
    if m.listed_costs != NULL:
        if choose_from_list(m, i, choice):
            return
        make_list(m, i)
        if choose_from_list(m, i, choice):
            return
    cdef const double* costs = costs_of(m, i)
    cdef double[2] keys
    m.ops.two_nearest(&m.columns, costs, m.rows[i].f, keys)
    cdef Py_ssize_t j = place_of(m, keys[0]), other = place_of(m, keys[1])
    choice[0] = Choice(j, costs[j], costs[j] - m.columns.g[j], INFINITY)
    if keys[1] < UNREACHED:
        choice.second = max(costs[other] - m.columns.g[other], choice.least)
    m.rows[i].f = choice.least


cdef inline void bid(Matching* m) noexcept nogil:
    """A free row takes its best column, whose potential falls until the second is as good."""
    cdef Py_ssize_t i = pop(m)
    cdef Choice choice
    choose(m, i, &choice)
    cdef Py_ssize_t j = choice.column, owner = m.owners[j]
    cdef double margin = min(choice.second - choice.least, m.largest_bid + 8 * m.epsilon)
    m.bids, m.margins = m.bids + 1, m.margins + min(margin, 8 * m.epsilon)
    if owner >= 0 and not margin + m.epsilon:
        m.postponed += 1
        push(m, i)
        return
    m.columns.g[j] -= margin + m.epsilon
    m.postponed = 0
    pair(m, i, j, choice.cost)
    if owner >= 0:
        push(m, owner)


cdef void steer_auction(Matching* m) noexcept nogil:
    """Ends a phase when few rows are free, and raises epsilon while the first phase drags."""
    if not m.epsilon:
        if m.bids >= m.round_end or m.postponed >= m.free:
            m.stage = AUGMENTING
    elif m.free <= STRAGGLERS + m.n // 200 or m.bids > MOST_BIDS * m.n:
        m.phases += 1
        if m.margins > FINE * m.epsilon * m.bids or m.phases >= MOST_PHASES:
            start_phase(m, 0.0)
        else:
            start_phase(m, m.epsilon / SCALING)
    elif m.bids >= m.round_end:
        m.round_end += m.n
        if not m.phases and 10 * m.free > m.n:
            m.epsilon *= 2


cdef inline void offer(Matching* m, size_t place, double distance) noexcept nogil:
    if distance < m.columns.distances[place]:
        m.columns.distances[place] = distance
        m.keys[place // QUEUE_BLOCK] = min(m.keys[place // QUEUE_BLOCK], key_of(m, distance, place))


cdef inline void relax_list(Matching* m, const Step* step, Py_ssize_t place) noexcept nogil:
    """As `relax_row`, for the listed columns. The rest of the row takes one place in the queue."""
    cdef const int* columns = m.listed_columns + step.row * ROOM
    cdef const double* costs = m.listed_costs + step.row * ROOM
    cdef const Row* row = &m.rows[step.row]
    cdef Py_ssize_t e
    for e in range(row.listed):
        offer(m, columns[e], costs[e] - m.columns.g[columns[e]] + step.offset)
    offer(m, place, row.bound + step.offset)
    m.visited += row.listed


cdef inline void remove(Matching* m, Py_ssize_t place) noexcept nogil:
    m.columns.distances[place] = UNREACHED
    if m.listed_costs != NULL:
        m.ops.block_keys(&m.columns, place // QUEUE_BLOCK, place // QUEUE_BLOCK + 1, m.keys)


cdef inline Py_ssize_t nearest_column(Matching* m, Py_ssize_t last) noexcept nogil:
    """Takes a step of the search, and returns the next column; -1 if none can be reached."""
    cdef Py_ssize_t place, rests = rounded_up(m.n, QUEUE_BLOCK)
    cdef Step* step = &m.steps[last]
    cdef double key
    if m.listed_costs == NULL:
        key = m.ops.relax_row(&m.columns, costs_of(m, step.row), step.offset)
        return place_of(m, key) if key < UNREACHED else -1
    relax_list(m, step, rests + last)
    while True:
        key = m.ops.least_key(m.keys, (rests + last) // QUEUE_BLOCK + 1)
        place = place_of(m, key) if key < UNREACHED else -1
        if place < rests:
            return place
        remove(m, place)
        step = &m.steps[place - rests]
        step.has_left_its_list = True
        m.ops.relax_row(&m.columns, costs_of(m, step.row), step.offset)
        m.ops.block_keys(&m.columns, 0, rests // QUEUE_BLOCK, m.keys)


cdef inline void flip_path(Matching* m, Py_ssize_t last, Step end) noexcept nogil:
    """Goes back through the steps for the offer that each column of the path took.

    That is quicker than to record the best row of every column in every step.
    """
    cdef Py_ssize_t index
    cdef const Step* step
    cdef double cost
    for index in range(last, -1, -1):
        step = &m.steps[index]
        cost = m.cost[step.row * m.columns.padded + end.column]
        if not index or cost - end.g + step.offset <= end.distance:
            pair(m, step.row, end.column, cost)
            end = step[0]


cdef void augment(Matching* m) noexcept nogil:
    """Matches a free row along a shortest path to a free column, by Dijkstra's method."""
    cdef double* g = m.columns.g
    cdef Py_ssize_t index, j, i = pop(m), last = 0, rests = rounded_up(m.n, QUEUE_BLOCK)
    cdef const Step* step
    cdef double radius = 0.0
    m.steps[0] = Step(0.0, 0.0, -m.rows[i].f, i, -1, False)
    if m.listed_costs != NULL:
        fill(m.keys, 2 * rests // QUEUE_BLOCK, INFINITY)
    while True:
        j = nearest_column(m, last)
        if j < 0:
            break
        i, radius = m.owners[j], m.columns.distances[j]
        if i < 0:
            flip_path(m, last, Step(radius, g[j], 0.0, i, j, False))
            break
        last += 1
        m.steps[last] = Step(radius, g[j], radius - (m.rows[i].cost - g[j]), i, j, False)
        g[j] = -INFINITY  # so that no row offers it a distance again
        remove(m, j)
    if j < 0 or radius > LARGEST:
        m.stage = ABANDONED
    for index in range(1, last + 1):
        step = &m.steps[index]
        g[step.column] = step.g - max(radius - step.distance, 0.0)
    fill(m.columns.distances, m.n if m.listed_costs == NULL else rests + last + 1, UNREACHED)
    for index in range(last + 1 if m.listed_costs != NULL else 0):
        step = &m.steps[index]
        # A new list is of no use if such a search would get beyond that too.
        if step.has_left_its_list and radius - step.distance < 2 * m.rows[step.row].width:
            make_list(m, step.row)
    m.recent_steps += RECENT * (last - m.recent_steps)
    m.recent_radius += RECENT * (radius - m.recent_radius)


cdef void advance(Matching* m, double entries) noexcept nogil:
    """Goes on until it has visited so many entries in all. It may overshoot by OVERSHOOT passes."""
    while m.stage < MATCHED and m.visited < entries:
        if m.stage == BIDDING:
            bid(m)
            steer_auction(m)
        elif not m.free:
            m.stage = MATCHED
        elif not m.phases and m.recent_radius and m.recent_steps * m.free > AUCTION_STEPS * m.n:
            if m.n < LISTED_IN_AUCTIONS_FROM:
                m.listed_costs = NULL
            start_phase(m, SCALING * m.recent_radius)
        else:
            augment(m)


cdef class Assignment:
    """The same on a large matrix, a slice of work at a time."""

    cdef Matching m
    cdef object owners  # of the memory that `m` points to

    def __init__(self, Rows rows, const double[::1] start=None):
        """Takes a pass. `rows` are those of a stored matrix, and `start` has column potentials."""
        cdef Matching* m = &self.m
        cdef double[:, ::1] memory = aligned(1, doubles_for(rows.count))
        cdef Py_ssize_t j
        self.owners = rows, memory
        with nogil:
            init_matching(m, rows.stored(0, 0), rows.count, &memory[0, 0])
            reduce_costs(m)
        if start is not None and np.ptp(start) < LARGEST:
            highest = np.max(start)  # with none above 0, each row's f is still a lower bound
            for j in range(m.n):
                m.columns.g[j] = start[j] - highest

    @property
    def stage(self):
        return self.m.stage

    @property
    def passes(self):
        return self.m.visited / self.m.n / self.m.n

    def advance(self, double entries):
        with nogil:
            advance(&self.m, self.m.visited + entries)

    def solution(self):
        """The column potentials, the matched rows, their columns, and the costs of those pairs."""
        cdef Py_ssize_t i, n = self.m.n
        values, columns = np.empty((2, n)), np.empty(n, np.intp)
        cdef double[:, ::1] value_view = values
        cdef Py_ssize_t[::1] column_view = columns
        for i in range(n):
            value_view[0, i], value_view[1, i] = self.m.columns.g[i], self.m.rows[i].cost
            column_view[i] = self.m.rows[i].column
        rows = np.flatnonzero(columns >= 0)
        return values[0], rows, columns[rows], values[1, rows]

    def excess(self):
        """The mean by which the pairs' reduced costs exceed their rows' least: the duality gap."""
        cdef Matching* m = &self.m
        cdef Choice choice
        cdef Py_ssize_t i
        cdef double total = 0.0
        with nogil:
            for i in range(m.n):
                choose(m, i, &choice)
                total += m.rows[i].cost - m.columns.g[m.rows[i].column] - choice.least
        return total / m.n
