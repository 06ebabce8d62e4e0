"""The progress bar, which appears on standard error once the work proves to be long."""

from typing import Any

from tqdm import tqdm


def progress_bar(total: int | None, enabled: bool = True, unit: str = "run") -> "tqdm[Any]":
    # With disable=None, tqdm stays silent unless it writes to a terminal.
    return tqdm(
        total=total,
        unit=unit,
        delay=0.7,
        miniters=0,
        leave=False,
        disable=None if enabled else True,
    )
