"""The progress bar, which appears on standard error once the work proves to be long."""

import sys
from typing import Any

from tqdm import tqdm

clock_time = tqdm.format_interval


def has_terminal() -> bool:
    """A program may have no standard error, or have closed it, or have put any writer there."""
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):
        return False


def new_bar(enabled: bool = True, **options: Any) -> "tqdm[Any]":
    """Makes a bar that is silent off a terminal, and that leaves no trace on one."""
    return tqdm(miniters=0, leave=False, disable=not (enabled and has_terminal()), **options)


def progress_bar(total: int | None, enabled: bool = True, unit: str = "run") -> "tqdm[Any]":
    return new_bar(enabled, total=total, unit=unit, delay=0.7)
