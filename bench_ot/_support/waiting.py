"""Waiting for another library's call in a way that Ctrl-C and the deadline can end."""

import contextvars
import ctypes
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from bench_ot._support import deadline, host

T = TypeVar("T")

LOOK_SECONDS = 0.5
IDLE_SECONDS = 0.03  # of the CPU's time between two looks


def until(is_ready: Callable[[float], object]) -> None:
    """Within the deadline. `is_ready` may wait for so many seconds."""
    while not is_ready(min(max(deadline.remaining(), 0.0), LOOK_SECONDS)):
        deadline.poll()


def cpu_seconds(processes: Iterable[Any]) -> float:
    """Of psutil's processes, with the children that they have waited for."""
    import psutil

    seconds = 0.0
    for process in processes:
        with suppress(psutil.Error):
            seconds += sum(process.cpu_times()[:4])
    return seconds


def _wait_while_it_computes(thread: threading.Thread) -> None:
    """One that only sleeps is left, and ends as it wakes."""
    import psutil

    own = psutil.Process()
    while thread.is_alive():
        family = [own, *own.children(recursive=True)]
        before = cpu_seconds(family)
        thread.join(LOOK_SECONDS)
        if cpu_seconds(family) - before < IDLE_SECONDS:
            return


def interruptible(call: Callable[[], T], cancel: Callable[[], object] | None = None) -> T:
    """For a call that stops when `cancel` is called, or else often comes back to Python.

    It runs in a thread. If it is given up, this returns once it has stopped.
    """
    outcome: Future[T] = Future()
    inherit_blas_threads = host.blas_threads.inheritance()

    def work() -> None:
        try:
            inherit_blas_threads()
            outcome.set_result(call())
        except BaseException as error:
            if not outcome.done():
                outcome.set_exception(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=[work], daemon=True)
    try:
        thread.start()
        until(lambda seconds: wait([outcome], seconds).done)
    except BaseException:
        if cancel:
            cancel()
        elif thread.is_alive():
            identity, stop = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(identity, stop)
        _wait_while_it_computes(thread)
        raise
    return outcome.result()
