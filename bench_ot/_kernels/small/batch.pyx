"""Complete solves of small transport problems without the GIL, with threads across the problems.

Only `_solvers/core/small.py` imports this, and it gives the arrays here their names.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport INFINITY, NAN
from libc.stdlib cimport free, realloc
from libc.string cimport memset
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

from bench_ot._kernels.core.simd cimport BLOCK, team
from bench_ot._kernels.small.checks cimport Tolerances
from bench_ot._kernels.small.entropic cimport (
    SolverState, init_solver, is_stuck, iterate, potential_error, solve_entropic, widen_at_floor,
)
from bench_ot._kernels.small.exact cimport Vertex, solve_exact
from bench_ot._kernels.small.on_a_line cimport solve_on_a_line
from bench_ot._kernels.small.packed cimport (
    DECLINED, SOLVED, UNTRIED, Arena, Curve, Ending, Entries, Job, PackedProblem, Report, Side,
    Softness, Sorted, Thresholds, pack_clouds, pack_problem, release,
)
from bench_ot._kernels.small.simd_batch cimport SharedKernel, SimdBatch, Slot
from bench_ot._kernels.small.sinkhorn cimport HISTORY, SinkhornState

from bench_ot._kernels.small import packed


cdef extern from *:
    """
    #define bench_ot_take_next(counter) __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED)
    """
    Py_ssize_t take_next "bench_ot_take_next"(Py_ssize_t* counter) noexcept nogil

cpdef enum Keep:
    # What is kept of a solved job. An unsolved one keeps the column potentials that it reached.
    NOTHING = 0
    POTENTIALS = 1  # and at eta = 0 the plan too
    PLANS = 2
    # Of medium problems: the gradient in the rows' points, or in the points of both sides.
    ROW_GRADIENTS = 3
    GRADIENTS = 4

cdef tuple ENDINGS = tuple(packed.Ending)
cdef double SLICE = 0.1  # seconds between two looks at Ctrl-C and the clock
cdef double MOST_PASSES = 5000  # for one job, which cannot be interrupted
# A medium problem is left to the general solver if it has fewer passes, or a tighter target.
cdef double MEDIUM_PASSES = 200, MEDIUM_TOL = 1e-10
cdef Curve NO_CURVE = Curve(Sorted(NULL, NULL), Sorted(NULL, NULL), 0.0, 0.0, 0.0)


cdef class Policy:
    """The members of `Thresholds`, converted once so that no solve pays for it."""

    cdef readonly Thresholds thresholds

    def __init__(self, **thresholds):
        self.thresholds = thresholds
        if not 1 <= self.thresholds.anderson_depth <= HISTORY:
            raise ValueError(f"anderson_depth must be between 1 and {HISTORY}")


cdef inline double now() noexcept nogil:
    cdef timespec moment
    clock_gettime(CLOCK_MONOTONIC, &moment)
    return moment.tv_sec + 1e-9 * moment.tv_nsec


cdef void write_potentials(const Job* job, const PackedProblem* problem, const SinkhornState* state,
                           const Vertex* vertex, double* out) noexcept nogil:
    cdef Py_ssize_t i, j, k = job.columns.count
    cdef double* f = out + 2 * k
    for i in range(2 * k + job.rows.count):
        out[i] = -INFINITY
    for j in range(problem.k):
        i = problem.column_places[j]
        if state == NULL:
            out[i] = out[k + i] = vertex.g[j]
        else:
            out[i] = problem.eta * state.v[j]
            out[k + i] = problem.eta * (state.v[j] + state.step[j] - state.log_b[j])
    for i in range(problem.n):
        f[problem.row_places[i]] = vertex.f[i] if state == NULL else -problem.eta * state.logs[i]


cdef void write_progress(const Job* job, const SinkhornState* state, double eta, double* out,
                         Report* report) noexcept nogil:
    """The last accepted iterate, which was at this eta. It has no residual at another."""
    cdef const PackedProblem* problem = state.problem
    cdef Py_ssize_t j
    if not state.accepted_residual < INFINITY:
        return
    for j in range(job.columns.count):
        out[j] = -INFINITY
    for j in range(problem.k):
        out[problem.column_places[j]] = eta * (state.accepted[j] + state.accepted_shift)
    report.residual = state.accepted_residual if eta == problem.eta else INFINITY


cdef void write_vertex(const Job* job, const PackedProblem* problem, const Vertex* vertex,
                       double* out) noexcept nogil:
    cdef Py_ssize_t e, room = job.rows.count + job.columns.count
    memset(out, 0, 3 * room * sizeof(double))
    for e in range(vertex.count):
        out[e] = problem.row_places[vertex.rows[e]]
        out[room + e] = problem.column_places[vertex.columns[e]]
        out[2 * room + e] = vertex.masses[e]


cdef void write_plan(const Job* job, const PackedProblem* problem, const SolverState* solver,
                     double* out) noexcept nogil:
    cdef Py_ssize_t i, j, k = job.columns.count
    cdef double share
    memset(out, 0, job.rows.count * k * sizeof(double))
    for i in range(problem.n):
        share = solver.state.masses[i] / solver.rows[i]
        for j in range(problem.k):
            out[problem.row_places[i] * k + problem.column_places[j]] = (
                share * solver.kernel[i * problem.padded + j])


cdef Sorted sorted_of(points) except *:
    cdef const double[::1] places = points.places
    cdef const Py_ssize_t[::1] order = points.order
    if order is None:
        return Sorted(&places[0], NULL)
    return Sorted(&places[0], &order[0])


cdef class Batch:
    """Jobs are added, then `allot` makes the arrays for their answers, and `run` fills them."""

    cdef Job* jobs
    cdef Py_ssize_t count, room, following
    cdef list owners  # of the memory that the jobs point to
    cdef const Thresholds* policy
    cdef Keep keep
    cdef Tolerances tolerances
    cdef double passes, entries, pause_at
    cdef double bytes  # that each thread may take for a medium problem or a line
    cdef Report* reports
    cdef double* kept
    cdef Py_ssize_t* offsets
    cdef SharedKernel shared

    def __cinit__(self, Policy policy=None):
        """Only jobs at a positive eta need a policy."""
        self.owners, self.policy = [policy], NULL if policy is None else &policy.thresholds

    def __len__(self):
        return self.count

    def __dealloc__(self):
        free(self.jobs)

    cdef int append(self, Job job) except -1:
        cdef Job* larger
        if job.eta and job.policy == NULL:
            raise ValueError("a job at a positive eta needs a policy")
        if self.count == self.room:
            larger = <Job*>realloc(self.jobs, (2 * self.room + 1) * sizeof(Job))
            if larger == NULL:
                raise MemoryError
            self.jobs, self.room = larger, 2 * self.room + 1
        self.jobs[self.count] = job
        self.count += 1
        return 0

    def add(self, Entries entries, const double[::1] a, const double[::1] b, double eta,
            (double, double) softness, const double[::1] start=None):
        """A warm start is the column potentials less eta ln b."""
        if (a.shape[0], b.shape[0]) != (entries.n, entries.k):
            raise ValueError("the masses do not match the cost")
        self.owners.append((entries, a.base, b.base, start))
        self.append(Job(&entries.source, Side(entries.n, &a[0], NULL), Side(entries.k, &b[0], NULL),
                        eta, Softness(softness[0], softness[1]), NULL, 0.0, self.policy, NO_CURVE))
        if start is not None:
            self.jobs[self.count - 1].start = &start[0]

    def add_pairs(self, Entries entries, sources, targets, const Py_ssize_t[::1] left,
                  const Py_ssize_t[::1] right, double eta, (double, double) softness,
                  const double[::1] starts, const double[::1] baselines):
        """The measures are compressed rows. `starts` has the warm starts, end to end."""
        cdef const Py_ssize_t[::1] row_bounds = sources[0], rows = sources[1]
        cdef const Py_ssize_t[::1] column_bounds = targets[0], columns = targets[1]
        cdef const double[::1] a = sources[2], b = targets[2]
        cdef Py_ssize_t index, i, j, k, used = 0
        if baselines is not None and baselines.shape[0] != left.shape[0]:
            raise ValueError("the baselines do not match the pairs")
        self.owners.append((entries, sources, targets, None if starts is None else starts.base))
        for index in range(left.shape[0]):
            i, j = row_bounds[left[index]], column_bounds[right[index]]
            k = column_bounds[right[index] + 1] - j
            if starts is not None and used + k > starts.shape[0]:
                raise ValueError("the starts do not match the measures")
            self.append(Job(
                &entries.source, Side(row_bounds[left[index] + 1] - i, &a[i], &rows[i]),
                Side(k, &b[j], &columns[j]), eta, Softness(softness[0], softness[1]), NULL,
                0.0 if baselines is None else baselines[index], self.policy, NO_CURVE))
            if starts is not None:
                self.jobs[self.count - 1].start = &starts[used]
            used += k

    cdef int append_on_a_line(self, Side rows, Side columns, Curve curve) except -1:
        return self.append(Job(NULL, rows, columns, 0.0, Softness(0.0, 0.0), NULL, 0.0, NULL,
                               curve))

    def add_on_a_line(self, curve, const double[::1] a, const double[::1] b):
        """An exact job on a `Line` or a `Circle`."""
        if (a.shape[0], b.shape[0]) != (len(curve.x.places), len(curve.y.places)):
            raise ValueError("the masses do not match the cost")
        self.owners.append((curve, a.base, b.base))
        self.append_on_a_line(
            Side(a.shape[0], &a[0], NULL), Side(b.shape[0], &b[0], NULL),
            Curve(sorted_of(curve.x), sorted_of(curve.y), curve.unit, curve.power, curve.period))

    def add_pairs_on_a_line(self, curve, sources, targets, const Py_ssize_t[::1] left,
                            const Py_ssize_t[::1] right):
        """The measures are compressed rows: bounds, masses, and the results of `sort_runs`."""
        cdef const Py_ssize_t[::1] row_bounds = sources[0], rows = sources[3]
        cdef const Py_ssize_t[::1] column_bounds = targets[0], columns = targets[3]
        cdef const double[::1] a = sources[1], x = sources[2], b = targets[1], y = targets[2]
        cdef double unit = curve.unit, power = curve.power, period = curve.period
        cdef Py_ssize_t index, i, j
        self.owners.append((sources, targets))
        for index in range(left.shape[0]):
            i, j = row_bounds[left[index]], column_bounds[right[index]]
            self.append_on_a_line(
                Side(row_bounds[left[index] + 1] - i, &a[i], NULL),
                Side(column_bounds[right[index] + 1] - j, &b[j], NULL),
                Curve(Sorted(&x[i], &rows[i]), Sorted(&y[j], &columns[j]), unit, power, period))

    def allot(self, Keep keep):
        """Returns a `Report` for each job, what is kept of them all, and where each one's begins.

        A job with n rows and k columns keeps the column potentials (k), the same less eta ln b (k)
        and the rows' less eta ln a (n). Its plan follows: n x k, or at eta = 0 its entries' rows,
        columns and masses (n + k each). Or its gradients in the rows' and the columns' points do.
        """
        reports = np.zeros((self.count, sizeof(Report) // sizeof(double)))
        offsets = np.empty(self.count + 1, np.intp)
        cdef double[:, ::1] report_view = reports
        cdef Py_ssize_t[::1] offset_view = offsets
        cdef Py_ssize_t index, n, k, size
        self.keep, self.reports, self.offsets = keep, <Report*>&report_view[0, 0], &offset_view[0]
        self.offsets[0] = 0
        for index in range(self.count):
            n, k = self.jobs[index].rows.count, self.jobs[index].columns.count
            size = 3 * (n + k) if not self.jobs[index].eta else n * k if keep == PLANS else 0
            if keep >= ROW_GRADIENTS:
                size = (n + k) * self.jobs[index].source.stride
            self.offsets[index + 1] = self.offsets[index] + (n + 2 * k + size if keep else k)
            self.entries += n * k if self.jobs[index].source != NULL else 4 * (n + k)
            self.reports[index].residual = NAN
        kept = np.empty(self.offsets[self.count])
        cdef double[::1] kept_view = kept
        self.kept, arrays = &kept_view[0], (reports, kept, offsets)
        self.owners.append(arrays)
        return arrays

    def endings(self):
        return [ENDINGS[self.reports[index].ending] for index in range(self.count)]

    cdef bint pack(self, const Job* job, Arena* arena, PackedProblem* problem) noexcept nogil:
        cdef bint may_be_dense = self.keep < ROW_GRADIENTS
        if (self.keep != PLANS and not self.tolerances.potentials and self.passes >= MEDIUM_PASSES
                and self.tolerances.tol >= MEDIUM_TOL
                and pack_clouds(job, self.bytes, may_be_dense, arena, problem)):
            return True
        cdef double room = self.bytes if self.passes >= MEDIUM_PASSES else 0.0
        return may_be_dense and pack_problem(job, room, arena, problem)

    cdef void solve(self, Py_ssize_t index, Arena* arena) noexcept nogil:
        cdef const Job* job = &self.jobs[index]
        cdef Report report = Report(UNTRIED, 0.0, 0.0, NAN, 0.0, NAN, NAN, 0.0, 0.0, 0.0, 0.0, 0.0)
        cdef double started = now(), spent = self.reports[index].passes  # on a shared kernel
        cdef double* out = self.kept + self.offsets[index]
        cdef double* plan = out + job.rows.count + 2 * job.columns.count
        cdef PackedProblem problem
        cdef SolverState solver
        cdef Vertex vertex
        if job.source == NULL:
            out = out if self.keep else NULL
            solve_on_a_line(job, self.passes, self.bytes, arena, out, &report)
            report.seconds = now() - started
            self.reports[index] = report
            return
        # To start again is not worth it with fewer passes than have been spent.
        if self.passes < 2 * spent or not self.pack(job, arena, &problem):
            if not spent:
                self.reports[index].ending = DECLINED
            return
        if job.eta:
            init_solver(&solver, &problem, job.start, arena)
            if self.keep == GRADIENTS:
                solver.gradients.in_y = plan + job.rows.count * problem.dimension
            if self.keep >= ROW_GRADIENTS:
                solver.gradients.in_x = plan
                memset(plan, 0,
                       (job.rows.count + job.columns.count) * problem.dimension * sizeof(double))
            solve_entropic(&solver, &self.tolerances, self.passes - spent, &report)
            report.passes = solver.passes
            if report.ending != SOLVED:
                report.residual = NAN
                write_progress(job, &solver.state, solver.accepted_eta, out, &report)
            elif self.keep:
                write_potentials(job, &problem, &solver.state, NULL, out)
                if self.keep == PLANS:
                    write_plan(job, &problem, &solver, plan)
        else:
            solve_exact(&problem, self.passes, arena, &vertex, &report)
            if report.ending != SOLVED:
                report.residual = NAN
            elif self.keep:
                write_potentials(job, &problem, NULL, &vertex, out)
                write_vertex(job, &problem, &vertex, plan)
        report.passes, report.seconds = report.passes + spent, now() - started
        self.reports[index] = report

    cdef Py_ssize_t next_job(self) noexcept nogil:
        """The next unsolved job; -1 at the end of the batch or of the time slice."""
        cdef Py_ssize_t index
        while now() < self.pause_at:
            index = take_next(&self.following)
            if index >= self.count:
                break
            if self.reports[index].ending != SOLVED:
                return index
        return -1

    cdef void work_alone(self) noexcept nogil:
        cdef Arena arena = Arena(NULL, NULL, 0)
        cdef Py_ssize_t index = self.next_job()
        while index >= 0:
            self.solve(index, &arena)
            index = self.next_job()
        release(&arena)

    cdef bint fill(self, SimdBatch* batch) noexcept nogil:
        """Gives jobs to the idle slots, and says whether any slot has one."""
        cdef Slot* slot
        cdef bint is_busy = False
        cdef int member
        for member in range(BLOCK):
            slot = &batch.slots[member]
            while slot.index < 0:
                slot.index = self.next_job()
                if slot.index < 0:
                    break
                if not self.shared.load(slot, &self.jobs[slot.index]):
                    slot.index = -1
            is_busy |= slot.index >= 0
        return is_busy

    cdef void work_in_simd_batch(self) noexcept nogil:
        cdef SimdBatch batch
        cdef Slot* slot
        cdef Report* report
        cdef int member
        if not self.shared.open(&batch):
            self.following = self.count
            return
        while self.fill(&batch):
            self.shared.sweep(&batch)
            for member in range(BLOCK):
                slot = &batch.slots[member]
                if slot.index < 0:
                    continue
                report = &self.reports[slot.index]
                if self.shared.advance(slot, &self.tolerances, self.passes, report):
                    continue
                # A solved job may still fail, once its transport cost is known.
                if not (report.ending == SOLVED and self.keep):
                    write_progress(slot.job, &slot.state, slot.problem.eta,
                                   self.kept + self.offsets[slot.index], report)
                if report.ending == SOLVED:
                    self.shared.defer_cost(&batch, member, &self.tolerances, report)
                if report.ending == SOLVED and self.keep:
                    write_potentials(slot.job, &slot.problem, &slot.state, NULL,
                                     self.kept + self.offsets[slot.index])
                slot.index = -1
        self.shared.add_costs(&batch, &self.tolerances)
        self.shared.close(&batch)

    cdef work_through(self, int threads, poll):
        cdef int _thread
        cdef bint shares = self.shared is not None
        self.following = 0
        while self.following < self.count:
            PyErr_CheckSignals()
            poll()
            self.pause_at = now() + SLICE
            for _thread in prange(threads, nogil=True, num_threads=threads, schedule="static"):
                if shares:
                    self.work_in_simd_batch()
                else:
                    self.work_alone()

    def run(self, double tol, accuracy, double passes, int threads, poll, SharedKernel shared,
            double memory):
        """`shared` is the Gibbs kernel of all the jobs, if they should try it first."""
        self.tolerances = Tolerances(tol, 0.0, INFINITY, INFINITY, False, False, False, False)
        if accuracy is not None:
            self.tolerances = Tolerances(
                tol, accuracy.share, accuracy.marginal_error, accuracy.step, accuracy.cost,
                accuracy.objective, accuracy.potentials, accuracy.is_connected)
        self.passes = min(passes, MOST_PASSES)
        threads = team(min(threads, self.count), 30 * self.entries)
        self.bytes = memory / threads
        if shared is not None and self.keep < PLANS and passes >= 1:
            self.shared = shared
            self.work_through(threads, poll)
        self.shared = None
        self.work_through(threads, poll)


cdef class Stepper:
    """One problem at a positive eta, an iterate at a time, for a solver that yields them."""

    cdef Batch batch  # which holds the policy
    cdef Arena arena
    cdef PackedProblem problem
    cdef SolverState solver
    cdef readonly bint is_stuck

    def __init__(self, Batch batch not None, double passes=0.0, double memory=0.0):
        """The batch has one job, in which no mass is 0. A medium one needs passes and memory."""
        cdef const Job* job = batch.jobs
        self.batch, is_packed = batch, batch.count and (
            passes >= MEDIUM_PASSES and pack_clouds(job, memory, True, &self.arena, &self.problem)
            or pack_problem(job, 0.0, &self.arena, &self.problem))
        self.is_stuck = not is_packed or self.problem.k < job.columns.count
        if not self.is_stuck:
            init_solver(&self.solver, &self.problem, job.start, &self.arena)

    def __dealloc__(self):
        release(&self.arena)

    def advance(self, double passes):
        """Goes to the next iterate at the problem's eta, within so many more passes.

        Returns its residual, or inf if there is none, and the passes that were made.
        """
        cdef double before = self.solver.passes, residual = INFINITY
        cdef Ending end
        if self.is_stuck:
            return INFINITY, 0.0
        with nogil:
            end = iterate(&self.solver, INFINITY, min(before + passes, MOST_PASSES))
            if end == SOLVED and self.solver.passes + 1 <= before + passes:
                widen_at_floor(&self.solver)
        self.is_stuck = is_stuck(&self.solver) or self.solver.passes + 1 > MOST_PASSES
        if end == SOLVED:
            residual = self.solver.state.residual
        return residual, self.solver.passes - before

    def potential_error(self):
        """A bound for the iterate that `advance` has just reached; inf if there is none."""
        return potential_error(&self.solver)

    @property
    def potentials(self):
        """Those of the last accepted iterate, once a pass has been made."""
        result = np.zeros(self.problem.k)
        cdef double[::1] out = result
        cdef Report unused
        write_progress(self.batch.jobs, &self.solver.state, self.solver.accepted_eta, &out[0],
                       &unused)
        return result
