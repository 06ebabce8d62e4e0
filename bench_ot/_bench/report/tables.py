"""Tables as text, HTML, CSV and Markdown. In each, what a user typed stays text."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from bench_ot._engine import caveats, timings
from bench_ot._engine.outcome import Outcome

MEASURES = ["seconds", "passes", "residual", "gap", "error"]
FIRST_COLUMNS = ["solver", *MEASURES, "setup_seconds", "status", "solved", "message"]
OPTIONAL = ["message", "setup_seconds", "caveats"]
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
LONG_WORD = 18  # letters; a shorter one is never broken
SIGNS = {"good": "✓", "bad": "✗", "open": "?", "none": "∅"}  # so that colour is never alone


@dataclass(frozen=True)
class Cell:
    """Text with more to it. `mark` is a key of SIGNS, and `links` go to anchors on the page."""

    text: str
    bold: bool = False
    mark: str = ""
    note: str = ""  # follows the text; a number's is in brackets
    links: Mapping[str, str] = field(default_factory=dict)
    value: float | None = None  # what CSV holds instead

    def __str__(self) -> str:
        if not self.note:
            return self.text
        return f"{self.text}: {self.note}" if self.value is None else f"{self.text} ({self.note})"


def of_outcomes(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    targeted = ["suboptimality"] * (outcomes[0].info.target.suboptimality is not None)
    measures = [*MEASURES, *targeted, "setup_seconds", "cpu_seconds", "load"]
    runs = pd.DataFrame([dict.fromkeys(measures) | outcome.row() for outcome in outcomes])
    runs = runs.astype(dict.fromkeys(measures, float))
    runs["timings"] = [each.info.timings or (each.info.seconds,) for each in outcomes]
    runs["caveats"] = [caveats.joined(each.info.caveats) for each in outcomes]
    rows = []
    for solver, own in runs.groupby("solver", sort=False):
        failures = own[own["status"] != "converged"]
        worst = (own if failures.empty else failures).iloc[0]
        noted = caveats.joined(own["caveats"])
        # Its later seeds may have gained from the first, in a way that we could not see.
        counted = own[:1] if caveats.UNREPEATABLE in noted else own
        medians = {name: counted[name].dropna().median() for name in measures}
        times = list(itertools.chain(*counted["timings"]))
        spread = timings.spread(times) if failures.empty else None
        solved = f"{len(own) - len(failures)}/{len(own)}"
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


def without_silent_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Those that are optional, and say nothing here."""
    optional = [name for name in OPTIONAL if list(table).count(name) == 1]
    return table.drop(columns=[name for name in optional if not table[name].any()])


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    return without_silent_columns(table).astype(object).map(cell)


def as_text(table: pd.DataFrame) -> str:
    shown = _shown(table.drop(columns="load", errors="ignore"))
    notes = []
    if "message" in shown:
        pairs = zip(shown["solver"], shown.pop("message"), strict=True)
        notes = [f"{solver}: {message}" for solver, message in pairs if message]
    return "\n".join([shown.to_string(index=False), *notes])


def html_of(value: Any) -> str:
    if not isinstance(value, Cell):
        return escape(cell(value))
    text = f"<strong>{escape(value.text)}</strong>" if value.bold else escape(value.text)
    if value.mark:
        sign = f'<span aria-hidden="true">{SIGNS[value.mark]}</span>'
        text = f'<span class="mark {value.mark}">{sign} {text}</span>'
    links = (f'<a href="#{escape(to)}">{escape(label)}</a>' for label, to in value.links.items())
    note = escape(value.note)
    if value.value is not None and note:
        note = f'<span class="spread">({note})</span>'
    return " ".join(filter(None, [text, note, *links]))


def _html_cell(column: str, value: Any) -> str:
    text = cell(value)
    longest = max(map(len, text.split()), default=0)
    length = "long" if longest > LONG_WORD else "short" if longest == len(text) else ""
    length = "empty" if text in ("", "-") else length
    content = html_of(value)
    if isinstance(value, str) and length != "short":  # or a line may end inside 1e-03
        content = re.sub(
            r"\b\d[\d.]{0,6}e-\d{1,3}\b", r'<span class="number">\g<0></span>', content
        )
    return f'<td role="cell" class="{length}" data-label="{column}">{content}</td>'


def as_html(table: pd.DataFrame) -> str:
    """The roles keep it a table for screen readers where the style lays it out as cards."""
    table = without_silent_columns(table)
    columns = [escape(str(name)) for name in table]
    header = "".join(f'<th role="columnheader" scope="col">{name}</th>' for name in columns)
    cells = ("".join(map(_html_cell, columns, row)) for row in table.astype(object).to_numpy())
    body = "\n".join(f'<tr role="row">{row}</tr>' for row in cells)
    head = f'<thead><tr role="row">{header}</tr></thead>'
    return f'<table role="table">{head}<tbody>\n{body}</tbody></table>'


def as_csv(table: pd.DataFrame) -> str:
    def defused(value: Any) -> Any:
        if isinstance(value, Cell):
            value = str(value) if value.value is None else value.value
        is_formula = isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_STARTS)
        return "'" + value if is_formula else value

    return table.astype(object).map(defused).rename(columns=defused).to_csv(index=False)


def as_markdown(table: pd.DataFrame) -> str:
    shown = _shown(table)
    rows = [list(shown.columns), ["---"] * shown.shape[1], *shown.to_numpy().tolist()]
    return "".join(
        "| " + " | ".join(text.replace("|", r"\|") for text in row) + " |\n" for row in rows
    )
