"""What a run's figures rest on that we could not check. Every table shows it."""

import dataclasses
from collections.abc import Iterable

from bench_ot._engine.outcome import RunInfo
from bench_ot._engine.run import Run

# These words are stored.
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
AT_ONCE = 2  # checkpoints: its starting point, and the answer


def joined(caveats: Iterable[str]) -> str:
    """Of caveats, or of such texts: each once, for a cell of a table."""
    return ", ".join(sorted({each for text in caveats for each in text.split(", ") if each}))


def unrepeatable(info: RunInfo) -> RunInfo:
    return dataclasses.replace(info, caveats=(*info.caveats, UNREPEATABLE))


def reviewed(info: RunInfo, run: Run) -> RunInfo:
    """With its caveats. In a comparison, a run whose answer was found off the clock fails."""
    clock, status, message = run.clock, info.status, info.message
    applies = {
        SELF_REPORTED: run.meter.is_self_reported and info.passes,
        UNCHECKED: run.entrant.is_users and clock.paused_seconds and status != "declined",
        CHARGED: clock.misuse,
    }
    if clock.misuse:
        message = (
            f"{message}; " * bool(message) + f"off_the_clock is for compiling, but {clock.misuse}"
        )
        was_all = len(info.trace) <= AT_ONCE and 2 * clock.charged_seconds > clock.seconds
        if was_all and status == "converged" and run.settings.comparing:
            status = "failed"
    caveats = tuple(caveat for caveat, is_so in applies.items() if is_so)
    return dataclasses.replace(info, status=status, message=message, caveats=caveats)
