"""A comparison's table, and any table as plain text, CSV or Markdown."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bench_ot._engine import caveats, timings
from bench_ot._engine.outcome import Outcome

METRICS = ["seconds", "passes", "residual", "gap", "error"]
FIRST_COLUMNS = ["solver", *METRICS, "setup_seconds", "status", "solved", "message"]
OPTIONAL_COLUMNS = ["message", "setup_seconds", "caveats"]
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


@dataclass(frozen=True)
class Cell:
    """A table's cell with formatting. `mark` is "good", "bad", "open" or "none"."""

    text: str
    bold: bool = False
    mark: str = ""
    note: str = ""  # follows the text, in brackets after a number
    links: Mapping[str, str] = field(default_factory=dict)  # anchors, by their link's text
    value: float | None = None  # replaces the text in a CSV file

    def __str__(self) -> str:
        if not self.note:
            return self.text
        return f"{self.text}: {self.note}" if self.value is None else f"{self.text} ({self.note})"


def of_outcomes(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    """Returns a row of medians for each solver, the fastest first."""
    targeted = ["suboptimality"] * (outcomes[0].info.target.suboptimality is not None)
    metrics = [*METRICS, *targeted, "setup_seconds", "cpu_seconds", "load"]
    runs = pd.DataFrame([dict.fromkeys(metrics) | outcome.row() for outcome in outcomes])
    runs = runs.astype(dict.fromkeys(metrics, float))
    runs["timings"] = [each.info.timings or (each.info.seconds,) for each in outcomes]
    runs["caveats"] = [caveats.joined(each.info.caveats) for each in outcomes]
    rows = []
    for solver, solver_runs in runs.groupby("solver", sort=False):
        failures = solver_runs[solver_runs["status"] != "converged"]
        worst = (solver_runs if failures.empty else failures).iloc[0]
        noted = caveats.joined(solver_runs["caveats"])
        # A solver that remembers earlier runs may have sped up its later seeds.
        counted = solver_runs[:1] if caveats.UNREPEATABLE in noted else solver_runs
        medians = {name: counted[name].dropna().median() for name in metrics}
        times = list(itertools.chain(*counted["timings"]))
        spread = timings.spread(times) if failures.empty else None
        solved = f"{len(solver_runs) - len(failures)}/{len(solver_runs)}"
        outcome = {"status": worst["status"], "solved": solved, "message": worst["message"]}
        rows.append({"solver": solver, **medians, **outcome, "spread": spread, "caveats": noted})
    table = pd.DataFrame(rows).astype({"spread": float})
    table.loc[table["status"] == "declined", ["seconds", "cpu_seconds"]] = np.nan
    order = np.lexsort((table["seconds"], table["status"] != "converged"))
    table = table.iloc[order].reset_index(drop=True)
    done = table[table["status"] == "converged"]
    ranks = timings.ranks(list(done["seconds"]), list(done["spread"].fillna(0)))
    table["rank"] = pd.Series(ranks, done.index, "Int64").reindex(table.index)
    return table[[*FIRST_COLUMNS, *targeted, "spread", "rank", "cpu_seconds", "load", "caveats"]]


def cell(value: Any) -> str:
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if not isinstance(value, float):
        return str(value)
    if math.isinf(value):
        return "missed"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def without_empty_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Drops the optional columns that are empty in every row."""
    optional = [name for name in OPTIONAL_COLUMNS if list(table).count(name) == 1]
    return table.drop(columns=[name for name in optional if not table[name].any()])


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    return without_empty_columns(table).astype(object).map(cell)


def as_text(table: pd.DataFrame) -> str:
    shown = _shown(table.drop(columns="load", errors="ignore"))
    notes = []
    if "message" in shown:
        pairs = zip(shown["solver"], shown.pop("message"), strict=True)
        notes = [f"{solver}: {message}" for solver, message in pairs if message]
    return "\n".join([shown.to_string(index=False), *notes])


def as_csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_literal(value: Any) -> Any:
        if isinstance(value, Cell):
            value = str(value) if value.value is None else value.value
        is_formula = isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_STARTS)
        return "'" + value if is_formula else value

    return table.astype(object).map(as_literal).rename(columns=as_literal).to_csv(index=False)


def as_markdown(table: pd.DataFrame) -> str:
    shown = _shown(table)
    rows = [list(shown.columns), ["---"] * shown.shape[1], *shown.to_numpy().tolist()]
    return "".join(
        "| " + " | ".join(text.replace("|", r"\|") for text in row) + " |\n" for row in rows
    )
