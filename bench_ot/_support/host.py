"""Settings of the user's process that we change while we work, and always restore."""

import contextlib
import functools
import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_LIBRARIES = re.compile(
    r"(ot|ott|jax|regot|geomloss|mdot_tnt|torch|scipy|numpy"
    r"|bench_ot\._solvers|bench_ot\._support\.forking)(\.|$)"
)
# The last two are XLA's.
THREAD_VARIABLES = [
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NPROC",
    "PJRT_NPROC",
]
# Dask's workers set the first. With any of them, glibc returns each large array to the system.
ALLOCATOR_VARIABLES = ["MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_", "MALLOC_TOP_PAD_"]


@functools.lru_cache(maxsize=1)
def _blas(loaded_modules: int) -> tuple[list[Any], Any]:
    """Returns the loaded BLAS libraries, and an empty threadpoolctl controller."""
    # The search is slow, and only an import can bring another library in.
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas")
    return found.lib_controllers, found.select(user_api="openmp")


def _is_process_wide(library: Any) -> bool:
    return getattr(library, "threading_layer", None) in ("pthreads", "windows", "disabled")


class _BlasThreads:
    """Shares the thread count of BLAS, which most libraries set for the entire process.

    The smallest count that any thread requests applies. The user's setting is restored when the
    last request ends.
    """

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._requests: dict[int, list[int]] = {}  # each thread's, innermost last
        self._originals: dict[str, tuple[Any, int]] = {}

    def _apply(self, callers: list[int]) -> None:
        active = [requests[-1] for requests in self._requests.values()]
        for library, original in self._originals.values():
            wanted = min(active if _is_process_wide(library) else callers[-1:], default=original)
            if wanted != library.num_threads:
                # threadpoolctl gives the pool to the thread that sets it, until a `limit` ends.
                with _blas(len(sys.modules))[1].limit():
                    library.set_num_threads(wanted)
        if not active:
            self._originals.clear()

    def inheritance(self) -> Callable[[], None]:
        """Returns a function that gives a new thread this thread's per-thread BLAS settings."""
        requests = self._requests.get(threading.get_ident(), [])
        libraries = [each for each in _blas(len(sys.modules))[0] if not _is_process_wide(each)]

        def inherit() -> None:
            for library in libraries if requests else []:
                library.set_num_threads(requests[-1])

        return inherit

    @contextmanager
    def __call__(self, threads: int) -> Iterator[None]:
        caller, libraries = threading.get_ident(), _blas(len(sys.modules))[0]
        requests = self._requests.get(caller, [])
        try:
            with self._lock:
                self._requests[caller] = [*requests, threads]
                for library in libraries:
                    self._originals.setdefault(library.filepath, (library, library.num_threads))
                self._apply(self._requests[caller])
            yield
        finally:
            with self._lock:
                self._requests[caller] = requests
                if not requests:
                    del self._requests[caller]
                self._apply(requests)


blas_threads = _BlasThreads()
os.register_at_fork(after_in_child=blas_threads.forget)  # another thread may have held the lock


@contextmanager
def libraries_silenced() -> Iterator[None]:
    """Hides libraries' warnings. Overlapping `catch_warnings` would leave a filter behind."""
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", None, Warning, _LIBRARIES, 0))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(entry)


def ignoring_float_errors(function: Function) -> Function:
    """Overrides the user's NumPy error settings: underflow is routine, and results are checked.

    The wrapper adds a frame, which a warning's `stacklevel` must count.
    """
    return np.errstate(all="ignore")(function)


def environment_at_start() -> set[str]:
    """Returns the variables that were set at start-up. Dask sets more later, for its workers."""
    try:
        entries = Path("/proc/self/environ").read_bytes().split(b"\0")
    except OSError:
        return set()  # then it is not glibc either
    return {os.fsdecode(entry.partition(b"=")[0]) for entry in entries}


def handicaps() -> list[str]:
    """Describes the settings that slow other libraries in this process and cannot be undone."""
    return [
        f"{name} is set, which can slow other libraries several times over and us not at all; "
        "unset it, or run a study, whose processes do without it"
        for name in ALLOCATOR_VARIABLES
        if name in environment_at_start()
    ]


def clean_environment(threads: int) -> dict[str, str]:
    """Returns the environment for a process that is to be timed."""
    kept = {name: value for name, value in os.environ.items() if name not in ALLOCATOR_VARIABLES}
    return kept | dict.fromkeys(THREAD_VARIABLES, str(threads))


def own_process() -> None:
    """In a process that runs no user's program, spares POT seconds of importing array libraries."""
    for name in ("JAX", "PYTORCH", "TENSORFLOW", "CUPY"):
        os.environ.setdefault(f"POT_BACKEND_DISABLE_{name}", "1")
