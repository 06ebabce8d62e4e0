"""Runs a compiled call that cannot be interrupted in a forked process, which can be killed."""

import contextvars
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Generic, NoReturn, TypeVar

from bench_ot._support import host, waiting
from bench_ot._support.names import ending

T = TypeVar("T")


@dataclass(frozen=True)
class Returned(Generic[T]):
    """The call's value, and its times as the child process measured them."""

    value: T
    seconds: float
    cpu_seconds: float


def _exit_with_parent(pipe: Any) -> None:
    pipe.poll(None)  # the parent sends nothing, so this is the pipe closing
    os._exit(1)


def _serve(call: Callable[[], object], pipe: Any) -> NoReturn:
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
        threading.Thread(target=_exit_with_parent, args=[pipe], daemon=True).start()
        started, cpu = time.perf_counter(), time.process_time()
        try:
            pipe.send(Returned(call(), time.perf_counter() - started, time.process_time() - cpu))
        except BaseException as error:
            pipe.send(error)
    finally:
        os._exit(0)


def forked(call: Callable[[], T]) -> Returned[T]:
    """Runs the call in a child. Its value or exception must be picklable; side effects are lost."""
    from multiprocessing import Pipe

    ours, theirs = Pipe()
    inherit_blas_threads = host.blas_threads.inheritance()

    def fork() -> int:
        inherit_blas_threads()
        with theirs, host.libraries_silenced():  # JAX warns of every fork, even one without it
            if child := os.fork():
                return child
            ours.close()
            _serve(call, theirs)

    # OpenMP and HiGHS tie their workers to a thread, and in a child would wait for them for ever.
    with ours, ThreadPoolExecutor(1) as new_thread:
        forking = new_thread.submit(contextvars.copy_context().run, fork)
        try:
            waiting.until(ours.poll)
            answer = ours.recv()
        except EOFError:
            answer = None
        finally:
            os.kill(child := forking.result(), signal.SIGKILL)
            code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if isinstance(answer, Returned):
        return answer
    raise answer or RuntimeError(f"the library's process {ending(code, '')}")
