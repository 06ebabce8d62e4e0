"""Where to cut a circle, so that the monotone plan is optimal for a convex cost.

The sources' cumulative masses are turned against the targets'. The cost is convex in that turn
(Delon, Salomon and Sobolevski 2010), and its slope is the sum of the potentials' steps round the
circle. So the optimum is where the potentials close up. It is at a breakpoint: a turn at which a
source and a target end together. Sources are numbered on over the laps before and after.
"""

from libc.math cimport INFINITY, fabs

from bench_ot._kernels.exact.staircase cimport Sum, change, plus, raised, value_of

cdef enum:
    LONG_SEARCH = 32768  # with so many points, each halving looks at the clock

cdef double TIED = 1e-15  # breakpoints this close differ only by rounding
cdef double STEEPEST = 1e300


cdef struct Search:
    const Measure* x
    const Measure* y
    double power, period
    double* source_levels  # the cumulative masses
    double* target_levels
    # The sources at each target's end, at the largest and at the least turn that is still possible.
    Py_ssize_t* first
    Py_ssize_t* last

cdef struct Slope:
    # The sum is in units of the longest move's cost, so that no power overflows.
    double total, longest
    double forwards, backwards  # the longest moves, which decide at the power inf


cdef inline Py_ssize_t lap_of(Py_ssize_t source, Py_ssize_t n) noexcept nogil:
    return (source >= n) + (source >= 2 * n) - (source < 0) - (source < -n)


cdef inline Py_ssize_t index_of(Py_ssize_t source, Py_ssize_t n) noexcept nogil:
    return source - lap_of(source, n) * n


cdef inline double breakpoint_of(const Search* search, Py_ssize_t source,
                                 Py_ssize_t j) noexcept nogil:
    cdef Py_ssize_t n = search.x.count
    return search.target_levels[j] - search.source_levels[index_of(source, n)] - lap_of(source, n)


cdef inline double move(const Search* search, Py_ssize_t source, Py_ssize_t j) noexcept nogil:
    """The signed way to target j, which may be the first of the next lap."""
    cdef Py_ssize_t n = search.x.count, wraps = j == search.y.count
    cdef double way = search.y.places[0 if wraps else j] - search.x.places[index_of(source, n)]
    return way + (wraps - lap_of(source, n)) * search.period


cdef inline void add_step(const Search* search, Py_ssize_t source, Py_ssize_t j,
                          Slope* slope) noexcept nogil:
    cdef double before = move(search, source, j), after = move(search, source, j + 1)
    cdef double longer = max(after, -before), power = search.power
    if power == INFINITY:
        slope.forwards, slope.backwards = max(slope.forwards, after), max(slope.backwards, -before)
    elif before < after:
        if longer > slope.longest:
            slope.total, slope.longest = slope.total * raised(slope.longest / longer, power), longer
        slope.total += (raised(fabs(after) / slope.longest, power)
                        - raised(fabs(before) / slope.longest, power))


cdef void accumulate(const Measure* measure, double* levels) noexcept nogil:
    cdef Sum below = Sum(0.0, 0.0)
    cdef Py_ssize_t i
    for i in range(measure.count):
        below = plus(below, measure.masses[i])
        levels[i] = value_of(below)
    for i in range(measure.count):
        levels[i] /= value_of(below)


cdef int call(void* function) except -1 with gil:
    (<object>function)()
    return 0


cdef int bisect(Search search, Py_ssize_t* ends, Py_ssize_t* found,
                void* check_stop) except -1 nogil:
    """Narrows `first` and `last` to the best breakpoint, and all that tie with it."""
    cdef Py_ssize_t n = search.x.count, k = search.y.count, count = k, kept, e, j, source
    cdef Slope slope, settled = Slope(0.0, 0.0, -INFINITY, -INFINITY)
    cdef double middle, lowest = search.target_levels[0] - 2, highest = 2.0
    cdef Py_ssize_t* narrowed
    for j in range(k):  # no optimum is turned by more than a lap
        ends[j], search.first[j], search.last[j] = j, -n - 1, 2 * n
    while highest - lowest > TIED:
        if check_stop != NULL and n + k >= LONG_SEARCH:
            call(check_stop)
        middle, slope, source = (lowest + highest) / 2, settled, -n - 1
        for e in range(count):
            j = ends[e]
            source = max(source, search.first[j])
            while source < search.last[j] and breakpoint_of(&search, source, j) > middle:
                source += 1
            found[e] = source
            add_step(&search, source, j, &slope)
        narrowed = search.last
        if slope.total > 0 or slope.forwards > slope.backwards:
            narrowed = search.first
        kept, lowest, highest = 0, INFINITY, -INFINITY
        for e in range(count):
            j = ends[e]
            narrowed[j] = found[e]
            if search.first[j] == search.last[j]:
                add_step(&search, found[e], j, &settled)
                continue
            ends[kept], kept = j, kept + 1
            lowest = min(lowest, breakpoint_of(&search, search.last[j] - 1, j))
            highest = max(highest, breakpoint_of(&search, search.first[j], j))
        count = kept
    for j in range(k):
        while (search.first[j] > -n - 1
               and breakpoint_of(&search, search.first[j] - 1, j) <= highest + TIED):
            search.first[j] -= 1
        while search.last[j] < 2 * n and breakpoint_of(&search, search.last[j], j) >= lowest - TIED:
            search.last[j] += 1
    return 0


cdef Cut heaviest_tie(const Search* search) noexcept nogil:
    """Light points are lost in the cumulative masses, so a cut beside them may be misplaced."""
    cdef Py_ssize_t n = search.x.count, k = search.y.count, j, row, column
    cdef const double* a = search.x.masses
    cdef const double* b = search.y.masses
    cdef double lightest, best = 0.0
    cdef Cut cut = Cut(0, 0)
    for j in range(k):
        if search.first[j] < search.last[j]:
            row, column = index_of(search.first[j] + 1, n), j + 1 if j + 1 < k else 0
            lightest = min(a[index_of(search.first[j], n)], a[row], b[j], b[column])
            if lightest > best:
                cut, best = Cut(row, column), lightest
    return cut


cdef inline double step_at(const Search* search, Py_ssize_t source, Py_ssize_t j) noexcept nogil:
    cdef double step = change(0.0, move(search, source, j), move(search, source, j + 1),
                              search.power)
    return min(max(step, -STEEPEST), STEEPEST)


cdef void close_up(const Search* search, double* least, double* most, double* g) noexcept nogil:
    """At a tie, a step may be anything between two. It stays as near 0 as the others let it."""
    cdef Py_ssize_t _, j, k = search.y.count, heaviest = 0
    cdef Sum steps = Sum(0.0, 0.0), room = steps, level = steps
    cdef double step
    for j in range(k):
        least[j] = most[j] = step_at(search, search.last[j], j)
        if search.first[j] < search.last[j]:
            most[j] = step_at(search, search.first[j], j)
        g[j] = min(max(0.0, least[j]), most[j])
        steps = plus(steps, g[j])
        heaviest = j if search.y.masses[j] > search.y.masses[heaviest] else heaviest
    cdef const double* limits = least if value_of(steps) > 0 else most
    for j in range(k):
        room = plus(room, g[j] - limits[j])
    cdef double share = min(value_of(steps) / value_of(room), 1.0) if room.value else 0.0
    j = heaviest
    for _ in range(k):
        step = g[j] + share * (limits[j] - g[j])
        g[j], level = value_of(level), plus(level, step)
        j = j + 1 if j + 1 < k else 0


cdef int find_cut(const Measure* x, const Measure* y, double power, double period, Cut* cut,
                  double* g, double* work, void* check_stop) except -1 nogil:
    """Also fills in the targets' potentials, unless `g` is NULL. `work` holds n + 5 k values."""
    cdef Py_ssize_t k = y.count
    cdef Py_ssize_t* indices = <Py_ssize_t*>(work + x.count + k)
    cdef Search search = Search(x, y, power, period, work, work + x.count, indices, indices + k)
    accumulate(x, search.source_levels)
    accumulate(y, search.target_levels)
    bisect(search, indices + 2 * k, indices + 3 * k, check_stop)
    cut[0] = heaviest_tie(&search)
    if g != NULL:
        close_up(&search, search.target_levels, work + x.count + 4 * k, g)
    return 0
