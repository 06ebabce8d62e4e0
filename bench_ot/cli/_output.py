"""Exit codes, and messages of one line on standard error."""

import codecs
import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


def _escaped(error: Any) -> tuple[str | bytes, int]:
    """Prints a file name's original bytes if it has any, and otherwise a backslash escape."""
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


codecs.register_error("bench_ot.escape", _escaped)


@contextmanager
def printing_anything() -> Iterator[None]:
    """Escapes what the locale cannot encode, so that printing a name never ends a command."""
    streams = [each for each in (sys.stdout, sys.stderr) if isinstance(each, io.TextIOWrapper)]
    before = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors="bench_ot.escape")
    try:
        yield
    finally:
        for stream, errors in zip(streams, before, strict=True):
            with suppress(OSError, ValueError):  # it flushes, and the reader may have gone
                stream.reconfigure(errors=errors)


def say(kind: str, message: object) -> None:
    print(f"bench-ot: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say("note", message)


@contextmanager
def deferred_notes() -> Iterator[None]:
    """Holds notes back until the input has proved valid, so that an error is printed alone."""
    with warnings.catch_warnings(record=True) as notes:
        yield
    for note in notes:
        show_warning(note.message)
