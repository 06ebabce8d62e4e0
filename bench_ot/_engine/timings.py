"""Reliable timings: short runs are replayed in turns, and close times share a rank."""

import dataclasses
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from bench_ot._engine.outcome import RunInfo

Key = TypeVar("Key")

SHORT_SECONDS = 0.5
REPEATS = 5
TOO_CLOSE = 1.1  # on one machine, times differ by this much from one hour to the next


@dataclass(frozen=True)
class Timing:
    """One replay's seconds at each of its marks, the last of which is its end."""

    marks: Sequence[float]
    cpu_seconds: float


def is_worth_repeating(info: RunInfo) -> bool:
    return info.status == "converged" and info.seconds < SHORT_SECONDS


def in_turns(
    replays: Mapping[Key, Callable[[], Timing | None]], repeats: int
) -> dict[Key, list[Timing]]:
    """Takes turns, so that a slow spell affects all. A run that fails to repeat is left out."""
    timings: dict[Key, list[Timing]] = {key: [] for key in replays}
    for turn in range(repeats):
        for key in list(timings)[:: -1 if turn % 2 else 1]:
            if timing := replays[key]():
                timings[key].append(timing)
            else:
                del timings[key]
    return timings


def retimed(info: RunInfo, timings: Sequence[Timing]) -> RunInfo:
    """Uses the replays' median times. In the first run, the referee disturbed the caches."""
    medians = list(map(statistics.median, zip(*(each.marks for each in timings), strict=True)))
    kept = len(info.trace) - len(medians)
    marked = zip(info.trace[kept:], medians, strict=True)
    return dataclasses.replace(
        info,
        seconds=medians[-1],
        cpu_seconds=statistics.median(each.cpu_seconds for each in timings),
        timings=tuple(each.marks[-1] for each in timings),
        trace=info.trace[:kept] + tuple(dataclasses.replace(p, seconds=s) for p, s in marked),
    )


def spread(seconds: Sequence[float]) -> float | None:
    """The range of the times without their slowest fifth, since noise only ever adds time."""
    ordered = sorted(seconds)
    return ordered[-1 - len(ordered) // 5] - ordered[0] if len(ordered) > 1 else None


def ranks(seconds: Sequence[float], spreads: Sequence[float]) -> list[int]:
    """Ranks sorted times. A time ties with the first of a rank if it is within the noise."""
    found, first = [], 0
    for place, time in enumerate(seconds):
        noise = max(spreads[first], spreads[place], (TOO_CLOSE - 1) * seconds[first])
        if time - seconds[first] > noise:
            first = place
        found.append(first + 1)
    return found
