"""Caveats: what a run's figures depend on that could not be checked. Tables show them."""

import dataclasses
from collections.abc import Iterable

from bench_ot._engine.outcome import RunInfo
from bench_ot._engine.run import Run

# These texts are stored in archives and records, so they must not change.
SELF_REPORTED = "self-reported passes"
UNCHECKED = "unchecked set-up"
CHARGED = "charged set-up"
UNREPEATABLE = "not repeatable"
MEANINGS = {
    SELF_REPORTED: "the solver counted passes itself, and we took its word",
    UNCHECKED: "its seconds leave out set-up, which may have included work that we cannot see",
    CHARGED: "it worked on the problem off the clock, so that time is in its seconds",
    UNREPEATABLE: "a replay went otherwise, so it was timed once, and may remember earlier runs",
}
AT_ONCE = 2  # a trace this short has only the starting point and the answer


def joined(caveats: Iterable[str]) -> str:
    """Joins caveats, or texts joined before, without repeats, for a cell of a table."""
    return ", ".join(sorted({each for text in caveats for each in text.split(", ") if each}))


def unrepeatable(info: RunInfo) -> RunInfo:
    return dataclasses.replace(info, caveats=(*info.caveats, UNREPEATABLE))


def reviewed(info: RunInfo, run: Run) -> RunInfo:
    """Adds a run's caveats. In a comparison, a run fails if it was solved off the clock."""
    clock, status, message = run.clock, info.status, info.message
    applies = {
        SELF_REPORTED: run.meter.is_self_reported and info.passes,
        UNCHECKED: run.isolated.is_users and clock.paused_seconds and status != "declined",
        CHARGED: clock.misuse,
    }
    if clock.misuse:
        message = (
            f"{message}; " * bool(message) + f"off_the_clock is for compiling, but {clock.misuse}"
        )
        was_solved_in_pause = (
            len(info.trace) <= AT_ONCE and 2 * clock.charged_seconds > clock.seconds
        )
        if was_solved_in_pause and status == "converged" and run.settings.comparing:
            status = "failed"
    caveats = tuple(caveat for caveat, is_true in applies.items() if is_true)
    return dataclasses.replace(info, status=status, message=message, caveats=caveats)
