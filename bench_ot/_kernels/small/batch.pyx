"""Whole solves of small transport problems without the GIL, with threads across the problems."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport INFINITY, NAN
from libc.stdlib cimport free, realloc
from libc.string cimport memset
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

from bench_ot._kernels.small.ascent cimport Ascent
from bench_ot._kernels.small.simd_batch cimport Convoy, Lane, SharedKernel
from bench_ot._kernels.small.packed cimport (
    Arena, Entries, Job, PackedProblem, Side, Softness, Verdict, pose, release,
)
from bench_ot._kernels.core.simd cimport BLOCK, team
from bench_ot._kernels.small.entropic cimport (
    REACHED, SolverState, ascend, finish, is_stuck, potential_error, set_out,
)
from bench_ot._kernels.small.exact cimport Vertex, optimise
from bench_ot._kernels.small.verdict cimport Demand


cdef extern from *:
    """
    #define bench_ot_take_next(counter) __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED)
    """
    Py_ssize_t take_next "bench_ot_take_next"(Py_ssize_t* counter) noexcept nogil

cpdef enum Keep:
    # What `details` holds of a job with n rows and k columns, as they were given.
    NOTHING = 0  # but of a job that was not met, whatever is kept: the column potentials so far
    # The column potentials (k), the same less eta ln b (k) and the rows' less eta ln a (n), which
    # are -inf where there is no mass. At eta = 0 the plan follows: n + k rows, columns and masses.
    POTENTIALS = 1
    PLANS = 2  # the n x k plan follows at a positive eta too

cdef double SLICE = 0.1  # seconds between two looks at Ctrl-C and the clock
cdef double MOST_PASSES = 5000
MEASURES = sizeof(Verdict) // sizeof(double)
NO_VERDICTS, NO_STARTS = np.empty((0, MEASURES)), np.zeros(1, np.intp)  # until a batch is run


cdef inline double now() noexcept nogil:
    cdef timespec moment
    clock_gettime(CLOCK_MONOTONIC, &moment)
    return moment.tv_sec + 1e-9 * moment.tv_nsec


cdef void write_potentials(const Job* job, const PackedProblem* posed, const Ascent* ascent,
                           const Vertex* vertex, double* out) noexcept nogil:
    cdef Py_ssize_t i, j, k = job.columns.count
    cdef double* f = out + 2 * k
    for i in range(2 * k + job.rows.count):
        out[i] = -INFINITY
    for j in range(posed.k):
        i = posed.column_places[j]
        if ascent == NULL:
            out[i] = out[k + i] = vertex.g[j]
        else:
            out[i] = posed.eta * ascent.v[j]
            out[k + i] = posed.eta * (ascent.v[j] + ascent.step[j] - ascent.log_b[j])
    for i in range(posed.n):
        f[posed.row_places[i]] = vertex.f[i] if ascent == NULL else -posed.eta * ascent.logs[i]


cdef void write_progress(const Job* job, const Ascent* ascent, double eta, double* out,
                         Verdict* verdict) noexcept nogil:
    """The last point that was accepted, which was at this eta."""
    cdef const PackedProblem* posed = ascent.posed
    cdef Py_ssize_t j
    if not ascent.base_residual < INFINITY:
        return
    for j in range(job.columns.count):
        out[j] = -INFINITY
    for j in range(posed.k):
        out[posed.column_places[j]] = eta * (ascent.base[j] + ascent.base_shift)
    verdict.residual = ascent.base_residual if eta == posed.eta else INFINITY


cdef void write_vertex(const Job* job, const PackedProblem* posed, const Vertex* vertex,
                       double* out) noexcept nogil:
    cdef Py_ssize_t e, room = job.rows.count + job.columns.count
    memset(out, 0, 3 * room * sizeof(double))
    for e in range(vertex.count):
        out[e] = posed.row_places[vertex.rows[e]]
        out[room + e] = posed.column_places[vertex.columns[e]]
        out[2 * room + e] = vertex.masses[e]


cdef void write_plan(const Job* job, const PackedProblem* posed, const SolverState* climb,
                     double* out) noexcept nogil:
    cdef Py_ssize_t i, j, k = job.columns.count
    cdef double share
    memset(out, 0, job.rows.count * k * sizeof(double))
    for i in range(posed.n):
        share = climb.ascent.masses[i] / climb.rows[i]
        for j in range(posed.k):
            out[posed.row_places[i] * k + posed.column_places[j]] = (
                share * climb.kernel[i * posed.padded + j])


cdef class Batch:
    """`run` leaves a row of `verdicts` for each job: see `Verdict`. One that is not met has only
    its passes and seconds, and a residual that is NaN unless it has left potentials.
    """

    cdef Job* jobs
    cdef Py_ssize_t count, room, following
    cdef list owners
    cdef Keep keep
    cdef Demand demand
    cdef double passes, entries, pause_at
    cdef Verdict* found
    cdef double* kept
    cdef Py_ssize_t* places
    cdef SharedKernel shared
    cdef readonly object verdicts, details, starts  # a job's details lie between two starts

    def __cinit__(self):
        self.owners, self.verdicts, self.starts = [], NO_VERDICTS, NO_STARTS

    def __dealloc__(self):
        free(self.jobs)

    cdef Job* append(self) except NULL:
        cdef Job* larger
        if self.count == self.room:
            larger = <Job*>realloc(self.jobs, (2 * self.room + 1) * sizeof(Job))
            if larger == NULL:
                raise MemoryError
            self.jobs, self.room = larger, 2 * self.room + 1
        self.count += 1
        return &self.jobs[self.count - 1]

    def add(self, Entries entries, const double[::1] a, const double[::1] b, double eta,
            (double, double) softness):
        if (a.shape[0], b.shape[0]) != (entries.n, entries.k):
            raise ValueError("the masses do not match the cost")
        self.owners.append((entries, a.base, b.base))
        self.append()[0] = Job(&entries.source, Side(entries.n, &a[0], NULL),
                               Side(entries.k, &b[0], NULL), eta,
                               Softness(softness[0], softness[1]), NULL, 0.0)

    def add_pairs(self, Entries entries, sources, targets, const Py_ssize_t[::1] left,
                  const Py_ssize_t[::1] right, double eta, (double, double) softness,
                  const double[::1] starts, const double[::1] baselines):
        """The measures are compressed rows. `starts` are those of all the jobs, end to end."""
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
            self.append()[0] = Job(
                &entries.source, Side(row_bounds[left[index] + 1] - i, &a[i], &rows[i]),
                Side(k, &b[j], &columns[j]), eta, Softness(softness[0], softness[1]), NULL,
                0.0 if baselines is None else baselines[index])
            if starts is not None:
                self.jobs[self.count - 1].start = &starts[used]
            used += k

    cdef allot(self):
        self.verdicts = np.zeros((self.count, MEASURES))
        self.starts = np.empty(self.count + 1, np.intp)
        cdef double[:, ::1] verdicts = self.verdicts
        cdef Py_ssize_t[::1] starts = self.starts
        cdef Py_ssize_t index, n, k, size
        self.found, self.places, starts[0] = <Verdict*>&verdicts[0, 0], &starts[0], 0
        for index in range(self.count):
            n, k = self.jobs[index].rows.count, self.jobs[index].columns.count
            size = 3 * (n + k) if not self.jobs[index].eta else n * k if self.keep == PLANS else 0
            starts[index + 1] = starts[index] + (n + 2 * k + size if self.keep else k)
            self.entries += n * k
            self.found[index].residual = NAN
        self.details = np.empty(starts[self.count] + 1)
        cdef double[::1] details = self.details
        self.kept = &details[0]

    cdef void solve(self, Py_ssize_t index, Arena* arena) noexcept nogil:
        cdef const Job* job = &self.jobs[index]
        cdef Verdict verdict = Verdict(0.0, 0.0, 0.0, NAN, NAN, NAN, 0.0, 0.0, 0.0, 0.0, 0.0)
        cdef double started = now(), passes = self.passes - self.found[index].passes
        cdef double* out = self.kept + self.places[index]
        cdef double* plan = out + job.rows.count + 2 * job.columns.count
        cdef PackedProblem posed
        cdef SolverState climb
        cdef Vertex vertex
        if passes < self.found[index].passes or not pose(job, arena, &posed):
            return
        if job.eta:
            set_out(&climb, &posed, job.start, arena)
            finish(&climb, &self.demand, passes, &verdict)
            verdict.passes = climb.passes
            if not verdict.is_met:
                verdict.residual = NAN
                write_progress(job, &climb.ascent, climb.base_eta, out, &verdict)
            if verdict.is_met and self.keep:
                write_potentials(job, &posed, &climb.ascent, NULL, out)
            if verdict.is_met and self.keep == PLANS:
                write_plan(job, &posed, &climb, plan)
        else:
            optimise(&posed, passes, arena, &vertex, &verdict)
            verdict.residual = verdict.residual if verdict.is_met else NAN
            if verdict.is_met and self.keep:
                write_potentials(job, &posed, NULL, &vertex, out)
                write_vertex(job, &posed, &vertex, plan)
        verdict.seconds = now() - started
        verdict.passes += self.found[index].passes
        self.found[index] = verdict

    cdef Py_ssize_t next_job(self) noexcept nogil:
        """One that is still unsolved; -1 at the end of the batch, or of the slice."""
        cdef Py_ssize_t index
        while now() < self.pause_at:
            index = take_next(&self.following)
            if index >= self.count:
                break
            if not self.found[index].is_met:
                return index
        return -1

    cdef void work_alone(self) noexcept nogil:
        cdef Arena arena = Arena(NULL, NULL, 0)
        cdef Py_ssize_t index = self.next_job()
        while index >= 0:
            self.solve(index, &arena)
            index = self.next_job()
        release(&arena)

    cdef bint fill(self, Convoy* convoy) noexcept nogil:
        """Whether any lane has a job."""
        cdef Lane* lane
        cdef bint is_busy = False
        cdef int own
        for own in range(BLOCK):
            lane = &convoy.lanes[own]
            while lane.index < 0:
                lane.index = self.next_job()
                if lane.index < 0:
                    break
                if not self.shared.board(lane, &self.jobs[lane.index]):
                    lane.index = -1
            is_busy |= lane.index >= 0
        return is_busy

    cdef void work_in_lanes(self) noexcept nogil:
        cdef Convoy convoy
        cdef Lane* lane
        cdef Verdict* verdict
        cdef int own
        if not self.shared.open(&convoy):
            self.following = self.count
            return
        while self.fill(&convoy):
            self.shared.sweep(&convoy)
            for own in range(BLOCK):
                lane = &convoy.lanes[own]
                if lane.index < 0:
                    continue
                verdict = &self.found[lane.index]
                if self.shared.advance(lane, &self.demand, self.passes, verdict):
                    continue
                if not (verdict.is_met and self.keep):  # its price may yet count against it
                    write_progress(lane.job, &lane.ascent, lane.posed.eta,
                                   self.kept + self.places[lane.index], verdict)
                if verdict.is_met:
                    self.shared.park(&convoy, own, &self.demand, verdict)
                if verdict.is_met and self.keep:
                    write_potentials(lane.job, &lane.posed, &lane.ascent, NULL,
                                     self.kept + self.places[lane.index])
                lane.index = -1
        self.shared.price(&convoy, &self.demand)
        self.shared.close(&convoy)

    cdef go_through(self, int threads, poll):
        cdef int _thread
        cdef bint shares = self.shared is not None
        self.following = 0
        while self.following < self.count:
            PyErr_CheckSignals()
            poll()
            self.pause_at = now() + SLICE
            for _thread in prange(threads, nogil=True, num_threads=threads, schedule="static"):
                if shares:
                    self.work_in_lanes()
                else:
                    self.work_alone()

    def run(self, double tol, accuracy, double passes, Keep keep, int threads, poll,
            SharedKernel shared=None):
        """`shared` is the kernel of all the jobs, if they should try it first."""
        self.demand = Demand(tol, 0.0, INFINITY, INFINITY, False, False, False, False)
        if accuracy is not None:
            self.demand = Demand(tol, accuracy.share, accuracy.misfit, accuracy.step, accuracy.cost,
                                 accuracy.objective, accuracy.potentials, accuracy.is_linked)
        self.passes, self.keep = min(passes, MOST_PASSES), keep
        self.allot()
        if not self.count:
            return self
        threads = team(min(threads, self.count), 30 * self.entries)
        if shared is not None and keep != PLANS and passes >= 1:
            self.shared = shared
            self.go_through(threads, poll)
        self.shared = None
        self.go_through(threads, poll)
        return self


cdef class Steps:
    """One problem at a positive eta, for a solver that shows its progress."""

    cdef Arena arena
    cdef PackedProblem posed
    cdef SolverState climb
    cdef readonly bint is_stuck

    def __init__(self, Entries entries, const double[::1] a, const double[::1] b, double eta,
                 (double, double) softness, const double[::1] start):
        """No mass may be 0. `start` is None, or the column potentials less eta ln b."""
        cdef Job job = Job(&entries.source, Side(a.shape[0], &a[0], NULL),
                           Side(b.shape[0], &b[0], NULL), eta,
                           Softness(softness[0], softness[1]), NULL, 0.0)
        if start is not None:
            job.start = &start[0]
        self.is_stuck = not pose(&job, &self.arena, &self.posed) or self.posed.k < b.shape[0]
        if not self.is_stuck:
            set_out(&self.climb, &self.posed, job.start, &self.arena)

    def __dealloc__(self):
        release(&self.arena)

    def advance(self, double passes):
        """To the next point at the problem's eta, within so many more passes.

        Returns its residual, or inf if there is none, and the passes that were made.
        """
        cdef double before = self.climb.passes, residual = INFINITY
        cdef int end
        if self.is_stuck:
            return INFINITY, 0.0
        with nogil:
            end = ascend(&self.climb, INFINITY, min(before + passes, MOST_PASSES))
        self.is_stuck = is_stuck(&self.climb) or self.climb.passes + 1 > MOST_PASSES
        if end == REACHED:
            residual = self.climb.ascent.residual
        return residual, self.climb.passes - before

    def potential_error(self):
        """A bound for the point that `advance` has just reached; inf if there is none."""
        return potential_error(&self.climb)

    @property
    def potentials(self):
        """Of the last point that was accepted, once a pass has been made."""
        v = np.asarray(<double[:self.posed.k]>self.climb.ascent.base)
        return self.climb.base_eta * (v + self.climb.ascent.base_shift)
