"""Limits on the size of input, which are checked before memory is allocated."""

from bench_ot._support import machine

MOST_VALUES = 2**26  # 8192 x 8192 pixels, or about 400 voxels a side
MOST_FILE_BYTES = 2**30
MOST_FILES = 10_000


def check_size(
    values: int, subject: str = "it holds", bytes_each: int = 48, advice: str = "shrink it"
) -> None:
    if values > MOST_VALUES:
        raise ValueError(f"{subject} {values:,} values, and the limit is {MOST_VALUES:,}; {advice}")
    machine.require_memory(bytes_each * values, "reading it", advice)
