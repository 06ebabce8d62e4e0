"""Times a row's contestants in turns on each of its cases, and sums the cases up."""

import math
import resource
import sys
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from statistics import geometric_mean
from typing import Any, NamedTuple

from benchmarks.clock import Call
from benchmarks.speed.rows import Row, Run

MOST_TURNS = 9
SHORT, LONG = 2.0, 8.0  # turns go on for so many seconds, and only a longer first one is the last
BRIEF = 5e-3  # a shorter call is made again at once, or it would pay for the last one's caches
BRIEF_AT_FIRST = 0.5  # a first call may also pay for imports


class Timed(NamedTuple):
    """One case: each contestant's best run and setting, or None if it failed; our peak memory."""

    best: Mapping[str, tuple[Run, str] | None]
    megabytes: float


def _once(call: Call) -> Run:
    started, answer = time.perf_counter(), call()
    seconds, run = time.perf_counter() - started, answer if isinstance(answer, Run) else Run()
    return replace(run, seconds=seconds) if run.seconds is None else run


def _fastest(runs: Iterable[Run]) -> Run:
    """On a shared machine, noise only ever adds time."""
    return min(runs, key=lambda run: (run.is_cut_short, run.seconds))


def _turn(call: Call, brief: float = BRIEF) -> Run:
    first = _once(call)
    return _fastest([first, _once(call)]) if first.seconds < brief else first


def _peak_megabytes() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return max(own.ru_maxrss for own in usages) * (1 if sys.platform == "darwin" else 1024) / 1e6


def timed(row: Row, name: str) -> Timed:
    case, calls, runs, peaks, spent = row.cases[name](), {}, {}, [], 0.0
    contestants = {**row.ours, **row.peers}
    for label, enter in contestants.items():
        entered = enter(case)
        for setting, call in entered.items() if isinstance(entered, dict) else [("", entered)]:
            started = time.perf_counter()
            run = runs[label, setting] = _turn(call, BRIEF_AT_FIRST)
            if not run.is_cut_short:
                calls[label, setting] = call
                spent += time.perf_counter() - started
        peaks.append(_peak_megabytes())
    turns = 1 if spent > LONG else min(max(int(SHORT / max(spent, 1e-9)), 2), MOST_TURNS)
    for _ in range(turns - 1):
        runs |= {key: _fastest([runs[key], _turn(call)]) for key, call in calls.items()}
    optima = {key: run.optimum for key, run in runs.items() if run.optimum is not None}
    if optima and not math.isclose(min(optima.values()), max(optima.values()), rel_tol=1e-9):
        raise RuntimeError(f"the optima of {row.label} {name} differ: {optima}")
    best = dict.fromkeys(contestants)
    for (label, setting), run in runs.items():
        if best[label] is None or _fastest([best[label][0], run]) is run:
            best[label] = run, setting
    return Timed(best, peaks[len(row.ours) - 1])


def _spread(values: Mapping[str, float | None]) -> dict[str, Any] | None:
    """The geometric mean over the cases, and the two ends with their names."""
    if not values or None in values.values():
        return None
    ends = {"least": min(values, key=values.get), "most": max(values, key=values.get)}
    found = {end: [values[name], name] for end, name in ends.items() if len(values) > 1}
    return {"mean": geometric_mean(values.values()), **found}


def _of_runs(runs: Mapping[str, Run]) -> dict[str, Any]:
    errors = [run.error for run in runs.values() if run.error is not None]
    return {
        "passes": _spread({name: run.passes for name, run in runs.items()}),
        "error": max(errors, default=None),
        "cut_short": [name for name, run in runs.items() if run.is_cut_short],
    }


def summary(row: Row, cases: Mapping[str, Timed]) -> dict[str, Any]:
    """For each of our calls: its figures, and each peer's with its time over that call's."""

    def finished(label: str) -> dict[str, Run]:
        return {name: case.best[label][0] for name, case in cases.items() if case.best[label]}

    lines = {}
    for call in row.ours:
        own, peers = finished(call), {}
        for peer in row.peers:
            theirs = finished(peer)
            peers[peer] = _of_runs(theirs) | {
                "ratio": _spread({x: run.seconds / own[x].seconds for x, run in theirs.items()}),
                "settings": sorted({cases[name].best[peer][1] for name in theirs} - {""}),
                "failures": len(cases) - len(theirs),
            }
        lines[call] = _of_runs(own) | {
            "ms": _spread({name: 1e3 * run.seconds for name, run in own.items()}),
            "megabytes": max(case.megabytes for case in cases.values()),
            "peers": peers,
        }
    return lines
