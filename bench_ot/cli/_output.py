"""Exit codes, and messages of one line on standard error."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


def say(kind: str, message: object) -> None:
    print(f"bench-ot: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say("note", message)


@contextmanager
def notes_if_sound() -> Iterator[None]:
    """Holds notes back until the input has proved sound, so that an error stands alone."""
    with warnings.catch_warnings(record=True) as notes:
        yield
    for note in notes:
        show_warning(note.message)
