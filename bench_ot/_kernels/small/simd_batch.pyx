"""Problems that share one kernel, BLOCK at a time along the vector lanes of matrix products.

The kernel is a Kronecker product: of one matrix, or of one for each axis of a grid. Nothing is
absorbed in it, so a problem whose sums come near to what was flushed is given up.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fabs
from libc.string cimport memcpy, memset

from bench_ot._kernels.small.ascent cimport accepts, begin, go_back, go_on, has_faded, weigh_rows
from bench_ot._kernels.small.packed cimport point_at, pose_masses, release, reserve, take
from bench_ot._kernels.core.simd cimport FLUSH, MARGIN, active
from bench_ot._kernels.small.verdict cimport Pricing, excess, judge

cdef enum:
    PANEL = 256  # columns whose lanes stay in the first cache
    PATIENCE = 40  # steps that fail to halve the residual

cdef double TINY = exp(-FLUSH), TRUSTED = exp(MARGIN + 12 - FLUSH)
cdef double AIM = 0.99  # of the tolerance: the rest is left for rounding
cdef double BLUR = 0.5  # eta, which a plan on a smooth kernel costs at least


cdef Pricing guessed(const Ascent* ascent, double span) noexcept nogil:
    """Plans are priced later, together. One costs no less than this unless its kernel is sharp."""
    cdef double eta = ascent.posed.eta
    return Pricing(max(eta * ascent.dual, min(BLUR * eta, span / 16)), span, False)


cdef class SharedKernel:
    def __init__(self, costs, double eta, double scale):
        """The cost is the sum of these finite matrices, each along its own axis."""
        cdef const double[:, ::1] kernel, transposed, priced
        self.axes, self.n, self.k, self.scale, self.arrays = len(costs), 1, 1, scale, []
        if self.axes > MOST_AXES:
            raise ValueError(f"a shared kernel has at most {MOST_AXES} axes")
        for axis, cost in enumerate(costs):
            exponents = (cost.min() - cost) / eta
            own = np.where(exponents > -FLUSH, np.exp(exponents), 0.0)
            kernel, transposed, priced = own, np.ascontiguousarray(own.T), own * (cost - cost.min())
            self.arrays.append((kernel, transposed, priced))
            self.factors[axis] = Factor(kernel.shape[0], kernel.shape[1], &kernel[0, 0],
                                        &transposed[0, 0], &priced[0, 0])
            self.n, self.k = self.n * kernel.shape[0], self.k * kernel.shape[1]
            self.lowest += cost.min()

    cdef bint open(self, Convoy* convoy) noexcept nogil:
        cdef Py_ssize_t length = BLOCK * max(self.n, self.k)
        cdef int lane
        memset(convoy, 0, sizeof(Convoy))
        for lane in range(BLOCK):
            convoy.lanes[lane].index = -1
        if not reserve(&convoy.arena, 6 * length):
            return False
        convoy.given, convoy.made = take(&convoy.arena, length), take(&convoy.arena, length)
        convoy.spare, convoy.shares = take(&convoy.arena, length), take(&convoy.arena, length)
        convoy.parked_given = take(&convoy.arena, length)
        convoy.parked_shares = take(&convoy.arena, length)
        memset(convoy.parked_given, 0, 2 * length * sizeof(double))
        return True

    cdef void close(self, Convoy* convoy) noexcept nogil:
        cdef int lane
        release(&convoy.arena)
        for lane in range(BLOCK):
            release(&convoy.lanes[lane].arena)

    cdef bint board(self, Lane* lane, const Job* job) noexcept nogil:
        cdef PackedProblem* posed = &lane.posed
        cdef Py_ssize_t i, j
        if not pose_masses(job, &lane.arena, posed):
            return False
        begin(&lane.ascent, posed, &lane.arena)
        lane.job, lane.passes, posed.scale = job, 0, self.scale
        lane.tops, lane.rows = take(&lane.arena, posed.height), take(&lane.arena, posed.height)
        lane.scalings = take(&lane.arena, posed.padded)
        lane.ascent.is_symmetric = (job.rows.masses == job.columns.masses
                                    and job.softness.rows == job.softness.columns)
        for i in range(posed.height):
            lane.tops[i], lane.rows[i] = 0.0, 1.0
        for j in range(posed.padded):
            lane.ascent.q[j] = 0.0
        for j in range(posed.k if job.start != NULL else 0):
            lane.ascent.v[j] += job.start[posed.column_places[j]] / posed.eta
        return True

    cdef void apply(self, Convoy* convoy, const double* x, bint back, int priced) noexcept nogil:
        """Into `made`. The factor of axis `priced` is weighted by its cost."""
        cdef Py_ssize_t rows, inner, lines, line, i, first
        cdef const Factor* factor
        cdef const double* matrix
        cdef double* out = convoy.made if self.axes == 1 else convoy.spare
        cdef int axis
        for axis in range(self.axes - 1, -1, -1):
            factor = &self.factors[axis]
            rows, inner = factor.rows, factor.columns
            matrix = factor.priced if axis == priced else factor.kernel
            if back:
                rows, inner, matrix = inner, rows, factor.transposed
            lines = 1 if self.axes == 1 else self.n // rows
            for line in range(lines):
                first = 0
                while first < inner:
                    active().product(matrix + first, inner, 1, rows,
                                     min(<Py_ssize_t>PANEL, inner - first),
                                     x + (line * inner + first) * BLOCK,
                                     out + line * rows * BLOCK, first > 0)
                    first += PANEL
            if self.axes == 1:
                return
            # Each axis in its turn goes from the back to the front.
            if axis:
                active().scale_flushed(out, 1.0, TINY, self.n * BLOCK)
            for i in range(rows):
                for line in range(lines):
                    memcpy(convoy.made + (i * lines + line) * BLOCK,
                           out + (line * rows + i) * BLOCK, BLOCK * sizeof(double))
            x = convoy.made

    cdef void sweep(self, Convoy* convoy) noexcept nogil:
        """Of every lane that has a job."""
        cdef Py_ssize_t i, j, place
        cdef Lane* lane
        cdef double top, least
        cdef int own
        memset(convoy.given, 0, self.k * BLOCK * sizeof(double))
        memset(convoy.shares, 0, self.n * BLOCK * sizeof(double))
        for own in range(BLOCK):
            lane = &convoy.lanes[own]
            if lane.index < 0:
                continue
            top = active().peak(lane.ascent.v, lane.posed.k)
            active().exp_shifted(lane.ascent.v, top, -FLUSH, 1.0, lane.scalings, lane.posed.k)
            for j in range(lane.posed.k):
                place = point_at(&lane.job.columns, lane.posed.column_places[j])
                convoy.given[place * BLOCK + own] = lane.scalings[j]
            for i in range(lane.posed.n):
                lane.tops[i] = top - self.lowest / lane.posed.eta
        self.apply(convoy, convoy.given, False, -1)
        for own in range(BLOCK):
            lane = &convoy.lanes[own]
            if lane.index < 0:
                continue
            least = INFINITY
            for i in range(lane.posed.n):
                place = point_at(&lane.job.rows, lane.posed.row_places[i]) * BLOCK + own
                lane.rows[i] = max(convoy.made[place], TINY)
                least = min(least, lane.rows[i])
            lane.mean_log = weigh_rows(&lane.ascent, lane.tops, lane.rows)
            for i in range(lane.posed.n):
                place = point_at(&lane.job.rows, lane.posed.row_places[i]) * BLOCK + own
                convoy.shares[place] = lane.ascent.masses[i] / lane.rows[i]
            lane.is_doubtful = not least > TRUSTED
        self.apply(convoy, convoy.shares, True, -1)
        for own in range(BLOCK):
            lane = &convoy.lanes[own]
            for j in range(lane.posed.k if lane.index >= 0 else 0):
                place = point_at(&lane.job.columns, lane.posed.column_places[j])
                lane.ascent.q[j] = lane.scalings[j] * convoy.made[place * BLOCK + own]

    cdef bint advance(self, Lane* lane, const Demand* demand, double passes,
                      Verdict* verdict) noexcept nogil:
        """After a sweep. Returns whether the lane goes on."""
        cdef Ascent* ascent = &lane.ascent
        lane.passes += 1
        verdict.passes = lane.passes
        if lane.is_doubtful and ascent.is_plain:
            return False
        if not accepts(ascent, INFINITY if lane.is_doubtful else lane.mean_log):
            go_back(ascent)
        elif (ascent.residual <= AIM * demand.tol and not (lane.is_doubtful or has_faded(ascent))
              and excess(ascent, demand, guessed(ascent, self.scale), verdict) <= 1):
            judge(ascent, demand.tol, verdict)
            return False
        else:
            go_on(ascent)
        return ascent.waited < PATIENCE and lane.passes + 1 <= passes

    cdef void park(self, Convoy* convoy, int lane, const Demand* demand,
                   Verdict* verdict) noexcept nogil:
        """Keeps a lane's plan until there are enough to price together."""
        cdef Py_ssize_t i, slot = convoy.parked
        for i in range(self.k):
            convoy.parked_given[i * BLOCK + slot] = convoy.given[i * BLOCK + lane]
        for i in range(self.n):
            convoy.parked_shares[i * BLOCK + slot] = convoy.shares[i * BLOCK + lane]
        convoy.verdicts[slot], verdict.transport_cost = verdict, self.lowest
        convoy.parked += 1
        if convoy.parked == BLOCK:
            self.price(convoy, demand)

    cdef void price(self, Convoy* convoy, const Demand* demand) noexcept nogil:
        cdef Verdict* verdict
        cdef Py_ssize_t i
        cdef int axis, slot
        cdef double total
        for axis in range(self.axes if convoy.parked else 0):
            self.apply(convoy, convoy.parked_given, False, axis)
            for slot in range(convoy.parked):
                total = 0.0
                for i in range(self.n):
                    total += convoy.made[i * BLOCK + slot] * convoy.parked_shares[i * BLOCK + slot]
                convoy.verdicts[slot].transport_cost += total
        for slot in range(convoy.parked if demand.cost else 0):
            verdict = convoy.verdicts[slot]
            verdict.is_met = verdict.cost_error <= demand.share * fabs(verdict.transport_cost)
        convoy.parked = 0
