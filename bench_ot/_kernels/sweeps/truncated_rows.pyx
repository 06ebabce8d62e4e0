"""A truncated kernel: each row's entries of least reduced cost, kept as costs to serve any eta."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport log

from bench_ot._kernels.core.reader cimport Reader
from bench_ot._kernels.core.rows cimport Rows
from bench_ot._kernels.core.simd cimport FLUSH, LANES, active, team

from bench_ot._kernels.core.rows import pad

cdef extern from *:
    """
    #define claim(counter, amount) __atomic_fetch_add(counter, amount, __ATOMIC_RELAXED)
    """
    Py_ssize_t claim(Py_ssize_t* counter, Py_ssize_t amount) nogil

cdef enum:
    GROUP = 48


cdef class TruncatedRows:
    """An entry that a row leaves out has g_j - C_ij below its cut. Rows are stored in any order."""

    cdef Reader reader
    cdef Py_ssize_t[::1] starts, lengths
    cdef int[::1] columns
    cdef double[::1] costs, weights, row_cuts, sums
    cdef int[:, ::1] found
    cdef Py_ssize_t used, width
    cdef int threads

    def __init__(self, Rows rows, Py_ssize_t input, Py_ssize_t capacity, int threads):
        self.threads = team(threads, <double>rows.count * rows.effort)
        self.reader, self.width = Reader(rows, input, self.threads), rows.width
        self.starts, self.lengths = np.empty((2, rows.count), dtype=np.intp)
        self.row_cuts, self.sums = np.empty((2, rows.count))
        self.columns = np.empty(capacity + 1, dtype=np.intc)
        self.costs, self.weights = np.empty((2, capacity + 1))
        self.found = np.empty((self.threads, 2 * rows.padded + 32), dtype=np.intc)

    @property
    def cuts(self):
        return np.asarray(self.row_cuts)

    cdef void list_row(self, int thread, Py_ssize_t i, const double* g,
                       double depth) noexcept nogil:
        cdef const double* costs = self.reader.costs(thread, i)
        cdef Py_ssize_t entry, padded = self.reader.rows.padded
        cdef int* found = &self.found[thread, 0]
        cdef double[LANES] minima
        active().lane_minima(costs, g, padded, minima)
        cdef double bound = active().lowest(minima, LANES) + depth
        cdef Py_ssize_t count = active().columns_within(costs, g, bound, padded, found)
        cdef Py_ssize_t start = claim(&self.used, count)
        self.starts[i], self.lengths[i], self.row_cuts[i] = start, count, -bound
        if start + count < self.costs.shape[0]:
            for entry in range(count):
                self.columns[start + entry] = found[entry]
                self.costs[start + entry] = costs[found[entry]]

    def truncate(self, g, double depth, check_stop):
        """Keeps what is within `depth` of a row's best. False if there was no room for it."""
        cdef double[:, ::1] potential = pad(g[None])
        cdef Py_ssize_t start, stop, group, i, count = self.starts.shape[0]
        cdef Py_ssize_t groups = (count + GROUP - 1) // GROUP
        cdef Py_ssize_t chunk = self.threads * (1 + 4 * self.reader.rows_per_check // GROUP)
        self.used = 0
        for start in range(0, groups, chunk):
            check_stop()
            stop = min(start + chunk, groups)
            for group in prange(start, stop, nogil=True, num_threads=self.threads,
                                schedule="dynamic"):
                for i in range(group * GROUP, min((group + 1) * GROUP, count)):
                    self.list_row(threadid(), i, &potential[0, 0], depth)
            if self.used >= self.costs.shape[0]:
                return False
        return True

    cdef double weigh_row(self, Py_ssize_t i, const double* v, double inverse_eta) noexcept nogil:
        cdef Py_ssize_t entry, start = self.starts[i], count = self.lengths[i]
        cdef double* weights = &self.weights[start]
        cdef const int* columns = &self.columns[start]
        cdef double total = 0.0
        for entry in range(count):
            weights[entry] = v[columns[entry]] - self.costs[start + entry] * inverse_eta
        cdef double top = max(active().peak(weights, count), -1e300)
        active().exp_shifted(weights, top, -FLUSH, 1.0, weights, count)
        for entry in range(count):
            total += weights[entry]
        self.sums[i] = max(total, 1e-300)
        return top + log(total)

    def weigh(self, const double[::1] v, double eta):
        """Returns the rows' log-sum-exps over the kept entries. Later calls refer to this v."""
        result = np.empty(self.starts.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t i
        for i in prange(out.shape[0], nogil=True, num_threads=team(self.threads, self.used),
                        schedule="guided"):
            out[i] = self.weigh_row(i, &v[0], 1.0 / eta)
        return result

    def column_sums(self, const double[::1] masses):
        cdef int part, parts = team(self.threads, self.used)
        result = np.zeros((parts, self.width))
        cdef double[:, ::1] totals = result
        cdef Py_ssize_t i, entry, count = masses.shape[0]
        cdef double factor
        for part in prange(parts, nogil=True, num_threads=parts):
            for i in range(part * count // parts, (part + 1) * count // parts):
                factor = masses[i] / self.sums[i]
                for entry in range(self.starts[i], self.starts[i] + self.lengths[i]):
                    totals[part, self.columns[entry]] += factor * self.weights[entry]
        return result.sum(axis=0)

    def large_entries(self, double threshold, Py_ssize_t limit, const double[::1] masses):
        """The softmax above a threshold, of the rows with mass, as CSR; None past `limit`."""
        cdef Py_ssize_t i, entry, used = 0, room = min(limit, self.used) + 1
        results = (np.zeros(masses.shape[0] + 1, dtype=np.intp), np.empty(room, dtype=np.intc),
                   np.empty(room))
        cdef Py_ssize_t[::1] ends = results[0]
        cdef int[::1] where = results[1]
        cdef double[::1] shares = results[2]
        for i in range(masses.shape[0]):
            for entry in range(self.starts[i], self.starts[i] + self.lengths[i] * (masses[i] > 0)):
                if self.weights[entry] > threshold * self.sums[i]:
                    if used == limit:
                        return None
                    where[used] = self.columns[entry]
                    shares[used] = self.weights[entry] / self.sums[i]
                    used += 1
            ends[i + 1] = used
        return results[0], results[1][:used], results[2][:used]
