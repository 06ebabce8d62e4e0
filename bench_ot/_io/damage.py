"""Turns a decoder's exceptions, which can be of nearly any type, into one clear error."""

from collections.abc import Iterator
from contextlib import contextmanager

from bench_ot._support.names import describe


@contextmanager
def refused_as(complaint: str, is_foreign: bool = False) -> Iterator[None]:
    """With `is_foreign`, not even a ValueError is clear without the complaint."""
    try:
        yield
    except Exception as error:
        if type(error) is ValueError and not is_foreign:  # it is ours, or is clear already
            raise
        raise ValueError(f"{complaint} ({describe(error)})") from error
