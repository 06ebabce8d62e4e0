"""Who won, and by how much, in a sentence."""

import pandas as pd

from bench_ot._report.tables import cell

TOO_CLOSE = 1.1  # timings on one machine differ by this much from run to run


def sentence(table: pd.DataFrame, finished: "pd.Series[bool]") -> str:
    """`table` has each solver's seconds; `finished` marks those that always converged."""
    ranked = table[finished].sort_values("seconds")
    missed = ", ".join(table["solver"][~finished])
    if ranked.empty:
        return "No solver reached the target in every run."
    (winner, best), *others = zip(ranked["solver"], ranked["seconds"], strict=True)
    text = f"{winner} is fastest ({cell(best)} s)"
    ratios = [(solver, seconds / max(best, 1e-9)) for solver, seconds in others]
    if close := [solver for solver, ratio in ratios if ratio < TOO_CLOSE]:
        text += f", level with {', '.join(close)}"
    if behind := [f"{cell(r)} times as fast as {solver}" for solver, r in ratios if r >= TOO_CLOSE]:
        text += f": {', '.join(behind)}"
    return text + (f". Did not always reach the target: {missed}." if missed else ".")
