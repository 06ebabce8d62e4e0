"""The most memory that the current call may store beyond its inputs."""

import contextlib
import numbers
import re
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from bench_ot._support import machine
from bench_ot._support.arrays import unboxed

DEFAULT_LIMIT = 1e9  # bytes
LEAST_LIMIT = 1e6  # a smaller number was probably meant in other units
FREE_SHARE = 0.5  # of the machine's free memory, the most that a run takes by choice

_SIZE = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf)\s*(?:([kmgt])(i?))?b?\s*")
_UNCHANGED = contextlib.nullcontext()

_limit: ContextVar[float] = ContextVar("memory", default=DEFAULT_LIMIT)


def in_bytes(size: Any, name: str = "max_memory") -> float:
    """Checks a number of bytes, or a text such as "2GB", "500 MB" or "1.5GiB"."""
    value = unboxed(size)
    if isinstance(value, str) and (match := _SIZE.fullmatch(value.lower())):
        digits, prefix, binary = match.groups(default="")
        value = float(digits) * (1024 if binary else 1000) ** " kmgt".index(prefix)
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise ValueError(f"{name} must be a number of bytes, or a size such as '2GB', not {size!r}")
    if not float(value) >= LEAST_LIMIT:
        raise ValueError(
            f"{name} must be at least 1 MB, not {size!r}; a bare number counts bytes, "
            "so write a size such as '2GB'"
        )
    return float(value)


@contextlib.contextmanager
def _limited_to(size: float) -> Iterator[None]:
    token = _limit.set(size)
    try:
        yield
    finally:
        _limit.reset(token)


def within(max_memory: float | str | None) -> contextlib.AbstractContextManager[None]:
    """Checks a limit at once, and sets it for a block. None keeps the one that is in force."""
    return _UNCHANGED if max_memory is None else _limited_to(in_bytes(max_memory))


def limit() -> float:
    """Returns the bytes that a run may store. It asks the system, so small runs should not call."""
    wanted = _limit.get()
    if wanted <= machine.ALWAYS_FITS:
        return wanted
    return min(wanted, max(FREE_SHARE * machine.available_memory(), machine.ALWAYS_FITS))
