"""Packs a small transport problem into one piece of memory, without its empty points."""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from bench_ot._kernels.clouds.trees cimport Sorting, halve_down
from bench_ot._kernels.core.metric cimport MetricCode, apply_exponent, fill_costs, is_product
from bench_ot._kernels.core.rows cimport MATRICES, SPARSE
from bench_ot._kernels.core.simd cimport BLOCK, SQEUCLIDEAN, TILE_ROWS, Products, active
from bench_ot._kernels.core.single cimport NEAR_AXES, SCREEN_ERROR
from bench_ot._kernels.exact.assignment cimport doubles_for

cdef enum:
    VECTORS = 52  # how many of length n + k a solver may take from the arena
    MULTIPLIED_FROM = 24  # dimensions
    MOST_COORDINATES = 4000000
    BORROWED_FROM = 64  # points; from here on, an assignment problem reads a matrix in place
    TILE = 4 * TILE_ROWS

cdef double LIGHTEST = 1e-60  # a lighter point's entries could all be flushed from a kernel
cdef double LIGHTEST_MEDIUM = 1e-14  # a lighter column would make every sparse row longer
# Small clouds are quicker as medium ones from so many entries on, if their costs reach so many eta.
cdef double SPARSE_ENTRIES = 16384, SPARSE_COSTS = 500


def is_small(Py_ssize_t n, Py_ssize_t k):
    return fits(n, k)


def may_be_assigned(Py_ssize_t n, Py_ssize_t k):
    return n == k <= MOST_ASSIGNED


cdef inline bint fits(Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    return k <= MOST_COLUMNS and padded_length(n) * padded_length(k) <= MOST_ENTRIES


cdef inline bint fits_medium(const CostSource* source, Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    return (source.is_cloud and source.metric == SQEUCLIDEAN and source.between.exponent == 1
            and source.between.periods == NULL and source.stride <= NEAR_AXES
            and n * k <= MEDIUM_ENTRIES and max(n, k) <= MEDIUM_POINTS)


cdef class Entries:
    """A cost, from which any rows and columns can be picked."""

    @staticmethod
    def of_matrix(const double[:, :] matrix, bint is_padded=False):
        cdef Entries entries = Entries.__new__(Entries)
        if matrix.shape[1] > 1 and matrix.strides[1] != sizeof(double):
            raise ValueError("a matrix's rows must be contiguous")
        entries.source = CostSource(MATRICES, &matrix[0, 0], NULL,
                                    matrix.strides[0] // <Py_ssize_t>sizeof(double), NULL, NULL,
                                    NULL, False, matrix.shape[1] if is_padded else 0)
        entries.arrays, entries.n, entries.k = matrix.base, matrix.shape[0], matrix.shape[1]
        return entries

    @staticmethod
    def of_points(const double[:, ::1] x, const double[:, ::1] y, MetricCode code,
                  bint is_cloud=False):
        cdef Entries entries = Entries.__new__(Entries)
        entries.source = CostSource(code.metric.norm, &x[0, 0], &y[0, 0], x.shape[1], NULL, NULL,
                                    &code.metric, is_cloud, 0)
        entries.arrays, entries.n, entries.k = (x.base, y.base, code), x.shape[0], y.shape[0]
        return entries

    @staticmethod
    def of_sparse(const Py_ssize_t[::1] pointers, const int[::1] columns,
                  const double[::1] values, Py_ssize_t width):
        """From compressed rows whose columns rise."""
        cdef Entries entries = Entries.__new__(Entries)
        entries.source = CostSource(SPARSE, &values[0], NULL, 0, &pointers[0], &columns[0], NULL,
                                    False, 0)
        entries.arrays = pointers.base, columns.base, values.base
        entries.n, entries.k = pointers.shape[0] - 1, width
        return entries

    def are_medium(self, Py_ssize_t n, Py_ssize_t k):
        """Whether the problem between so many of its points is medium, and not small."""
        return fits_medium(&self.source, n, k) and not fits(n, k)


cdef bint reserve(Arena* arena, Py_ssize_t count) noexcept nogil:
    """Empties the arena and makes room for so many values. False if memory has run out."""
    if arena.size < count:
        release(arena)
        arena.memory = <char*>PyMem_RawMalloc((count + BLOCK) * sizeof(double))
        if arena.memory == NULL:
            return False
        arena.size = count
    arena.free = <double*>(arena.memory + (-<size_t>arena.memory) % (BLOCK * sizeof(double)))
    return True


cdef void release(Arena* arena) noexcept nogil:
    PyMem_RawFree(arena.memory)
    arena[0] = Arena(NULL, NULL, 0)


cdef Py_ssize_t count_with_mass(const Side* side) noexcept nogil:
    """-1 if a point is too light."""
    cdef Py_ssize_t i, count = 0, heavy = 0
    for i in range(side.count):
        count += side.masses[i] > 0
        heavy += side.masses[i] > LIGHTEST
    return count if count == heavy else -1


cdef bint has_equal_masses(const Side* side) noexcept nogil:
    cdef Py_ssize_t i
    cdef double heaviest = active().peak(side.masses, side.count)
    for i in range(side.count):
        if 0 < side.masses[i] < heaviest:
            return False
    return True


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


cdef void pack_points(const double* y, const double* centre, const double* zeros,
                      Py_ssize_t dimension, const PackedProblem* problem, double* packed,
                      double* norms) noexcept nogil:
    """Subtracts the centre, and stores the points as (block, coordinate, point in the block)."""
    cdef Py_ssize_t block, d, lane
    cdef const double* points[BLOCK]
    for block in range(problem.padded // BLOCK):
        for lane in range(BLOCK):
            points[lane] = y + (block * BLOCK + lane) * dimension
            points[lane] = points[lane] if block * BLOCK + lane < problem.k else centre
        for d in range(dimension):
            for lane in range(BLOCK):
                packed[(block * dimension + d) * BLOCK + lane] = points[lane][d] - centre[d]
        active().point_costs(SQEUCLIDEAN, zeros, packed + block * dimension * BLOCK, dimension,
                             BLOCK, norms + block * BLOCK)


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
    cdef double* work = take(arena, TILE * (dimension + 1))
    memset(work, 0, dimension * sizeof(double))
    pack_points(y, centre, work, dimension, problem, packed, norms)
    cdef Products products = Products(y, centre, packed, norms, dimension, padded, source.metric)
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


cdef inline bint is_whole_matrix(const Job* job, const PackedProblem* problem) noexcept nogil:
    """Whether its costs are laid out already, as the first rows of a padded matrix."""
    cdef Py_ssize_t n = problem.n
    return (job.source.padded_width == n == job.rows.count == job.columns.count
            and point_at(&job.rows, n - 1) == point_at(&job.columns, n - 1) == n - 1)


cdef bint pack_problem(const Job* job, double room, Arena* arena,
                       PackedProblem* problem) noexcept nogil:
    """Leaves room for a kernel and for Newton's system. False if the job is not small.

    An assignment problem may be larger, if its costs fit in `room` bytes.
    """
    if not set_sizes(job, problem):
        return False
    cdef Py_ssize_t i, j, height = problem.height, padded = problem.padded, coordinates = 0
    problem.suits_simplex = fits(problem.n, problem.k)
    problem.is_assignment = (not job.eta and problem.n == problem.k <= MOST_ASSIGNED
                             and has_equal_masses(&job.rows) and has_equal_masses(&job.columns))
    if not (problem.suits_simplex or problem.is_assignment and 8.0 * height * padded <= room):
        return False
    cdef Py_ssize_t work = (height + padded) * padded if job.eta else 0
    if problem.is_assignment:
        work = doubles_for(problem.n)
        if problem.n >= BORROWED_FROM and is_whole_matrix(job, problem):
            problem.cost, problem.suits_simplex = <double*>job.source.values, False
            return lay_out(job, arena, problem, work)
    if job.source.metric >= 0:
        coordinates = (job.source.stride + 1) * (height + 2 * padded + TILE + 1) + 8 * BLOCK
    if coordinates > MOST_COORDINATES or not lay_out(
            job, arena, problem, (height + TILE_ROWS) * padded + work + coordinates):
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


cdef void find_mean(const double* cloud, const Side* side, int dimension,
                    double* mean) noexcept nogil:
    cdef Py_ssize_t i, axis
    memset(mean, 0, dimension * sizeof(double))
    for i in range(side.count):
        for axis in range(dimension if side.masses[i] > 0 else 0):
            mean[axis] += side.masses[i] * cloud[point_at(side, i) * dimension + axis]


cdef double radius_of(const double* cloud, const Side* side, int dimension,
                      const double* centre) noexcept nogil:
    cdef double step, norm, largest = 0.0
    cdef Py_ssize_t i, axis
    for i in range(side.count):
        norm = 0.0
        for axis in range(dimension if side.masses[i] > 0 else 0):
            step = cloud[point_at(side, i) * dimension + axis] - centre[axis]
            norm += step * step
        largest = max(largest, norm)
    return sqrt(largest)


cdef void pack_cloud(const double* cloud, const Side* side, const double* centre, int dimension,
                     Py_ssize_t count, Py_ssize_t* places, double* masses, double* blocks,
                     Arena arena) noexcept nogil:
    """Puts the places and masses in k-d tree order, and packs the points."""
    cdef Sorting sorting = Sorting(take(&arena, count * dimension), places, take(&arena, count),
                                   <Py_ssize_t*>take(&arena, count), count, dimension)
    cdef Py_ssize_t i, axis, run = BLOCK
    for i in range(count):
        for axis in range(dimension):
            sorting.axes[axis * count + i] = (
                cloud[point_at(side, places[i]) * dimension + axis] - centre[axis])
    while run < count:
        run *= 2
    halve_down(&sorting, 0, run)
    memset(blocks, 0, padded_length(count) * dimension * sizeof(double))
    for i in range(count):
        masses[i] = side.masses[places[i]]
        for axis in range(dimension):
            blocks[(i - i % BLOCK) * dimension + axis * BLOCK + i % BLOCK] = (
                sorting.axes[axis * count + i])


cdef bint pack_clouds(const Job* job, double room, bint if_quicker, Arena* arena,
                      PackedProblem* problem) noexcept nogil:
    """Packs the job as a medium problem in `room` bytes, if it can be one.

    With `if_quicker`, it leaves the small jobs for which a dense kernel is better.
    """
    cdef const CostSource* source = job.source
    if if_quicker and job.rows.count * job.columns.count < SPARSE_ENTRIES:
        return False
    if not (job.eta and source.is_cloud and set_sizes(job, problem)
            and fits_medium(source, problem.n, problem.k)):
        return False
    cdef Py_ssize_t height = problem.height, padded = problem.padded, entries = height * padded
    cdef int dimension = source.stride
    cdef double[NEAR_AXES] centre
    find_mean(source.targets, &job.columns, dimension, centre)
    cdef double across = radius_of(source.values, &job.rows, dimension, centre)
    cdef double down = radius_of(source.targets, &job.columns, dimension, centre)
    problem.scale = (across + down) * (across + down)
    if if_quicker and fits(problem.n, problem.k) and (
            problem.n * problem.k < SPARSE_ENTRIES or problem.scale < SPARSE_COSTS * job.eta):
        return False
    # A screened exponent's terms are off by 10 times this in all, and each sum by 6 times more.
    cdef double rounding = 2.0 ** -24 * (across * down / job.eta)
    if not ((10 + 6 * dimension) * rounding < 0.9 * SCREEN_ERROR and 1e-15 < down < 1e15
            and problem.scale < 1e9 * job.eta):
        return False
    # In doubles: a kernel, its tiles, their indices, and the points with what is made of them.
    cdef Py_ssize_t size = (entries + entries // 2 + entries // 12
                            + (3 * dimension + 16) * (height + padded + 2 * BLOCK))
    if size * sizeof(double) > room or not lay_out(job, arena, problem, size):
        return False
    problem.cost, problem.dimension = NULL, dimension
    problem.sources = take(arena, height * dimension)
    problem.targets = take(arena, padded * dimension)
    problem.line = take(arena, max(height, padded) * dimension)
    pack_cloud(source.values, &job.rows, centre, dimension, problem.n, problem.row_places,
               problem.a, problem.sources, arena[0])
    pack_cloud(source.targets, &job.columns, centre, dimension, problem.k, problem.column_places,
               problem.b, problem.targets, arena[0])
    return active().lowest(problem.b, problem.k) > LIGHTEST_MEDIUM


cdef const double* row_costs(const PackedProblem* problem, Py_ssize_t i) noexcept nogil:
    if not is_medium(problem):
        return problem.cost + i * problem.padded
    cdef double[NEAR_AXES] point
    point_of(problem.sources, i, problem.dimension, point)
    active().point_costs(SQEUCLIDEAN, point, problem.targets, problem.dimension, problem.padded,
                         problem.line)
    return problem.line


cdef double* column_costs(const PackedProblem* problem, Py_ssize_t j, double* out) noexcept nogil:
    cdef double[NEAR_AXES] point
    cdef Py_ssize_t i
    if is_medium(problem):
        point_of(problem.targets, j, problem.dimension, point)
        active().point_costs(SQEUCLIDEAN, point, problem.sources, problem.dimension,
                             problem.height, out)
    else:
        for i in range(problem.n):
            out[i] = problem.cost[i * problem.padded + j]
    return out
