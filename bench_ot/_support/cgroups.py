"""Reads the limits of Linux's control groups (v1 and v2), including every enclosing group's."""

from collections.abc import Iterator
from pathlib import Path

ROOT, MEMBERSHIPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For each version: the limit, the usage, and the statistics of that usage which can be reclaimed.
MEMORY_FILES = [
    ("memory.max", "memory.current", ("inactive_file", "active_file")),
    (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
]


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


def _numbers(*paths: Path) -> list[int]:
    """Returns the files' numbers, without "max" and -1, which mean that there is no limit."""
    return [int(word) for path in paths for word in _words(path) if word.isdigit()]


def _groups(controller: str) -> set[Path]:
    """Includes the root, where a container sees its group whatever path it is given."""
    folders = {ROOT, ROOT / controller}
    for line in _words(MEMBERSHIPS):
        names, _, path = line.partition(":")[2].partition(":")
        if not names or controller in names.split(","):
            group = Path(path.lstrip("/"))
            mounts = (names, controller) if names else ("", "unified")
            folders |= {ROOT / mount / part for mount in mounts for part in (group, *group.parents)}
    return folders


def core_quotas() -> Iterator[int]:
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if len(quota := _numbers(*(group / name for name in names))) == 2 and quota[1]:
                yield quota[0] // quota[1]


def memory_rooms(process_usage: int) -> Iterator[int]:
    """Yields each limit minus the group's usage, or minus `process_usage` if that is unknown."""
    for group in _groups("memory"):
        for limit_file, usage_file, caches in MEMORY_FILES:
            for limit in _numbers(group / limit_file):
                words = _words(group / "memory.stat")
                statistics = dict(zip(words[::2], words[1::2], strict=False))
                cached = sum(int(statistics.get(name, 0)) for name in caches)
                used = [usage - cached for usage in _numbers(group / usage_file)]
                yield limit - (used[0] if used else process_usage)
