"""The table of solvers by problems, with the spread of each value and the best in bold."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from bench_ot._bench.report.tables import Cell, cell
from bench_ot._bench.study import analysis
from bench_ot._bench.study.analysis import SETTING

LEGEND = (
    "Medians, with the spread of repeats and seeds in brackets. The best of each row is bold, as "
    "are times that tie with it. A solver that missed the target in some run is never best."
)


def entry(value: float, spread: float | None, is_best: bool) -> Cell:
    note = "" if spread is None or math.isnan(spread) else cell(float(f"{spread:.2g}"))
    return Cell(cell(float(value)), bold=is_best, note=note, value=value)


def _entry(row: dict[Any, Any], unit: str) -> Cell | None:
    if row["solved"] < row["runs"]:
        return Cell(
            "missed" + f" {row['runs'] - row['solved']} of {row['runs']}" * (row["runs"] > 1)
        )
    return None if math.isnan(row[unit]) else entry(row[unit], row["spread"], row["best"])


def table(runs: pd.DataFrame, unit: str, name: Callable[[Any], str] = str) -> pd.DataFrame:
    """Returns a row for each setting and a column for each solver. `runs` may be declined."""
    declined = runs[runs["status"] == "declined"]
    cells: dict[tuple[Any, ...], dict[str, Cell | None]] = {}
    for *setting, solver in declined[[*SETTING, "solver"]].to_numpy().tolist():
        cells.setdefault(tuple(setting), {})[solver] = Cell("declined")
    summary = analysis.summary(made := runs[runs["status"] != "declined"])
    summary["best"] = summary["rank"].eq(1).fillna(False)
    if unit != "seconds":
        counted = summary[unit].where(summary["rank"].notna())
        summary["best"] = counted == counted.groupby([summary[x] for x in SETTING]).transform("min")
        summary = summary.drop(columns="spread").join(
            analysis.spreads(made, unit), on=[*SETTING, "solver"]
        )
    noted: dict[tuple[Any, ...], list[str]] = {}
    for row in summary.to_dict("records"):
        key = tuple(row[x] for x in SETTING)
        cells.setdefault(key, {})[row["solver"]] = _entry(row, unit)
        if row["caveats"]:
            noted.setdefault(key, []).append(f"{name(row['solver'])}: {row['caveats']}")
    solvers = sorted(set(runs["solver"]))
    rows = [
        [*setting, *map(by_solver.get, solvers)] for setting, by_solver in sorted(cells.items())
    ]
    # A solver may have the name of another column.
    headers = (solver + " " * (solver in (*SETTING, "caveats")) for solver in solvers)
    found = pd.DataFrame(rows, columns=[*SETTING, *headers])
    if not noted:
        return found
    return found.assign(caveats=["; ".join(noted.get(setting, [])) for setting in sorted(cells)])
