"""Packs a small transport problem into one piece of memory, without its empty points."""

from libc.math cimport INFINITY, fabs
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from bench_ot._kernels.core.metric cimport MetricCode, apply_exponent, fill_costs, is_product
from bench_ot._kernels.core.rows cimport MATRICES, SPARSE
from bench_ot._kernels.core.simd cimport BLOCK, TILE_ROWS, Products, active

cdef enum:
    VECTORS = 52  # how many of length n + k a solver may take from the arena
    MULTIPLIED_FROM = 24  # dimensions
    MOST_COORDINATES = 4000000
    TILE = 4 * TILE_ROWS

cdef double LIGHTEST = 1e-60  # a lighter point's entries could all be flushed from a kernel


def is_small(Py_ssize_t n, Py_ssize_t k):
    return fits(n, k)


cdef inline bint fits(Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    return k <= MOST_COLUMNS and padded_length(n) * padded_length(k) <= MOST_ENTRIES


cdef class Entries:
    """A cost, from which any rows and columns can be picked."""

    @staticmethod
    def of_matrix(const double[:, :] matrix):
        cdef Entries entries = Entries.__new__(Entries)
        if matrix.shape[1] > 1 and matrix.strides[1] != sizeof(double):
            raise ValueError("a matrix's rows must be contiguous")
        entries.source = CostSource(MATRICES, &matrix[0, 0], NULL,
                                    matrix.strides[0] // <Py_ssize_t>sizeof(double), NULL, NULL,
                                    NULL)
        entries.arrays, entries.n, entries.k = matrix.base, matrix.shape[0], matrix.shape[1]
        return entries

    @staticmethod
    def of_points(const double[:, ::1] x, const double[:, ::1] y, MetricCode code):
        cdef Entries entries = Entries.__new__(Entries)
        entries.source = CostSource(code.metric.norm, &x[0, 0], &y[0, 0], x.shape[1], NULL, NULL,
                                    &code.metric)
        entries.arrays, entries.n, entries.k = (x.base, y.base, code), x.shape[0], y.shape[0]
        return entries

    @staticmethod
    def of_sparse(const Py_ssize_t[::1] pointers, const int[::1] columns,
                  const double[::1] values, Py_ssize_t width):
        """From compressed rows whose columns rise."""
        cdef Entries entries = Entries.__new__(Entries)
        entries.source = CostSource(SPARSE, &values[0], NULL, 0, &pointers[0], &columns[0], NULL)
        entries.arrays = pointers.base, columns.base, values.base
        entries.n, entries.k = pointers.shape[0] - 1, width
        return entries


cdef bint reserve(Arena* arena, Py_ssize_t count) noexcept nogil:
    """Empties the arena and makes room for so many values. False if memory has run out."""
    if arena.size < count:
        release(arena)
        arena.memory = <char*>malloc((count + BLOCK) * sizeof(double))
        if arena.memory == NULL:
            return False
        arena.size = count
    arena.free = <double*>(arena.memory + (-<size_t>arena.memory) % (BLOCK * sizeof(double)))
    return True


cdef void release(Arena* arena) noexcept nogil:
    free(arena.memory)
    arena[0] = Arena(NULL, NULL, 0)


cdef Py_ssize_t count_with_mass(const Side* side) noexcept nogil:
    """-1 if a point is too light."""
    cdef Py_ssize_t i, count = 0, heavy = 0
    for i in range(side.count):
        count += side.masses[i] > 0
        heavy += side.masses[i] > LIGHTEST
    return count if count == heavy else -1


cdef void gather(const Side* side, double* masses, Py_ssize_t* places) noexcept nogil:
    cdef Py_ssize_t i, count = 0
    for i in range(side.count):
        if side.masses[i] > 0:
            masses[count], places[count] = side.masses[i], i
            count += 1
    for i in range(count, padded_length(count)):
        masses[i] = 0.0


cdef bint set_sizes(const Job* job, PackedProblem* problem) noexcept nogil:
    problem.n, problem.k = count_with_mass(&job.rows), count_with_mass(&job.columns)
    problem.height, problem.padded = padded_length(problem.n), padded_length(problem.k)
    problem.eta, problem.softness, problem.scale = job.eta, job.softness, 0.0
    problem.baseline, problem.policy = job.baseline, job.policy
    return problem.n > 0 and problem.k > 0


cdef bint lay_out(const Job* job, Arena* arena, PackedProblem* problem,
                  Py_ssize_t more) noexcept nogil:
    if not reserve(arena, VECTORS * (problem.height + problem.padded + BLOCK) + more):
        return False
    problem.a, problem.b = take(arena, problem.height), take(arena, problem.padded)
    problem.row_places = <Py_ssize_t*>take(arena, problem.height)
    problem.column_places = <Py_ssize_t*>take(arena, problem.padded)
    gather(&job.rows, problem.a, problem.row_places)
    gather(&job.columns, problem.b, problem.column_places)
    return True


cdef bint pack_masses(const Job* job, Arena* arena, PackedProblem* problem) noexcept nogil:
    """Packs only the masses, so the job need not be small."""
    return set_sizes(job, problem) and lay_out(job, arena, problem, 0)


cdef void pick_costs(const Job* job, PackedProblem* problem, Py_ssize_t* columns) noexcept nogil:
    cdef const CostSource* source = job.source
    cdef Py_ssize_t i, j, row, entry, k = problem.k
    cdef const double* given
    cdef double* out
    for j in range(k):
        columns[j] = point_at(&job.columns, problem.column_places[j])
    for i in range(problem.n):
        row, out = point_at(&job.rows, problem.row_places[i]), problem.cost + i * problem.padded
        if source.metric == SPARSE:
            entry = source.pointers[row]
            for j in range(k):
                while entry < source.pointers[row + 1] and source.columns[entry] < columns[j]:
                    entry += 1
                out[j] = INFINITY
                if entry < source.pointers[row + 1] and source.columns[entry] == columns[j]:
                    out[j] = source.values[entry]
            continue
        given = source.values + row * source.stride
        if columns[k - 1] - columns[0] == k - 1:
            memcpy(out, given + columns[0], k * sizeof(double))
        else:
            for j in range(k):
                out[j] = given[columns[j]]


cdef const double* points_of(const double* cloud, Py_ssize_t dimension, const Side* side,
                             const Py_ssize_t* places, Py_ssize_t count,
                             Arena* arena) noexcept nogil:
    """The points that have mass, in contiguous memory. They are copied only if they must be."""
    cdef Py_ssize_t i, first = point_at(side, places[0])
    if point_at(side, places[count - 1]) - first == count - 1:
        return cloud + first * dimension
    cdef double* copied = take(arena, count * dimension)
    for i in range(count):
        memcpy(copied + i * dimension, cloud + point_at(side, places[i]) * dimension,
               dimension * sizeof(double))
    return copied


cdef void pack_points(const double* y, const double* centre, Py_ssize_t dimension,
                      const PackedProblem* problem, double* packed, double* norms) noexcept nogil:
    """Subtracts the centre, and stores the points as (block, coordinate, point in the block)."""
    cdef Py_ssize_t j, d
    cdef double* out
    cdef double value, norm
    for j in range(problem.padded):
        out, norm = packed + (j - j % BLOCK) * dimension + j % BLOCK, 0.0
        for d in range(dimension):
            value = y[j * dimension + d] - centre[d] if j < problem.k else 0.0
            out[d * BLOCK] = value
            norm += value * value
        norms[j] = norm


cdef void make_costs(const Job* job, PackedProblem* problem, Arena* arena) noexcept nogil:
    cdef const CostSource* source = job.source
    cdef Py_ssize_t i = 0, j, dimension = source.stride, n = problem.n, padded = problem.padded
    cdef const double* x = points_of(source.values, dimension, &job.rows, problem.row_places, n,
                                     arena)
    cdef const double* y = points_of(source.targets, dimension, &job.columns,
                                     problem.column_places, problem.k, arena)
    cdef double* centre = take(arena, dimension)
    cdef double* packed = take(arena, padded * dimension)
    cdef double* norms = take(arena, padded)
    cdef bint multiplies = (is_product(source.between) and n >= TILE_ROWS
                            and dimension >= MULTIPLIED_FROM)
    memset(centre, 0, dimension * sizeof(double))
    for j in range(problem.k if multiplies else 0):
        active().combine(1.0, centre, 1.0 / problem.k, y + j * dimension, centre, dimension)
    pack_points(y, centre, dimension, problem, packed, norms)
    cdef Products products = Products(y, centre, packed, norms, dimension, padded, source.metric)
    cdef double* work = take(arena, TILE * (dimension + 1))
    if multiplies:
        while i < n:
            active().product_costs(&products, x + i * dimension, min(<Py_ssize_t>TILE, n - i),
                                   work, problem.cost + i * padded)
            i += TILE
        apply_exponent(source.between, problem.cost, n * padded)
    else:
        fill_costs(source.between, x, n, packed, dimension, padded, problem.cost, padded)
    # Up to a square, the triangle inequality bounds every cost by the first row and column.
    for i in range(n if source.between.exponent > 1 else 1):
        problem.scale = max(problem.scale, active().peak(problem.cost + i * padded, problem.k))
    for i in range(n):
        problem.scale = max(problem.scale, problem.cost[i * padded])
    problem.scale = 9 * fabs(problem.scale)


cdef bint pack_problem(const Job* job, Arena* arena, PackedProblem* problem) noexcept nogil:
    """Leaves room for a kernel and for Newton's system. False if the job is not small."""
    if not (set_sizes(job, problem) and fits(problem.n, problem.k)):
        return False
    cdef Py_ssize_t i, j, height = problem.height, padded = problem.padded, coordinates = 0
    if job.source.metric >= 0:
        coordinates = (job.source.stride + 1) * (height + 2 * padded + TILE + 1) + 8 * BLOCK
    if coordinates > MOST_COORDINATES or not lay_out(
            job, arena, problem, (2 * height + TILE_ROWS + padded) * padded + coordinates):
        return False
    problem.cost = take(arena, (height + TILE_ROWS) * padded)
    cdef double* unused = arena.free
    if job.source.metric >= 0:
        make_costs(job, problem, arena)
    else:
        pick_costs(job, problem, <Py_ssize_t*>take(arena, padded))
    arena.free = unused
    for i in range(height):
        for j in range(problem.k if i < problem.n else 0, padded):
            problem.cost[i * padded + j] = INFINITY
    return True
