"""Tables as text, HTML, CSV and LaTeX. In each, what a user typed stays text."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bench_ot._engine import timings
from bench_ot._engine.outcome import Outcome

MEASURES = ["seconds", "passes", "residual", "gap", "error"]
FIRST_COLUMNS = ["solver", *MEASURES, "setup_seconds", "status", "solved", "message"]
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\r": " ", "|": r"\textbar{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}"}
)


def of_outcomes(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    targeted = ["suboptimality"] * (outcomes[0].facts.target.suboptimality is not None)
    measures = [*MEASURES, *targeted, "setup_seconds", "cpu_seconds", "load"]
    runs = pd.DataFrame([dict.fromkeys(measures) | outcome.row() for outcome in outcomes])
    runs = runs.astype(dict.fromkeys(measures, float))
    runs["timings"] = [each.facts.timings or (each.facts.seconds,) for each in outcomes]
    rows = []
    for solver, own in runs.groupby("solver", sort=False):
        failures = own[own["status"] != "converged"]
        worst = (own if failures.empty else failures).iloc[0]
        medians = {name: own[name].dropna().median() for name in measures}
        spread = timings.spread(list(itertools.chain(*own["timings"]))) if failures.empty else None
        solved = f"{len(own) - len(failures)}/{len(own)}"
        outcome = {"status": worst["status"], "solved": solved, "message": worst["message"]}
        rows.append({"solver": solver, **medians, **outcome, "spread": spread})
    table = pd.DataFrame(rows).astype({"spread": float})
    table.loc[table["status"] == "declined", ["seconds", "cpu_seconds"]] = np.nan
    order = np.lexsort((table["seconds"], table["status"] != "converged"))
    table = table.iloc[order].reset_index(drop=True)
    done = table[table["status"] == "converged"]
    ranks = timings.ranks(list(done["seconds"]), list(done["spread"].fillna(0)))
    table["rank"] = pd.Series(ranks, done.index, "Int64").reindex(table.index)
    return table[[*FIRST_COLUMNS, *targeted, "spread", "rank", "cpu_seconds", "load"]]


def cell(value: Any) -> str:
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if not isinstance(value, float):
        return str(value)
    if math.isinf(value):
        return "missed"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    """As text, without the optional columns that say nothing."""
    silent = [
        name for name in ("message", "setup_seconds") if name in table and not table[name].any()
    ]
    return table.drop(columns=silent).astype(object).map(cell)


def as_text(table: pd.DataFrame) -> str:
    shown = _shown(table.drop(columns="load", errors="ignore"))
    notes = []
    if "message" in shown:
        pairs = zip(shown["solver"], shown.pop("message"), strict=True)
        notes = [f"{solver}: {message}" for solver, message in pairs if message]
    return "\n".join([shown.to_string(index=False), *notes])


def as_html(table: pd.DataFrame) -> str:
    with pd.option_context("display.max_colwidth", None):
        return _shown(table).to_html(index=False, border=0, justify="left", escape=True)


def as_csv(table: pd.DataFrame) -> str:
    def defused(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_STARTS)
        return "'" + value if is_formula else value

    return table.astype(object).map(defused).to_csv(index=False)


def as_latex(table: pd.DataFrame) -> str:
    shown = _shown(table)
    rows = [list(shown.columns), *shown.to_numpy().tolist()]
    header, *body = (" & ".join(text.translate(LATEX) for text in row) + r" \\" for row in rows)
    begin = r"\begin{tabular}{" + "l" * shown.shape[1] + "}"
    return "\n".join([begin, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def as_markdown(table: pd.DataFrame) -> str:
    shown = _shown(table)
    rows = [list(shown.columns), ["---"] * shown.shape[1], *shown.to_numpy().tolist()]
    return "".join(
        "| " + " | ".join(text.replace("|", r"\|") for text in row) + " |\n" for row in rows
    )
