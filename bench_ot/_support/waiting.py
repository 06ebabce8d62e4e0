"""Runs another library's call so that Ctrl-C and the deadline can end it.

POT, GeomLoss and MDOT-TNT loop in Python and cannot be cancelled, so their thread is stopped with
`PyThreadState_SetAsyncExc`, which Python offers only through ctypes. An abandoned thread would keep
computing and spoil later timings. A signal reaches only the main thread, a trace function would
slow the call that is being timed, and a fork would lose the library's warm caches.
"""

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
IDLE_SECONDS = 0.03  # with less CPU time between two checks, the thread is asleep


def until(is_ready: Callable[[float], object]) -> None:
    """Waits, within the deadline, until `is_ready(timeout)` is true."""
    while not is_ready(min(max(deadline.remaining(), 0.0), LOOK_SECONDS)):
        deadline.poll()


def cpu_seconds(processes: Iterable[Any]) -> float:
    """Adds up the CPU time of psutil's processes, and of the children that they have waited for."""
    import psutil

    seconds = 0.0
    for process in processes:
        with suppress(psutil.Error):
            seconds += sum(process.cpu_times()[:4])
    return seconds


def _wait_while_it_computes(thread: threading.Thread) -> None:
    """Waits for the thread to end. A sleeping one is left alone, and ends when it wakes."""
    import psutil

    process = psutil.Process()
    while thread.is_alive():
        family = [process, *process.children(recursive=True)]
        before = cpu_seconds(family)
        thread.join(LOOK_SECONDS)
        if cpu_seconds(family) - before < IDLE_SECONDS:
            return


def interruptible(call: Callable[[], T], cancel: Callable[[], object] | None = None) -> T:
    """Runs the call in a thread, and stops it before passing on Ctrl-C or the deadline.

    The call must stop when `cancel` is called, or else return to Python often.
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
