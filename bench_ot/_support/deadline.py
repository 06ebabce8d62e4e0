"""A time limit that all long work in this thread polls, however deep it is and whoever's it is."""

import math
import time
from contextvars import ContextVar

_moment: ContextVar[float] = ContextVar("deadline", default=math.inf)


class BudgetSpent(BaseException):
    """Not an Exception, so that a solver's own error handling cannot swallow it."""

    def __init__(self, status: str) -> None:
        self.status = status


class within:
    """An outer limit still holds. A class, since every step of a solver enters one."""

    def __init__(self, seconds: float) -> None:
        self._end = time.monotonic() + seconds

    def __enter__(self) -> None:
        self._token = _moment.set(min(_moment.get(), self._end))

    def __exit__(self, *_: object) -> None:
        _moment.reset(self._token)


def moment() -> float:
    return _moment.get()


def move_to(end: float) -> None:
    """Until the innermost `within` is left."""
    _moment.set(end)


def remaining() -> float:
    return _moment.get() - time.monotonic()


def poll() -> None:
    if time.monotonic() > _moment.get():
        raise BudgetSpent("max_seconds")
