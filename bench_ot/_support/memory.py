"""The limit on what a run stores beyond its inputs, and the budget that keeps it to that.

A run's vectors are charged first. Whatever it could do without, such as a stored kernel, asks
for `room`, and if it lasts, is charged by `hold` for as long as its owner lives.
"""

import contextlib
import numbers
import re
import weakref
from contextvars import ContextVar
from functools import cached_property
from typing import Any, NamedTuple

from bench_ot._support import machine
from bench_ot._support.arrays import unboxed

LEAST_LIMIT = 1e6  # bytes; a smaller number was probably meant in other units
FREE_SHARE = 0.5  # of the machine's free memory, the most that a run takes by choice
LEAST_SHARE = 0.4  # of a limit that does not bind, what is left to a run however long its vectors

_SIZE = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf)\s*(?:([kmgt])(i?))?b?\s*")
_UNCHANGED = contextlib.nullcontext()


class Limit(NamedTuple):
    """A run that cannot keep to it is declined if it `binds`, and otherwise exceeds it."""

    size: float
    binds: bool


DEFAULT = Limit(1e9, binds=False)


class _Budget:
    """The bytes that one run may store by choice, and those of them that it holds."""

    def __init__(self, size: float) -> None:
        self._size, self.held = size, 0

    @cached_property
    def _on_this_machine(self) -> float:
        return max(FREE_SHARE * machine.available_memory(), machine.ALWAYS_FITS)

    def size(self, wanted: float) -> float:
        """Asking the system is slow, so that waits until it could matter."""
        if min(self._size, self.held + wanted) <= machine.ALWAYS_FITS / 2:
            return self._size
        return min(self._size, self._on_this_machine)

    def release(self, size: int) -> None:
        self.held -= size


_state: ContextVar[tuple[Limit, _Budget | None]] = ContextVar("memory", default=(DEFAULT, None))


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


class _changed_to:
    """It is a class for speed: every run enters it."""

    def __init__(self, limit: Limit, budget: _Budget | None) -> None:
        self._new = limit, budget

    def __enter__(self) -> None:
        self._token = _state.set(self._new)

    def __exit__(self, *_: object) -> None:
        _state.reset(self._token)


def within(max_memory: float | str | Limit | None) -> contextlib.AbstractContextManager[None]:
    """Checks a limit at once, and sets it for a block. None keeps the one that is in force."""
    if max_memory is None:
        return _UNCHANGED
    if isinstance(max_memory, Limit):
        return _changed_to(max_memory, None)
    return _changed_to(Limit(in_bytes(max_memory), binds=True), None)


def in_force() -> Limit:
    return _state.get()[0]


def for_run(vectors: float) -> contextlib.AbstractContextManager[None]:
    """Opens the budget of a run whose vectors take so many bytes, out of any outer run's."""
    limit, outer = _state.get()
    left = (outer.size(0.0) - outer.held if outer else limit.size) - vectors
    least = 0.0 if limit.binds or outer else LEAST_SHARE * limit.size
    return _changed_to(limit, _Budget(max(left, least)))


def _budget() -> _Budget:
    """Outside a run, each request has the whole limit to itself."""
    limit, budget = _state.get()
    return budget or _Budget(limit.size)


def limit() -> float:
    """Returns the bytes that the run may store by choice, in all. It may ask the system."""
    return _budget().size(float("inf"))


def room(wanted: float, *, leaving: float = 0.0) -> float:
    """Returns as many of the wanted bytes as are free, beyond the share of the budget to leave."""
    budget = _budget()
    return max(min(wanted, (1 - leaving) * budget.size(wanted) - budget.held), 0.0)


def fits(wanted: float) -> bool:
    return room(wanted) >= wanted


def hold(owner: object, size: float) -> None:
    """Charges the bytes to the run until the owner is freed."""
    if size and (budget := _state.get()[1]):
        budget.held += int(size)
        weakref.finalize(owner, budget.release, int(size))


def excess(needed: float, what: str) -> str | None:
    """Returns a message if bytes that cannot be done without are more than a binding limit."""
    size, binds = in_force()
    if not binds or needed <= size:
        return None
    return (
        f"{what} needs about {_in_words(needed)} of memory and max_memory is {_in_words(size)}; "
        "raise it, or leave it out"
    )


def shortfall(needed: float, what: str) -> str | None:
    """The same, or a message if they are more than the machine has."""
    return machine.memory_shortfall(needed, what) or excess(needed, what)


def require(needed: float, what: str, advice: str) -> None:
    machine.require_memory(needed, what, advice)
    if message := excess(needed, what):
        raise ValueError(message)


def _in_words(size: float) -> str:
    return f"{size / 1e9:,.2f} GB" if size >= 1e9 else f"{size / 1e6:.4g} MB"
