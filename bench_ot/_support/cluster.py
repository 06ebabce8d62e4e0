"""Connects to a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def library() -> Any:
    try:
        import distributed
    except ImportError:
        raise ValueError("a scheduler needs Dask: pip install distributed") from None
    return distributed


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """Yields the user's client, which stays open, or a temporary one for a scheduler's address."""
    distributed = library()
    if isinstance(client, distributed.Client):
        yield client
        return
    if not isinstance(client, str):
        raise ValueError(f"client must be a Dask client or an address, not {type(client).__name__}")
    try:
        temporary = distributed.Client(client, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {client}: {error}") from None
    with temporary:
        yield temporary
