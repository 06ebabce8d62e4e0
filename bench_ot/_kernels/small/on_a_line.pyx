"""An exact job on a line or a circle: the monotone plan, and its proof against all pairs.

The proof is stricter than the referee's. Without it, the general method takes over.
"""

from libc.math cimport INFINITY, NAN, fabs
from libc.string cimport memset

from bench_ot._kernels.core.simd cimport BLOCK
from bench_ot._kernels.exact.envelope cimport Line, fill_minima
from bench_ot._kernels.exact.monotone cimport WORK, couple, length
from bench_ot._kernels.exact.staircase cimport Measure, Plan, Sum, plus, raised, value_of
from bench_ot._kernels.small.packed cimport (
    DECLINED, FEASIBLE, OUT_OF_PASSES, OWN_ROUNDING, ROUNDING, SAFETY, SOLVED, UNVERIFIED, Curve,
    Side, Sorted, reserve, take,
)

cdef enum:
    MOST_POINTS = 262144  # on both sides together, since a job cannot be interrupted
    VECTORS = WORK + 7  # how many of length n + k it takes from the arena

cdef double SHARP = 1e-10  # as in the general method


cdef struct Support:
    Measure measure
    Py_ssize_t* origins  # each point's place in its side
    double* potentials

cdef struct Totals:
    Sum dual
    double residual, error
    bint is_delivered


cdef Support support_of(const Side* side, Sorted points, Arena* arena) noexcept nogil:
    """The points that have mass, in ascending order."""
    cdef double* places = take(arena, side.count)
    cdef double* masses = take(arena, side.count)
    cdef Py_ssize_t* origins = <Py_ssize_t*>take(arena, side.count)
    cdef Py_ssize_t i, origin, count = 0
    for i in range(side.count):
        origin = i if points.order == NULL else points.order[i]
        places[count], masses[count], origins[count] = points.places[i], side.masses[origin], origin
        count += side.masses[origin] > 0
    return Support(Measure(count, places, masses), origins, take(arena, side.count))


cdef void add_side(const Support* side, const Sum* sums, Totals* out) noexcept nogil:
    cdef Py_ssize_t i
    cdef Totals totals = out[0]
    cdef double mass, excess
    for i in range(side.measure.count):
        mass = side.measure.masses[i]
        excess = fabs((sums[i].value - mass) + sums[i].lost)
        totals.dual = plus(totals.dual, mass * side.potentials[i])
        totals.residual += excess
        totals.error += (excess + 2 * ROUNDING * mass) * fabs(side.potentials[i])
        totals.is_delivered &= excess <= OWN_ROUNDING * mass
    out[0] = totals


cdef bint is_optimal(Curve curve, Support* x, Support* y, Plan plan, double* work,
                     Report* report) noexcept nogil:
    """Finds the rows' potentials by a c-transform, and checks the duality gap."""
    cdef Py_ssize_t e, i, j, n = x.measure.count, k = y.measure.count
    cdef Sum* sums = <Sum*>work
    cdef Sum total = Sum(0.0, 0.0)
    cdef Totals totals = Totals(total, 0.0, 0.0, True)
    memset(sums, 0, (n + k) * sizeof(Sum))
    for e in range(plan.count):
        i, j = plan.rows[e], plan.columns[e]
        sums[i], sums[n + j] = plus(sums[i], plan.masses[e]), plus(sums[n + j], plan.masses[e])
        total = plus(total, plan.masses[e] * (curve.unit * raised(
            length(x.measure.places[i], y.measure.places[j], curve.period), curve.power)))
    cdef double cost = value_of(total)
    cdef double* values = work + 2 * (n + k)
    for j in range(k):  # no cost is negative, so potentials of 0 prove a plan that costs nothing
        y.potentials[j] = curve.unit * y.potentials[j] if cost else 0.0
        values[j] = -y.potentials[j]
    cdef Line line = Line(y.measure.places, values, k, curve.unit)
    fill_minima(&line, curve.power, curve.period, x.measure.places, n, x.potentials, values + k)
    add_side(x, sums, &totals)
    add_side(y, sums + n, &totals)
    cdef double dual = value_of(totals.dual)
    report.residual, report.objective, report.transport_cost = totals.residual, dual, cost
    cdef double gap = fabs(cost - dual) + SAFETY * (totals.error + 4 * ROUNDING * cost)
    return totals.is_delivered and totals.residual <= FEASIBLE and gap <= SHARP * cost


cdef void write_potentials(const Support* side, Py_ssize_t count, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count if side.measure.count < count else 0):
        out[i] = -INFINITY
    for i in range(side.measure.count):
        out[side.origins[i]] = side.potentials[i]


cdef void write_answer(const Support* x, const Support* y, const Plan* plan, Py_ssize_t n,
                       Py_ssize_t k, double* out) noexcept nogil:
    """In the layout that `Batch.allot` describes."""
    cdef Py_ssize_t e, room = n + k
    write_potentials(y, k, out)
    write_potentials(y, k, out + k)
    write_potentials(x, n, out + 2 * k)
    out += n + 2 * k
    memset(out, 0, 3 * room * sizeof(double))
    for e in range(plan.count):
        out[e], out[room + e] = x.origins[plan.rows[e]], y.origins[plan.columns[e]]
        out[2 * room + e] = plan.masses[e]


def is_short(Py_ssize_t n, Py_ssize_t k):
    return n + k <= MOST_POINTS


cdef void solve_on_a_line(const Job* job, double passes, double memory, Arena* arena, double* kept,
                          Report* report) noexcept nogil:
    """`kept` is NULL if only the report is wanted."""
    cdef const Curve* curve = &job.curve
    cdef Py_ssize_t n = job.rows.count, k = job.columns.count, size = VECTORS * (n + k + 2 * BLOCK)
    if n + k > MOST_POINTS or 2 * size * sizeof(double) > memory or not reserve(arena, size):
        report.ending = DECLINED
        return
    cdef Support x = support_of(&job.rows, curve.x, arena)
    cdef Support y = support_of(&job.columns, curve.y, arena)
    cdef double needed = 1.0 / x.measure.count + 1.0 / y.measure.count
    if passes < needed:
        report.ending = OUT_OF_PASSES
        return
    cdef Plan plan = Plan(0, <Py_ssize_t*>take(arena, n + k), <Py_ssize_t*>take(arena, n + k),
                          take(arena, n + k))
    cdef double* work = take(arena, WORK * (n + k))
    couple(&x.measure, &y.measure, curve.power, curve.period, &plan, y.potentials, work, NULL)
    report.passes = needed
    if not is_optimal(job.curve, &x, &y, plan, work, report):
        report.ending, report.residual = UNVERIFIED, NAN
        return
    report.ending = SOLVED
    if kept != NULL:
        write_answer(&x, &y, &plan, n, k, kept)
