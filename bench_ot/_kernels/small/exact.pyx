"""The network simplex on all the pairs of a small problem, priced a block of rows at a time.

An assignment problem tries the kernel for those first.

Its answer counts only with a proof that is stricter than the referee's. Without one, as when costs
or masses span many orders of magnitude, the general method takes over.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from bench_ot._kernels.core.simd cimport BLOCK, active
from bench_ot._kernels.exact.assignment cimport (
    MATCHED, OVERSHOOT, Matching, advance, doubles_for, init_matching, reduce_costs,
)
from bench_ot._kernels.exact.basis cimport Arc, Basis, Node, pivot, init_basis, sum_potentials
from bench_ot._kernels.exact.staircase cimport ROUNDOFF, ROUNDOFF_SHARE
from bench_ot._kernels.small.packed cimport (
    FEASIBLE, OUT_OF_PASSES, OWN_ROUNDING, ROUNDING, SAFETY, SOLVED, STUCK, UNVERIFIED, take,
)

cdef enum:
    MOST_PIVOTS = 100  # for each point
    PICKS = 4  # pivots for each block of rows that is priced

cdef double MOST_VISITS = 2e8  # entries, for an assignment problem, since it cannot be interrupted
cdef double TOLERANCE = 2e-14
cdef double SHARP = 1e-11
cdef double DOMINANT = 64.0  # costs that are this many times their variation have offsets
cdef double SHARE = 0.2  # of the best reduced cost of a block: less is not worth a pivot


cdef struct Search:
    # Columns are the first nodes, so that their potentials line up with a row of costs.
    const PackedProblem* problem
    Basis tree
    double* row_offsets
    double* column_offsets
    double* sums
    double largest, passes


cdef bint set_up(Search* search, Arena* arena) noexcept nogil:
    """False if some point has no allowed pair."""
    cdef const PackedProblem* problem = search.problem
    cdef Basis* tree = &search.tree
    cdef Py_ssize_t v, k = problem.k, room = problem.height + problem.padded + 1
    cdef double* supplies = take(arena, room)
    tree.count, tree.supplies, tree.tolerance = problem.n + k, supplies, TOLERANCE
    tree.potentials, tree.lost = take(arena, room), take(arena, room)
    tree.following, tree.preceding = <int*>take(arena, room), <int*>take(arena, room)
    tree.nodes = <Node*>take(arena, room * sizeof(Node) // sizeof(double) + 1)
    search.largest = active().level_costs(problem.cost, problem.n, problem.padded,
                                          search.row_offsets, search.column_offsets)
    for v in range(tree.count):
        supplies[v] = -problem.b[v] if v < k else problem.a[v - k]
    memset(tree.potentials, 0, room * sizeof(double))
    init_basis(tree)
    cdef double width = search.largest - active().lowest(search.row_offsets, problem.n)
    width = width or fabs(search.largest) or 1e-300  # a constant cost must beat the first tree too
    for v in range(tree.count):
        tree.nodes[v].cost = width + (search.column_offsets[v] if v < k
                                      else search.row_offsets[v - k])
    sum_potentials(tree)
    search.passes += 2
    return tree.largest < 1e250 and tree.noise < 1e250


cdef bint pivot_to_the_optimum(Search* search, double passes) noexcept nogil:
    cdef const PackedProblem* problem = search.problem
    cdef Basis* tree = &search.tree
    cdef const double* potentials = tree.potentials
    cdef const double* row
    cdef double[BLOCK] minima
    cdef double reduced, best, least
    cdef Py_ssize_t r, i, j, chosen, first = 0, idle = 0, pivots = 0, count
    cdef int _
    while pivots < MOST_PIVOTS * tree.count and search.passes + 2 <= passes:
        active().block_minima(problem.cost + first * problem.padded, problem.padded, potentials,
                              minima)
        count = min(<Py_ssize_t>BLOCK, problem.n - first)
        search.passes, idle = search.passes + count / <double>problem.n, idle + count
        least = -4 * tree.tolerance * tree.noise
        for r in range(count):
            minima[r] -= potentials[problem.k + first + r]
        for _ in range(PICKS):
            best, chosen = least, -1
            for r in range(count):
                chosen = r if minima[r] < best else chosen
                best = minima[r] if minima[r] < best else best
            if chosen < 0:
                break
            i, minima[chosen] = first + chosen, 0.0
            row = problem.cost + i * problem.padded
            j = active().cheapest_column(row, problem.padded, potentials)
            reduced = row[j] - potentials[problem.k + i] + potentials[j]
            search.passes += 1.0 / problem.n
            if reduced < least:
                pivot(tree, Arc(problem.k + i, j, row[j]))
                pivots, idle, least = pivots + 1, 0, min(least, SHARE * reduced)
        first = first + BLOCK if first + BLOCK < problem.n else 0
        if idle >= problem.n:
            if not tree.shifted:
                return True
            sum_potentials(tree)
            idle = 0
    return False


cdef void set_potentials(const PackedProblem* problem, const double* prices,
                         Vertex* vertex) noexcept nogil:
    """The columns' are minus the prices, centred. The rows' are their c-transform."""
    cdef Py_ssize_t i, j, first, k = problem.k
    cdef double level = 0.0
    for j in range(k):
        level += problem.b[j] * prices[j]
    for j in range(problem.padded):
        vertex.g[j] = prices[j] - level if j < k else 0.0
    for i in range(problem.height // BLOCK):
        first = min(i * BLOCK, max(problem.n - BLOCK, 0))  # a borrowed matrix has no more rows
        active().block_minima(problem.cost + first * problem.padded, problem.padded, vertex.g,
                              vertex.f + first)
    for j in range(k):
        vertex.g[j] = -vertex.g[j]


cdef void read_vertex(Search* search, Vertex* vertex) noexcept nogil:
    """The plan without the rounding errors that ties leave in it."""
    cdef const PackedProblem* problem = search.problem
    cdef Basis* tree = &search.tree
    cdef Py_ssize_t v, i, j, k = problem.k
    cdef Node* node
    vertex.count = 0
    for v in range(tree.count):
        node = &tree.nodes[v]
        if node.parent == tree.count:
            continue
        i, j = max(v, node.parent) - k, min(v, node.parent)
        if node.flow > min(ROUNDOFF_SHARE * min(problem.a[i], problem.b[j]), ROUNDOFF):
            vertex.rows[vertex.count], vertex.columns[vertex.count] = i, j
            vertex.masses[vertex.count] = node.flow
            vertex.count += 1
    set_potentials(problem, tree.potentials, vertex)


cdef bint assign(Search* search, double passes, Arena arena, Vertex* vertex) noexcept nogil:
    cdef const PackedProblem* problem = search.problem
    cdef Py_ssize_t i, n = problem.n
    cdef Matching matching
    init_matching(&matching, problem.cost, n, take(&arena, doubles_for(n)))
    reduce_costs(&matching)
    for i in range(n):
        search.row_offsets[i], search.column_offsets[i] = matching.rows[i].f, matching.columns.g[i]
    advance(&matching, min((passes - OVERSHOOT - 1) * n * n, MOST_VISITS))
    search.passes = matching.visited / (n * n)
    if matching.stage != MATCHED:
        return False
    for i in range(n):
        vertex.rows[i], vertex.columns[i] = i, matching.rows[i].column
        vertex.masses[i], vertex.g[i] = problem.a[i], -matching.columns.g[i]
    vertex.count, search.passes = n, search.passes + 1
    set_potentials(problem, vertex.g, vertex)
    return True


cdef double variable_part(const Search* search, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    cdef double cost = search.problem.cost[i * search.problem.padded + j]
    return cost - search.row_offsets[i] - search.column_offsets[j]


cdef bint has_offsets(const Search* search, double magnitude) noexcept nogil:
    """Whether most of a sample of the costs vary by far less than the plan costs."""
    cdef const PackedProblem* problem = search.problem
    cdef Py_ssize_t e, votes = 0
    cdef double part
    for e in range(problem.n + problem.k):
        part = variable_part(search, e % problem.n, (3 * e + e // problem.n) % problem.k)
        if 0 < part < INFINITY:
            votes += 1 if DOMINANT * part < magnitude else -1
    return votes >= 0 and min(problem.n, problem.k) > 1


cdef bint is_optimal(Search* search, const Vertex* vertex, Report* report) noexcept nogil:
    """Checks the duality gap from the costs, the masses and the vertex alone."""
    cdef const PackedProblem* problem = search.problem
    cdef Py_ssize_t e, i, j, v, k = problem.k
    cdef double* sums = search.sums
    cdef double value = 0.0, magnitude = 0.0, variable = 0.0, dual = 0.0, error = 0.0
    cdef double term, mass, potential, excess, residual = 0.0
    cdef bint is_delivered = True
    memset(sums, 0, (problem.n + k) * sizeof(double))
    for e in range(vertex.count):
        i, j, mass = vertex.rows[e], vertex.columns[e], vertex.masses[e]
        term = mass * problem.cost[i * problem.padded + j]
        value, magnitude = value + term, magnitude + fabs(term)
        variable += mass * variable_part(search, i, j)
        sums[j] += mass
        sums[k + i] += mass
    for v in range(problem.n + k):
        mass = problem.b[v] if v < k else problem.a[v - k]
        potential = vertex.g[v] if v < k else vertex.f[v - k]
        excess = fabs(sums[v] - mass)
        dual, residual = dual + mass * potential, residual + excess
        error += (excess + 2 * ROUNDING * mass) * fabs(potential)
        is_delivered &= excess <= OWN_ROUNDING * mass
    cdef double gap = fabs(value - dual) + SAFETY * (error + 4 * ROUNDING * magnitude)
    cdef double size = min(variable, magnitude) if has_offsets(search, magnitude) else magnitude
    cdef bint is_feasible = is_delivered and residual <= FEASIBLE, is_tight = gap <= SHARP * size
    if is_feasible and not magnitude:  # only a negative cost could do better
        is_tight = active().lowest(search.row_offsets, problem.n) >= 0
        dual = 0.0
        memset(vertex.g, 0, k * sizeof(double))
        memset(vertex.f, 0, problem.n * sizeof(double))
    report.residual, report.objective, report.transport_cost = residual, dual, value
    return is_feasible and is_tight


cdef void solve_exact(const PackedProblem* problem, double passes, Arena* arena, Vertex* vertex,
                      Report* report) noexcept nogil:
    cdef Search search
    cdef Py_ssize_t room = problem.height + problem.padded
    search.problem, search.passes, report.ending = problem, 0.0, OUT_OF_PASSES
    search.row_offsets, search.column_offsets = take(arena, room), take(arena, room)
    search.sums, vertex.masses = take(arena, room), take(arena, room)
    vertex.f, vertex.g = take(arena, problem.height), take(arena, problem.padded)
    vertex.rows, vertex.columns = <Py_ssize_t*>take(arena, room), <Py_ssize_t*>take(arena, room)
    if (passes > OVERSHOOT + 2 and problem.is_assignment
            and assign(&search, passes, arena[0], vertex) and is_optimal(&search, vertex, report)):
        report.ending = SOLVED
    elif not problem.suits_simplex:
        report.ending = STUCK if search.passes + OVERSHOOT + 2 < passes else OUT_OF_PASSES
    elif search.passes + 4 <= passes:
        if set_up(&search, arena) and pivot_to_the_optimum(&search, passes):
            read_vertex(&search, vertex)
            report.ending = SOLVED if is_optimal(&search, vertex, report) else UNVERIFIED
        elif search.passes + 2 <= passes:
            report.ending = STUCK
    report.passes = search.passes
