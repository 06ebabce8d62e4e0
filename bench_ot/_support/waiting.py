"""Waiting for another library's call in a way that Ctrl-C and the deadline can end."""

import atexit
import contextvars
import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from bench_ot._support import deadline, host

T = TypeVar("T")

LONGEST_WAIT = 30.0


def interruptible(call: Callable[[], T], *, awaited_at_exit: bool = False) -> T:
    """A call that is given up stops at its next line of Python, and runs on until then.

    PyTorch aborts the process if that is after Python has shut down, so exit must wait for it.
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
    thread.start()
    try:
        while not wait([outcome], min(max(deadline.remaining(), 0.0), 60.0)).done:
            deadline.poll()
    except BaseException:
        if thread.is_alive():
            identity, stop = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(identity, stop)
            if awaited_at_exit:
                atexit.register(thread.join, LONGEST_WAIT)
        raise
    return outcome.result()
