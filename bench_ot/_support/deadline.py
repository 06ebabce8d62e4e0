"""The current thread's time limit, which all long computations poll."""

import math
import time
from collections.abc import Callable
from contextvars import ContextVar

_moment: ContextVar[float] = ContextVar("deadline", default=math.inf)

listener: ContextVar[Callable[[], None] | None] = ContextVar("listener", default=None)
"""Is called at each poll, so that a progress bar moves even within a long pass."""


class BudgetSpent(BaseException):
    """This is not an Exception, so that a solver's error handling cannot swallow it."""

    def __init__(self, status: str) -> None:
        self.status = status


class within:
    """Sets a limit inside any outer one. It is a class for speed: every solver step enters it."""

    def __init__(self, seconds: float) -> None:
        self._end = time.monotonic() + seconds

    def __enter__(self) -> None:
        self._token = _moment.set(min(_moment.get(), self._end))

    def __exit__(self, *_: object) -> None:
        _moment.reset(self._token)


def moment() -> float:
    return _moment.get()


def move_to(end: float) -> None:
    """Changes the deadline until the innermost `within` is left."""
    _moment.set(end)


def remaining() -> float:
    return _moment.get() - time.monotonic()


def poll() -> None:
    if listen := listener.get():
        listen()
    if time.monotonic() > _moment.get():
        raise BudgetSpent("max_seconds")
