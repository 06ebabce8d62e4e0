"""Who won, and by how much, in a sentence."""

from collections.abc import Sequence

import pandas as pd

from bench_ot._report.tables import cell

STARVED = 0.75  # the CPU's time over the clock's
MEASURABLE_SECONDS = 0.1  # a program's CPU time comes in ticks


def leaders(table: pd.DataFrame) -> list[str]:
    return list(table["solver"][table["rank"].eq(1).fillna(False)])


def sentence(table: pd.DataFrame, declined: Sequence[str] = ()) -> str:
    """`table` has each solver's seconds, and a rank for those that always converged."""
    ranked, first = table[table["rank"].notna()].sort_values("seconds"), leaders(table)
    missed = ", ".join(x for x in table["solver"][table["rank"].isna()] if x not in declined)
    refusals = f" Declined the problem: {', '.join(declined)}." * bool(declined)
    if ranked.empty:
        return ("No solver reached the target in every run." * bool(missed) + refusals).strip()
    best = ranked["seconds"].iloc[0]
    who = (
        f"{first[0]} is" if len(first) == 1 else f"{', '.join(first[:-1])} and {first[-1]} tie for"
    )
    text = f"{who} fastest ({cell(best)} s)"
    behind = zip(ranked["solver"][len(first) :], ranked["seconds"][len(first) :], strict=True)
    if ratios := [f"{cell(s / max(best, 1e-9))} times as fast as {name}" for name, s in behind]:
        text += f": {', '.join(ratios)}"
    return text + (f". Did not always reach the target: {missed}." if missed else ".") + refusals


def starvation(runs: pd.DataFrame) -> list[str]:
    """A caution, if some rows had a core for much less time than their seconds."""
    is_long = runs["seconds"] > MEASURABLE_SECONDS
    starved = runs[is_long & (runs["cpu_seconds"] < STARVED * runs["seconds"])]
    if starved.empty:
        return []
    return [
        f"{', '.join(dict.fromkeys(starved['solver']))} had a core for under {STARVED:.0%} of the "
        f"time, at a load of up to {cell(starved['load'].max())}. A busy machine distorts seconds."
    ]
