"""Puts into sentences which solver won, by how much, and what may have distorted the times."""

from collections.abc import Sequence

import pandas as pd

from bench_ot._bench.report.tables import cell
from bench_ot._engine import caveats

MIN_CPU_SHARE = 0.75  # CPU time over wall time
MEASURABLE_SECONDS = 0.1  # an external program's CPU time is counted in clock ticks


def leaders(table: pd.DataFrame) -> list[str]:
    return list(table["solver"][table["rank"].eq(1).fillna(False)])


def _time(seconds: float, noted: str) -> str:
    return f"{cell(seconds)} s" + f"; {noted}" * bool(noted)


def sentence(table: pd.DataFrame, declined: Sequence[str] = ()) -> str:
    """`table` has each solver's seconds and caveats, and a rank for those that always converged."""
    ranked, first = table[table["rank"].notna()].sort_values("seconds"), leaders(table)
    missed = ", ".join(x for x in table["solver"][table["rank"].isna()] if x not in declined)
    refusals = f" Declined the problem: {', '.join(declined)}." * bool(declined)
    if ranked.empty:
        return ("No solver reached the target in every run." * bool(missed) + refusals).strip()
    rows = ranked[["solver", "seconds", "caveats"]].to_numpy().tolist()
    (winner, best, _), tied, behind = rows[0], rows[: len(first)], rows[len(first) :]
    times = [f"{name} ({_time(seconds, noted)})" for name, seconds, noted in tied]
    text, subject = f"{', '.join(times[:-1])} and {times[-1]} tie for fastest", f"{winner} is "
    if len(tied) == 1:
        text, subject = f"{winner} is fastest ({_time(*tied[0][1:])})", ""
    if ratios := [f"{cell(s / max(best, 1e-9))} times as fast as {name}" for name, s, _ in behind]:
        text += f": {subject}{', '.join(ratios)}"
    return text + (f". Did not always reach the target: {missed}." if missed else ".") + refusals


def explanations(runs: pd.DataFrame) -> list[str]:
    """Returns a sentence for each caveat that occurs, with its solvers and its meaning."""
    lines = []
    for caveat, meaning in caveats.MEANINGS.items():
        if names := [name for name, x in runs[["solver", "caveats"]].to_numpy() if caveat in x]:
            lines.append(f"{caveat.capitalize()} ({', '.join(dict.fromkeys(names))}): {meaning}.")
    return lines


def cautions(runs: pd.DataFrame) -> list[str]:
    return [*explanations(runs), *_busy_machine(runs)]


def _busy_machine(runs: pd.DataFrame) -> list[str]:
    """Returns a warning if some runs got much less CPU time than wall time."""
    is_long = runs["seconds"] > MEASURABLE_SECONDS
    starved = runs[is_long & (runs["cpu_seconds"] < MIN_CPU_SHARE * runs["seconds"])]
    if starved.empty:
        return []
    solvers = ", ".join(dict.fromkeys(starved["solver"]))
    return [
        f"{solvers} had a core for under {MIN_CPU_SHARE:.0%} of the time, "
        f"at a load of up to {cell(starved['load'].max())}. A busy machine distorts seconds."
    ]
