"""Chooses the SIMD instruction set (the vector path), and the threads for a piece of work."""

import os

import numpy as np

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer

from bench_ot._kernels import MAY_HAVE_INHERITED_OPENMP


cdef extern from "ops.h" nogil:
    const VectorOps* bench_ot_path(int rank)

cdef extern from *:
    """
    #ifdef _OPENMP
    #define BENCH_OT_OPENMP 1
    #else
    #define BENCH_OT_OPENMP 0
    #endif
    """
    const bint BENCH_OT_OPENMP

HAS_OPENMP = BENCH_OT_OPENMP
METRICS = {
    "sqeuclidean": SQEUCLIDEAN,
    "euclidean": EUCLIDEAN,
    "cityblock": CITYBLOCK,
    "chebyshev": CHEBYSHEV,
    "haversine": ARC,
}

cdef const VectorOps* chosen = bench_ot_path(0)
cdef bint forked = MAY_HAVE_INHERITED_OPENMP


cdef const VectorOps* active() noexcept nogil:
    return chosen


cdef int team(int threads, double entries) noexcept nogil:
    # Below about 30 microseconds of work each, waking threads costs more than it saves.
    return 1 if forked else <int>max(1.0, min(<double>threads, entries / 100000.0))


def threads_for(int threads, double entries):
    return team(threads, entries)


def _note_fork():
    # GNU OpenMP deadlocks in a forked child whose parent has used threads, in any library.
    global forked
    forked = True


os.register_at_fork(after_in_child=_note_fork)


def available_paths():
    cdef int rank = 0
    names = []
    while bench_ot_path(rank) != NULL:
        names.append(bench_ot_path(rank).name.decode())
        rank += 1
    return names


def current_path():
    return chosen.name.decode()


def use_path(name):
    global chosen
    names = available_paths()
    if name not in names:
        raise ValueError(f"this CPU has no vector path {name!r}; it has {', '.join(names)}")
    chosen = bench_ot_path(names.index(name))


def padded(Py_ssize_t length):
    return (length + BLOCK - 1) // BLOCK * BLOCK


def aligned(Py_ssize_t rows, Py_ssize_t length, fill=None):
    """A rows x padded(length) array whose blocks each lie in one cache line."""
    cdef Py_ssize_t width = padded(length)
    cdef Py_buffer view
    storage = np.empty(rows * width + BLOCK)
    PyObject_GetBuffer(storage, &view, PyBUF_SIMPLE)  # a memoryview would take as long as the rest
    cdef size_t skip = -<size_t>view.buf % (BLOCK * sizeof(double))
    PyBuffer_Release(&view)
    array = np.ndarray((rows, width), float, storage, skip)
    if fill is not None:
        array.fill(fill)
    return array


if os.environ.get("BENCH_OT_VECTOR_PATH"):
    use_path(os.environ["BENCH_OT_VECTOR_PATH"])
