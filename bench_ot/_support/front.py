"""Public classes are thin wrappers (fronts) around internal objects, whose names may change."""

from typing import Any, Generic, TypeVar

Inner = TypeVar("Inner")
AnyFront = TypeVar("AnyFront", bound="Front[Any]")


class Front(Generic[Inner]):
    """Every member of a public class must stay stable, so it has few and delegates the work."""

    def __init__(self, inner: Inner) -> None:
        self._inner = inner


def behind(front: Front[Inner]) -> Inner:
    return front._inner  # noqa: SLF001 (the only access from outside)


def front_for(kind: type[AnyFront], inner: Any) -> AnyFront:
    """Wraps an internal object without running the public constructor's checks."""
    front = object.__new__(kind)
    Front.__init__(front, inner)
    return front
