"""Lays a small transport problem out in one piece of memory, without its empty points."""

from libc.math cimport INFINITY, fabs
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from bench_ot._kernels.core.rows cimport MATRICES, SPARSE
from bench_ot._kernels.core.simd cimport (
    BLOCK, EUCLIDEAN, FULL_ROWS, SQEUCLIDEAN, TILE_ROWS, Products, active,
)


cdef enum:
    VECTORS = 52  # that a solver may take from the arena, as long as both sides together
    GROUPED_FROM = 4  # dimensions
    MULTIPLIED_FROM = 24
    MOST_COORDINATES = 4000000
    TILE = 4 * TILE_ROWS

cdef double LIGHTEST = 1e-60  # a lighter point's entries could all be flushed from a kernel


def is_small(Py_ssize_t n, Py_ssize_t k):
    return fits(n, k)


cdef inline bint fits(Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    return k <= MOST_COLUMNS and whole_blocks(n) * whole_blocks(k) <= MOST_ENTRIES


cdef class Entries:
    """A cost, from which any rows and columns can be picked."""

    @staticmethod
    def of_matrix(const double[:, :] matrix):
        cdef Entries entries = Entries.__new__(Entries)
        if matrix.shape[1] > 1 and matrix.strides[1] != sizeof(double):
            raise ValueError("a matrix's rows must be contiguous")
        entries.source = Source(MATRICES, &matrix[0, 0], NULL,
                                matrix.strides[0] // <Py_ssize_t>sizeof(double), NULL, NULL)
        entries.arrays, entries.n, entries.k = matrix.base, matrix.shape[0], matrix.shape[1]
        return entries

    @staticmethod
    def of_points(const double[:, ::1] x, const double[:, ::1] y, int metric):
        cdef Entries entries = Entries.__new__(Entries)
        entries.source = Source(metric, &x[0, 0], &y[0, 0], x.shape[1], NULL, NULL)
        entries.arrays, entries.n, entries.k = (x.base, y.base), x.shape[0], y.shape[0]
        return entries

    @staticmethod
    def of_sparse(const Py_ssize_t[::1] pointers, const int[::1] columns,
                  const double[::1] values, Py_ssize_t width):
        """From compressed rows whose columns rise."""
        cdef Entries entries = Entries.__new__(Entries)
        entries.source = Source(SPARSE, &values[0], NULL, 0, &pointers[0], &columns[0])
        entries.arrays = pointers.base, columns.base, values.base
        entries.n, entries.k = pointers.shape[0] - 1, width
        return entries


cdef bint reserve(Arena* arena, Py_ssize_t count) noexcept nogil:
    """Forgets what was taken. False if there is no room for so many values."""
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


cdef Py_ssize_t with_mass(const Side* side) noexcept nogil:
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
    for i in range(count, whole_blocks(count)):
        masses[i] = 0.0


cdef bint measured(const Job* job, PackedProblem* posed) noexcept nogil:
    posed.n, posed.k = with_mass(&job.rows), with_mass(&job.columns)
    posed.height, posed.padded = whole_blocks(posed.n), whole_blocks(posed.k)
    posed.eta, posed.softness, posed.scale = job.eta, job.softness, 0.0
    posed.baseline = job.baseline
    return posed.n > 0 and posed.k > 0


cdef bint lay_out(const Job* job, Arena* arena, PackedProblem* posed, Py_ssize_t more) noexcept nogil:
    if not reserve(arena, VECTORS * (posed.height + posed.padded + BLOCK) + more):
        return False
    posed.a, posed.b = take(arena, posed.height), take(arena, posed.padded)
    posed.row_places = <Py_ssize_t*>take(arena, posed.height)
    posed.column_places = <Py_ssize_t*>take(arena, posed.padded)
    gather(&job.rows, posed.a, posed.row_places)
    gather(&job.columns, posed.b, posed.column_places)
    return True


cdef bint pose_masses(const Job* job, Arena* arena, PackedProblem* posed) noexcept nogil:
    """Without the costs, and of any size."""
    return measured(job, posed) and lay_out(job, arena, posed, 0)


cdef void pick_costs(const Job* job, PackedProblem* posed, Py_ssize_t* columns) noexcept nogil:
    cdef const Source* source = job.source
    cdef Py_ssize_t i, j, row, entry, k = posed.k
    cdef const double* given
    cdef double* own
    for j in range(k):
        columns[j] = point_at(&job.columns, posed.column_places[j])
    for i in range(posed.n):
        row, own = point_at(&job.rows, posed.row_places[i]), posed.cost + i * posed.padded
        if source.metric == SPARSE:
            entry = source.pointers[row]
            for j in range(k):
                while entry < source.pointers[row + 1] and source.columns[entry] < columns[j]:
                    entry += 1
                own[j] = INFINITY
                if entry < source.pointers[row + 1] and source.columns[entry] == columns[j]:
                    own[j] = source.values[entry]
            continue
        given = source.values + row * source.stride
        if columns[k - 1] - columns[0] == k - 1:
            memcpy(own, given + columns[0], k * sizeof(double))
        else:
            for j in range(k):
                own[j] = given[columns[j]]


cdef const double* points_of(const double* cloud, Py_ssize_t dimension, const Side* side,
                             const Py_ssize_t* places, Py_ssize_t count,
                             Arena* arena) noexcept nogil:
    """Side by side, which they often are already."""
    cdef Py_ssize_t i, first = point_at(side, places[0])
    if point_at(side, places[count - 1]) - first == count - 1:
        return cloud + first * dimension
    cdef double* copied = take(arena, count * dimension)
    for i in range(count):
        memcpy(copied + i * dimension, cloud + point_at(side, places[i]) * dimension,
               dimension * sizeof(double))
    return copied


cdef void pack(const double* y, const double* centre, Py_ssize_t dimension, const PackedProblem* posed,
               double* packed, double* norms) noexcept nogil:
    """As (block, coordinate, point in the block), less the centre."""
    cdef Py_ssize_t j, d
    cdef double* own
    cdef double value, norm
    for j in range(posed.padded):
        own, norm = packed + (j - j % BLOCK) * dimension + j % BLOCK, 0.0
        for d in range(dimension):
            value = y[j * dimension + d] - centre[d] if j < posed.k else 0.0
            own[d * BLOCK] = value
            norm += value * value
        norms[j] = norm


cdef void make_costs(const Job* job, PackedProblem* posed, Arena* arena) noexcept nogil:
    cdef const Source* source = job.source
    cdef Py_ssize_t i = 0, j, dimension = source.stride, n = posed.n, padded = posed.padded
    cdef const double* x = points_of(source.values, dimension, &job.rows, posed.row_places, n,
                                     arena)
    cdef const double* y = points_of(source.targets, dimension, &job.columns,
                                     posed.column_places, posed.k, arena)
    cdef double* centre = take(arena, dimension)
    cdef double* packed = take(arena, padded * dimension)
    cdef double* norms = take(arena, padded)
    cdef bint multiplies = (source.metric in (SQEUCLIDEAN, EUCLIDEAN) and n >= TILE_ROWS
                            and dimension >= MULTIPLIED_FROM)
    memset(centre, 0, dimension * sizeof(double))
    for j in range(posed.k if multiplies else 0):
        active().combine(1.0, centre, 1.0 / posed.k, y + j * dimension, centre, dimension)
    pack(y, centre, dimension, posed, packed, norms)
    cdef Products products = Products(y, centre, packed, norms, dimension, padded, source.metric)
    cdef double* work = take(arena, TILE * (dimension + 1))
    while i < n:
        if multiplies:
            active().product_costs(&products, x + i * dimension, min(<Py_ssize_t>TILE, n - i),
                                   work, posed.cost + i * padded)
            i += TILE
        elif dimension >= GROUPED_FROM and i + FULL_ROWS <= n:
            active().group_costs(source.metric, x + i * dimension, packed, dimension, padded,
                                 posed.cost + i * padded, padded)
            i += FULL_ROWS
        else:
            active().point_costs(source.metric, x + i * dimension, packed, dimension, padded,
                                 posed.cost + i * padded)
            i += 1
    # No point is further from another than by way of the first of each side.
    for j in range(posed.k):
        posed.scale = max(posed.scale, posed.cost[j])
    for i in range(n):
        posed.scale = max(posed.scale, posed.cost[i * padded])
    posed.scale = 9 * fabs(posed.scale)


cdef bint pose(const Job* job, Arena* arena, PackedProblem* posed) noexcept nogil:
    """Leaves room for a kernel and for Newton's system. False if the job is not small."""
    if not (measured(job, posed) and fits(posed.n, posed.k)):
        return False
    cdef Py_ssize_t i, j, height = posed.height, padded = posed.padded, coordinates = 0
    if job.source.metric >= 0:
        coordinates = (job.source.stride + 1) * (height + 2 * padded + TILE + 1) + 8 * BLOCK
    if coordinates > MOST_COORDINATES or not lay_out(
            job, arena, posed, (2 * height + TILE_ROWS + padded) * padded + coordinates):
        return False
    posed.cost = take(arena, (height + TILE_ROWS) * padded)
    cdef double* unused = arena.free
    if job.source.metric >= 0:
        make_costs(job, posed, arena)
    else:
        pick_costs(job, posed, <Py_ssize_t*>take(arena, padded))
    arena.free = unused
    for i in range(height):
        for j in range(posed.k if i < posed.n else 0, padded):
            posed.cost[i * padded + j] = INFINITY
    return True
