"""Error messages for unknown names, exceptions and processes that ended."""

import difflib
import signal
from collections.abc import Iterable


def unknown(kind: str, name: object, valid: Iterable[str]) -> ValueError:
    names = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    choices = f"The choices are: {', '.join(names)}" if names else "There are none"
    return ValueError(f"unknown {kind} {name!r}; {hint}{choices}")


def describe(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())


def ending(code: int, output: str) -> str:
    """Describes how a process ended, with the last line of its output."""
    how = f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit code {code}"
    last_line = output.strip().rpartition("\n")[2][:300]
    return f"ended with {how}. {last_line}".strip()
