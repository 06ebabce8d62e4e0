"""The most memory that the current call may store beyond its inputs."""

from contextvars import ContextVar

DEFAULT_LIMIT = 1e9  # bytes

_limit: ContextVar[float] = ContextVar("memory", default=DEFAULT_LIMIT)


def limit() -> float:
    """Returns the bytes that a run may store."""
    return _limit.get()
