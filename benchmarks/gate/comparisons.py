"""Compares passes, times and peak memory with the base's, and says what has moved."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass

from benchmarks.gate.builds import Build, Failed

Start = Callable[[], AbstractContextManager[Sequence[Build]]]
# A gain fails too: it may be a broken meter, and if it is real it would hide a later loss.
ALLOWED = {"passes": 1.1, "milliseconds": 1.2, "megabytes": 1.3}
SUSPECT = 1.12  # a time that has moved by this much is taken again
TURNS, MOST_ROUNDS = 5, 7


@dataclass(frozen=True)
class Finding:
    name: str
    measure: str
    before: float = 1.0
    after: float = 1.0
    failure: str = ""

    def exceeds(self, factor: float) -> bool:
        return self.after > factor * self.before or self.before > factor * self.after

    @property
    def is_complaint(self) -> bool:
        return bool(self.failure) or self.exceeds(ALLOWED[self.measure])

    def __str__(self) -> str:
        change = f"{self.measure} went from {self.before:.4g} to {self.after:.4g}"
        return f"{self.name}: {self.failure or change}"


def _at_once(builds: Sequence[Build], measure: str, name: str) -> Finding:
    """For figures that do not depend on the machine's load."""
    with ThreadPoolExecutor() as pool:
        base, ours = (pool.submit(build, measure, name) for build in builds)
    try:
        return Finding(name, measure, after=ours.result(), before=base.result())
    except Failed as failure:
        return Finding(name, measure, failure=str(failure))


def of_passes(start: Start, names: Iterable[str]) -> list[Finding]:
    with start() as builds:
        return [_at_once(builds, "passes", name) for name in names]


def of_memory(start: Start, names: Iterable[str]) -> Iterator[Finding]:
    for name in names:
        with start() as builds:
            yield _at_once(builds, "megabytes", name)


def _median(findings: Sequence[Finding]) -> Finding:
    """The one with the median ratio, unless one failed."""
    ranked = sorted(findings, key=lambda each: each.after / each.before)
    return next((each for each in findings if each.failure), ranked[len(ranked) // 2])


def _in_turns(builds: Sequence[Build], name: str) -> Finding:
    base, ours, turns = *builds, []
    try:
        for turn in range(TURNS):
            order = (base, ours) if turn % 2 else (ours, base)
            times = {build: build("milliseconds", name) for build in order}
            turns.append(Finding(name, "milliseconds", times[base], times[ours]))
    except Failed as failure:
        return Finding(name, "milliseconds", failure=str(failure))
    return _median(turns)


def of_times(start: Start, names: Iterable[str]) -> list[Finding]:
    """Each round has new processes, since one can be slow throughout by its memory's layout."""
    rounds, cores = {name: [] for name in names}, sorted(os.sched_getaffinity(0))
    suspects = list(rounds)
    for number in range(MOST_ROUNDS):
        if not suspects:
            break
        with start() as builds:
            for build in builds:  # a virtual machine's cores differ in speed
                build.pin(cores[number % len(cores)])
            for name in suspects:
                rounds[name].append(_in_turns(builds, name))
        suspects = [name for name in suspects if _median(rounds[name]).exceeds(SUSPECT)]
    return [_median(findings) for findings in rounds.values()]
