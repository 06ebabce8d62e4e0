"""A time limit that all long work in this thread polls, however deep it is and whoever's it is."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_moment: ContextVar[float] = ContextVar("deadline", default=math.inf)


class BudgetSpent(BaseException):
    """Not an Exception, so that a solver's own error handling cannot swallow it."""

    def __init__(self, status: str) -> None:
        self.status = status


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """An outer limit still holds."""
    token = _moment.set(min(_moment.get(), time.monotonic() + seconds))
    try:
        yield
    finally:
        _moment.reset(token)


def remaining() -> float:
    return _moment.get() - time.monotonic()


def poll() -> None:
    if time.monotonic() > _moment.get():
        raise BudgetSpent("max_seconds")
