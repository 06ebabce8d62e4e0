"""Public classes as thin fronts, so that what stands behind them can have plain names."""

from typing import Any, Generic, TypeVar

Inner = TypeVar("Inner")
AnyFront = TypeVar("AnyFront", bound="Front[Any]")


class Front(Generic[Inner]):
    """Every member of a public class is a promise. So it has few, and delegates the work."""

    def __init__(self, inner: Inner) -> None:
        self._inner = inner


def behind(front: Front[Inner]) -> Inner:
    return front._inner  # noqa: SLF001 (the one door)


def front_for(kind: type[AnyFront], inner: Any) -> AnyFront:
    """A front before something that needs no checking."""
    front = object.__new__(kind)
    Front.__init__(front, inner)
    return front
