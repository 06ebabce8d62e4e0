"""Problems that share one Gibbs kernel, swept BLOCK at a time as a SIMD batch of matrix products.

The kernel is a Kronecker product: of one matrix, or of one for each axis of a grid. No potential
is absorbed in it, so a problem whose sums come near to underflow is given up.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fabs
from libc.string cimport memcpy, memset

from bench_ot._kernels.core.simd cimport FLUSH, MARGIN, active
from bench_ot._kernels.small.checks cimport AIM, PlanCost, check_residual, excess
from bench_ot._kernels.small.packed cimport (
    OUT_OF_PASSES, STUCK, UNVERIFIED, pack_masses, point_at, release, reserve, take,
)
from bench_ot._kernels.small.sinkhorn cimport (
    accepts, anderson_step, has_lost_column, init_state, recover, update_rows,
)

cdef enum:
    PANEL = 256  # columns whose scalings stay in the L1 cache

cdef double TINY = exp(-FLUSH), TRUSTED = exp(MARGIN + 12 - FLUSH)
cdef double BLUR = 0.5  # a plan on a smooth kernel costs at least this many eta


cdef PlanCost estimated_cost(const SinkhornState* state, double span) noexcept nogil:
    """A lower bound unless the kernel is sharp. The true costs are computed later, together."""
    cdef double eta = state.problem.eta
    return PlanCost(max(eta * state.dual, min(BLUR * eta, span / 16)), span, False)


cdef class SharedKernel:
    def __init__(self, costs, double eta, double scale):
        """The cost is the sum of these finite matrices, each along its own axis."""
        cdef const double[:, ::1] kernel, transposed, weighted
        self.axes, self.n, self.k, self.scale, self.arrays = len(costs), 1, 1, scale, []
        if self.axes > MOST_AXES:
            raise ValueError(f"a shared kernel has at most {MOST_AXES} axes")
        for axis, cost in enumerate(costs):
            exponents = (cost.min() - cost) / eta
            gibbs = np.where(exponents > -FLUSH, np.exp(exponents), 0.0)
            kernel, transposed = gibbs, np.ascontiguousarray(gibbs.T)
            weighted = gibbs * (cost - cost.min())
            self.arrays.append((kernel, transposed, weighted))
            self.factors[axis] = Factor(kernel.shape[0], kernel.shape[1], &kernel[0, 0],
                                        &transposed[0, 0], &weighted[0, 0])
            self.n, self.k = self.n * kernel.shape[0], self.k * kernel.shape[1]
            self.lowest += cost.min()

    cdef bint open(self, SimdBatch* batch) noexcept nogil:
        cdef Py_ssize_t length = BLOCK * max(self.n, self.k)
        cdef int member
        memset(batch, 0, sizeof(SimdBatch))
        for member in range(BLOCK):
            batch.slots[member].index = -1
        if not reserve(&batch.arena, 6 * length):
            return False
        batch.scalings, batch.product = take(&batch.arena, length), take(&batch.arena, length)
        batch.spare, batch.shares = take(&batch.arena, length), take(&batch.arena, length)
        batch.deferred_scalings = take(&batch.arena, length)
        batch.deferred_shares = take(&batch.arena, length)
        memset(batch.deferred_scalings, 0, 2 * length * sizeof(double))
        return True

    cdef void close(self, SimdBatch* batch) noexcept nogil:
        cdef int member
        release(&batch.arena)
        for member in range(BLOCK):
            release(&batch.slots[member].arena)

    cdef bint load(self, Slot* slot, const Job* job) noexcept nogil:
        cdef PackedProblem* problem = &slot.problem
        cdef Py_ssize_t i, j
        if not pack_masses(job, &slot.arena, problem):
            return False
        init_state(&slot.state, problem, &slot.arena)
        slot.job, slot.passes, problem.scale = job, 0, self.scale
        slot.tops, slot.rows = take(&slot.arena, problem.height), take(&slot.arena, problem.height)
        slot.scalings = take(&slot.arena, problem.padded)
        slot.state.is_symmetric = (job.rows.masses == job.columns.masses
                                   and job.softness.rows == job.softness.columns)
        for i in range(problem.height):
            slot.tops[i], slot.rows[i] = 0.0, 1.0
        for j in range(problem.padded):
            slot.state.q[j] = 0.0
        for j in range(problem.k if job.start != NULL else 0):
            slot.state.v[j] += job.start[problem.column_places[j]] / problem.eta
        return True

    cdef void apply(self, SimdBatch* batch, const double* x, bint transpose,
                    int weighted) noexcept nogil:
        """Multiplies x into `product`. The factor of axis `weighted` is multiplied by its cost."""
        cdef Py_ssize_t rows, inner, lines, line, i, first
        cdef const Factor* factor
        cdef const double* matrix
        cdef double* out = batch.product if self.axes == 1 else batch.spare
        cdef int axis
        for axis in range(self.axes - 1, -1, -1):
            factor = &self.factors[axis]
            rows, inner = factor.rows, factor.columns
            matrix = factor.weighted if axis == weighted else factor.kernel
            if transpose:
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
                    memcpy(batch.product + (i * lines + line) * BLOCK,
                           out + (line * rows + i) * BLOCK, BLOCK * sizeof(double))
            x = batch.product

    cdef void sweep(self, SimdBatch* batch) noexcept nogil:
        """Sweeps every slot that has a job."""
        cdef Py_ssize_t i, j, place
        cdef Slot* slot
        cdef double top, least
        cdef int member
        memset(batch.scalings, 0, self.k * BLOCK * sizeof(double))
        memset(batch.shares, 0, self.n * BLOCK * sizeof(double))
        for member in range(BLOCK):
            slot = &batch.slots[member]
            if slot.index < 0:
                continue
            top = active().peak(slot.state.v, slot.problem.k)
            active().exp_shifted(slot.state.v, top, -FLUSH, 1.0, slot.scalings, slot.problem.k)
            for j in range(slot.problem.k):
                place = point_at(&slot.job.columns, slot.problem.column_places[j])
                batch.scalings[place * BLOCK + member] = slot.scalings[j]
            for i in range(slot.problem.n):
                slot.tops[i] = top - self.lowest / slot.problem.eta
        self.apply(batch, batch.scalings, False, -1)
        for member in range(BLOCK):
            slot = &batch.slots[member]
            if slot.index < 0:
                continue
            least = INFINITY
            for i in range(slot.problem.n):
                place = point_at(&slot.job.rows, slot.problem.row_places[i]) * BLOCK + member
                slot.rows[i] = max(batch.product[place], TINY)
                least = min(least, slot.rows[i])
            slot.mean_log = update_rows(&slot.state, slot.tops, slot.rows)
            for i in range(slot.problem.n):
                place = point_at(&slot.job.rows, slot.problem.row_places[i]) * BLOCK + member
                batch.shares[place] = slot.state.masses[i] / slot.rows[i]
            slot.may_underflow = not least > TRUSTED
        self.apply(batch, batch.shares, True, -1)
        for member in range(BLOCK):
            slot = &batch.slots[member]
            for j in range(slot.problem.k if slot.index >= 0 else 0):
                place = point_at(&slot.job.columns, slot.problem.column_places[j])
                slot.state.q[j] = slot.scalings[j] * batch.product[place * BLOCK + member]

    cdef bint advance(self, Slot* slot, const Tolerances* tolerances, double passes,
                      Report* report) noexcept nogil:
        """Takes the step after a sweep. Returns whether the slot's job goes on."""
        cdef SinkhornState* state = &slot.state
        slot.passes += 1
        report.passes, report.ending = slot.passes, STUCK
        if slot.may_underflow and state.is_sinkhorn_step:
            return False
        if not accepts(state, INFINITY if slot.may_underflow else slot.mean_log):
            recover(state)
        elif (state.residual <= AIM * tolerances.tol
              and not (slot.may_underflow or has_lost_column(state))
              and excess(state, tolerances, estimated_cost(state, self.scale), report) <= 1):
            check_residual(state, tolerances.tol, report)
            return False
        else:
            anderson_step(state)
        if slot.passes + 1 > passes:
            report.ending = OUT_OF_PASSES
            return False
        return state.slow_steps < slot.problem.policy.patience

    cdef void defer_cost(self, SimdBatch* batch, int member, const Tolerances* tolerances,
                         Report* report) noexcept nogil:
        """Keeps a solved slot's scalings until a full batch of costs can be computed at once."""
        cdef Py_ssize_t i, slot = batch.deferred
        for i in range(self.k):
            batch.deferred_scalings[i * BLOCK + slot] = batch.scalings[i * BLOCK + member]
        for i in range(self.n):
            batch.deferred_shares[i * BLOCK + slot] = batch.shares[i * BLOCK + member]
        batch.reports[slot], report.transport_cost = report, self.lowest
        batch.deferred += 1
        if batch.deferred == BLOCK:
            self.add_costs(batch, tolerances)

    cdef void add_costs(self, SimdBatch* batch, const Tolerances* tolerances) noexcept nogil:
        cdef Report* report
        cdef Py_ssize_t i, place
        cdef int axis, slot
        cdef double total
        for axis in range(self.axes if batch.deferred else 0):
            self.apply(batch, batch.deferred_scalings, False, axis)
            for slot in range(batch.deferred):
                total = 0.0
                for i in range(self.n):
                    place = i * BLOCK + slot
                    total += batch.product[place] * batch.deferred_shares[place]
                batch.reports[slot].transport_cost += total
        for slot in range(batch.deferred if tolerances.cost else 0):
            report = batch.reports[slot]
            if not report.cost_error <= tolerances.share * fabs(report.transport_cost):
                report.ending = UNVERIFIED
        batch.deferred = 0
