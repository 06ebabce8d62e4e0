"""Tables, slopes and profiles from records. A run that missed its target costs infinity."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bench_ot._engine.target import Target
from bench_ot._study import provenance
from bench_ot._study.records import Record

SETTING = ["problem", "n", "eta", "target"]
OUTCOME = ["status", "seconds", "passes", "residual", "gap", "error", "objective", "message"]


def setups(records: Sequence[Record]) -> dict[tuple[Any, ...], dict[str, Any]]:
    """The distinct combinations of code and machine, oldest first."""
    in_order = sorted(records, key=lambda record: record["finished"])
    return {
        provenance.identity(record["environment"]): record["environment"] for record in in_order
    }


def _row(record: Record, known: dict[str, Any]) -> dict[str, Any]:
    run, result = record["run"], record["result"]
    problem = record["problem"] or known
    measure, epsilon = ("gap", run["gap"]) if run["gap"] else ("residual", run["tol"])
    if Target.from_stored(result.get("target", "")).measure == "error":
        measure = "error"
    return {
        "problem": run["problem"],
        "size": run["size"],
        "n": problem.get("n", 0),
        "eta": problem.get("eta", run["eta"] or 0.0),
        "measure": measure,
        "epsilon": epsilon,
        "target": f"{measure} {epsilon:g}",
        "data_seed": run["data_seed"],
        "solver": result["solver"],
        "seed": run["seed"],
        "converged": result["status"] == "converged",
        **{key: result[key] for key in OUTCOME},
        "neighbours": record["neighbours"],
        "fingerprint": problem.get("fingerprint", ""),
        "id": record["id"],
    }


def _tell_apart(table: pd.DataFrame, column: str, versions: list[Any], word: str) -> None:
    """Where one name stands for several things, numbers them, so that they are never pooled."""
    seen: dict[str, list[Any]] = collections.defaultdict(list)
    for name, version in zip(table[column], versions, strict=True):
        if version not in seen[name]:
            seen[name].append(version)
    table[column] = [
        name if len(seen[name]) == 1 else f"{name} [{word} {seen[name].index(version) + 1}]"
        for name, version in zip(table[column], versions, strict=True)
    ]


def runs_table(records: Sequence[Record]) -> pd.DataFrame:
    """One row a run, oldest first. `superseded` marks one that was repeated with another budget."""
    records = sorted(records, key=lambda record: record["finished"])

    def key(record: Record) -> tuple[Any, ...]:
        return tuple(record["run"][name] for name in ("problem", "size", "eta"))

    # A run that died early does not know its problem's size, but its neighbours do.
    known = {key(record): record["problem"] for record in records if record["problem"]}
    table = pd.DataFrame([_row(record, known.get(key(record), {})) for record in records])
    table = table.astype(dict.fromkeys(OUTCOME[1:-1], float))
    order = list(setups(records))
    table["setup"] = [order.index(provenance.identity(r["environment"])) + 1 for r in records]
    _tell_apart(table, "problem", [(r["run"]["code"]["data"], _source(r)) for r in records], "data")
    versions = [(r["run"]["code"]["solver"], r["run"].get("solver")) for r in records]
    _tell_apart(table, "solver", versions, "version")
    # A user's family may mean by size something that leaves n alone.
    hides_size = (table["n"] > 0) & (
        table.groupby(["problem", "n"])["size"].transform("nunique") > 1
    )
    table.loc[hides_size, "problem"] += " [size " + table["size"][hides_size].astype(str) + "]"
    if len(order) > 1:
        table["solver"] = table["solver"] + " [set-up " + table["setup"].astype(str) + "]"
    table["superseded"] = table.duplicated(
        [*SETTING, "size", "data_seed", "solver", "seed"], keep="last"
    )
    return table


def _source(record: Record) -> dict[str, Any]:
    return {key: value for key, value in record["run"].get("source", {}).items() if key != "files"}


def cost(runs: pd.DataFrame, unit: str) -> "pd.Series[float]":
    return runs[unit].where(runs["converged"], np.inf)


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Medians for each setting and solver, the fastest first."""
    costs = runs.assign(seconds=cost(runs, "seconds"), passes=cost(runs, "passes"))
    table = costs.groupby([*SETTING, "solver"], as_index=False).agg(
        runs=("converged", "size"),
        solved=("converged", "sum"),
        seconds=("seconds", "median"),
        passes=("passes", "median"),
    )
    return table.sort_values([*SETTING, "seconds"], ignore_index=True)


def fit_slope(x: Any, y: Any) -> tuple[float, float, float]:
    """The slope of ln y in ln x, and its 95% interval."""
    from scipy import stats

    if len(x) < 3:
        return float(np.diff(np.log(y))[0] / np.diff(np.log(x))[0]), np.nan, np.nan
    fit = stats.linregress(np.log(x), np.log(y))
    half = float(stats.t.ppf(0.975, len(x) - 2) * np.nan_to_num(fit.stderr))
    return float(fit.slope), fit.slope - half, fit.slope + half


def sweeps(runs: pd.DataFrame) -> list[tuple[str, str, pd.DataFrame]]:
    """Runs that differ in n alone, or in epsilon alone: the axis, a title, the runs with `x`."""
    found = []
    for (problem, eta, target), group in runs[runs["n"] > 0].groupby(["problem", "eta", "target"]):
        if group["n"].nunique() > 1:
            found.append(("n", f"{problem}, eta {eta:g}, {target}", group.assign(x=group["n"])))
    for (problem, n, eta, measure), group in runs.groupby(["problem", "n", "eta", "measure"]):
        if group["epsilon"].nunique() > 1:
            title = f"{problem}, n {n}, eta {eta:g}, {measure}"
            found.append(("1/epsilon", title, group.assign(x=1 / group["epsilon"])))
    return found


def slopes(runs: pd.DataFrame) -> pd.DataFrame:
    """Fitted only where every run converged: the survivors alone would flatter a solver."""
    rows = []
    for axis, title, group in sweeps(runs):
        for solver, own in group.groupby("solver"):
            complete = own[own.groupby("x")["converged"].transform("all")]
            for unit in ("passes", "seconds"):
                points = complete[complete[unit] > 0]
                if points["x"].nunique() > 1:
                    fitted = fit_slope(points["x"].to_numpy(), points[unit].to_numpy())
                    rows.append([title, solver, unit, axis, *fitted, len(own) - len(points)])
    columns = ["problem", "solver", "of", "against", "slope", "low", "high", "runs left out"]
    return pd.DataFrame(rows, columns=columns)


def cost_matrix(runs: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Instances by solvers: the median cost over solver seeds, NaN where a solver did not enter."""
    costs = runs.assign(cost=cost(runs, unit))
    return costs.groupby([*SETTING, "data_seed", "solver"])["cost"].median().unstack("solver")
