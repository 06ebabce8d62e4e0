"""A decoder raises nearly anything on a damaged file."""

from collections.abc import Iterator
from contextlib import contextmanager

from bench_ot._support.names import describe


@contextmanager
def refused_as(complaint: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if type(error) is ValueError:  # ours, or as plain
            raise
        raise ValueError(f"{complaint} ({describe(error)})") from error
