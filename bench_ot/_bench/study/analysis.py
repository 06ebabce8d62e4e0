"""Computes tables, slopes and profiles from records. A missed target has an infinite cost."""

import collections
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bench_ot._bench.study import provenance
from bench_ot._bench.study.records import Record
from bench_ot._engine import caveats, timings
from bench_ot._engine.target import TARGETS, Target

SETTING = ["problem", "n", "eta", "target"]
OUTCOME = ["status", "seconds", "passes", "residual", "gap", "error", "objective", "message"]
OPTIONAL = ["suboptimality", "cpu_seconds", "load"]
LEAST_INSTANCES = 3  # needed for a confidence interval


def setups(records: Sequence[Record]) -> dict[tuple[Any, ...], dict[str, Any]]:
    """Returns the distinct combinations of code and machine, oldest first."""
    in_order = sorted(records, key=lambda record: record["finished"])
    return {provenance.setup(record["environment"]): record["environment"] for record in in_order}


def _table_of(record: Record) -> tuple[Any, ...]:
    run = record["run"]
    return run["problem"], run["size"], run["eta"], run["tol"], tuple(run["rivals"])


def _was_run_to_the_error(record: Record) -> bool:
    """Tells whether the target became an error, although the study named a residual."""
    target = Target.from_stored(record["result"].get("target", ""))
    return record["run"]["tol"] is not None and target.ranked_on == "error"


def _series(run: dict[str, Any]) -> str:
    """Returns a name that is shared by problems which differ only in their number of inputs."""
    if (family := run["source"].get("family")) is None:
        return str(run["problem"])
    return re.sub(r"(?<=[:,])\s*inputs\s*=[^,]*,?", "", family).rstrip(":,")


def _row(record: Record, known: dict[str, Any], by_error: bool) -> dict[str, Any]:
    run, result = record["run"], record["result"]
    problem = record["problem"] or known
    [(metric, epsilon)] = Target(**{name: run.get(name) for name in TARGETS}).bounds.items()
    metric = "error" if by_error else metric
    return {
        "problem": run["problem"],
        "size": run["size"],
        "n": problem.get("n", 0),
        "eta": problem.get("eta", run["eta"] or 0.0),
        "measure": metric,
        "epsilon": epsilon,
        "target": f"{metric} {epsilon:g}",
        "data_seed": run["data_seed"],
        "solver": result["solver"],
        "seed": run["seed"],
        "converged": result["status"] == "converged",
        **{key: result[key] for key in OUTCOME},
        "neighbours": record["neighbours"],
        "fingerprint": problem.get("fingerprint", ""),
        "id": record["id"],
        **{key: result.get(key) for key in OPTIONAL},
        "spread": timings.spread(result.get("timings") or ()),
        "libraries": provenance.describe_libraries(record["environment"]),
        "changed_target": by_error,
        "kind": problem.get("kind", ""),
        "m": problem.get("m", 0),
        "series": _series(run),
        "caveats": caveats.joined(result.get("caveats") or ()),
    }


def _tell_apart(table: pd.DataFrame, column: str, versions: list[Any], word: str) -> None:
    """Numbers the versions that share one name, so that they are never pooled."""
    seen: dict[str, list[Any]] = collections.defaultdict(list)
    for name, version in zip(table[column], versions, strict=True):
        if version not in seen[name]:
            seen[name].append(version)
    table[column] = [
        name if len(seen[name]) == 1 else f"{name} [{word} {seen[name].index(version) + 1}]"
        for name, version in zip(table[column], versions, strict=True)
    ]


def runs_table(records: Sequence[Record]) -> pd.DataFrame:
    """Returns a row for each run, oldest first. A `superseded` run was made again later."""
    records = sorted(records, key=lambda record: record["finished"])

    def key(record: Record) -> tuple[Any, ...]:
        return tuple(record["run"][name] for name in ("problem", "size", "eta"))

    # A run that died early does not know its problem's size, but other runs on it do.
    known = {key(record): record["problem"] for record in records if record["problem"]}
    changed = {_table_of(record) for record in records if _was_run_to_the_error(record)}

    def by_error(record: Record) -> bool:
        died_early = not record["result"].get("target")  # before the shared target was known
        return _table_of(record) in changed if died_early else _was_run_to_the_error(record)

    table = pd.DataFrame([_row(r, known.get(key(r), {}), by_error(r)) for r in records])
    table = table.astype(dict.fromkeys([*OUTCOME[1:-1], *OPTIONAL, "spread"], float))
    order = list(setups(records))
    table["setup"] = [order.index(provenance.setup(r["environment"])) + 1 for r in records]
    _tell_apart(table, "problem", [(r["run"]["code"]["data"], _source(r)) for r in records], "data")
    # The problems of a series may come from different files, but not from different family code.
    codes = [r["run"]["code"]["data"] * ("family" in _source(r)) for r in records]
    _tell_apart(table, "series", codes, "data")
    versions = [(r["run"]["code"]["solver"], r["run"].get("solver")) for r in records]
    _tell_apart(table, "solver", versions, "version")
    # A run that died at once recorded no libraries, so it takes those of the run before or after.
    recorded = table["libraries"].astype("string")  # pandas 2 warns when it fills objects
    libraries = recorded.where(recorded != "").groupby(table["solver"])
    known_libraries = libraries.ffill().fillna(libraries.bfill()).fillna("")
    _tell_apart(table, "solver", list(known_libraries), "libraries")
    # In a user's family, different sizes may have the same n.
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
    return {key: value for key, value in record["run"]["source"].items() if key != "files"}


def cost(runs: pd.DataFrame, unit: str) -> "pd.Series[float]":
    return runs[unit].where(runs["converged"], np.inf)


def _spread_or_nan(seconds: "pd.Series[float]") -> float:
    return np.nan if (found := timings.spread(list(seconds))) is None else found


def spreads(runs: pd.DataFrame, unit: str = "seconds") -> "pd.Series[float]":
    """Returns each setting and solver's spread over replays or over seeds, whichever is larger."""
    instances = runs[runs["converged"]].groupby([*SETTING, "solver", "data_seed"])
    by_seed = instances[unit].agg(_spread_or_nan)
    widest = np.fmax(instances["spread"].median(), by_seed) if unit == "seconds" else by_seed
    return pd.Series(widest).groupby(level=[*SETTING, "solver"]).median().rename("spread")


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Returns the medians for each setting and solver, the fastest first."""
    costs = runs.assign(seconds=cost(runs, "seconds"), passes=cost(runs, "passes"))
    table = costs.groupby([*SETTING, "solver"]).agg(
        runs=("converged", "size"),
        solved=("converged", "sum"),
        seconds=("seconds", "median"),
        passes=("passes", "median"),
        cpu_seconds=("cpu_seconds", "median"),
        caveats=("caveats", caveats.joined),
    )
    table["spread"] = spreads(runs).reindex(table.index)
    table = table.reset_index().sort_values([*SETTING, "seconds"], ignore_index=True)
    ranks = pd.Series(pd.NA, table.index, "Int64")
    for _, rows in table[table["solved"] == table["runs"]].groupby(SETTING):
        ranks[rows.index] = timings.ranks(list(rows["seconds"]), list(rows["spread"].fillna(0)))
    return table.assign(rank=ranks, caveats=table.pop("caveats"))


def mean_with_interval(values: Sequence[float]) -> tuple[float, float, float]:
    """Returns the mean of independent values and its 95% interval, which is NaN for too few."""
    from scipy import stats

    mean, half = float(np.mean(values)), np.nan
    if len(values) >= LEAST_INSTANCES:
        half = float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))
    return mean, mean - half, mean + half


def instance_slopes(runs: pd.DataFrame, unit: str) -> list[float]:
    """Fits log cost against log `x` for each instance. Seeds with equal data are one instance."""
    logs = runs.assign(x=np.log(runs["x"].astype(float)), y=np.log(runs[unit]))
    by_data = collections.defaultdict(list)
    for _, rows in logs.groupby("data_seed"):
        by_data[frozenset(rows["fingerprint"])].append(rows)
    curves = (pd.concat(parts).groupby("x")["y"].mean() for parts in by_data.values())
    return [float(np.polyfit(c.index.to_numpy(), c, 1)[0]) for c in curves if len(c) > 1]


def scaling_series(
    runs: pd.DataFrame, name: Callable[[Any], str] = str
) -> list[tuple[str, str, pd.DataFrame]]:
    """Groups the runs that differ in just one of n, epsilon, eta and m.

    Returns each group's axis, its title, and its runs with the varying quantity as a column `x`.
    """
    found = []
    for (problem, eta, target), group in runs[runs["n"] > 0].groupby(["problem", "eta", "target"]):
        if group["n"].nunique() > 1:
            title = f"{name(problem)}, eta {eta:g}, {target}"
            found.append(("n", title, group.assign(x=group["n"])))
    for (problem, n, eta, metric), group in runs.groupby(["problem", "n", "eta", "measure"]):
        if group["epsilon"].nunique() > 1:
            title = f"{name(problem)}, n {n}, eta {eta:g}, {metric}"
            found.append(("1/epsilon", title, group.assign(x=1 / group["epsilon"])))
    for (problem, n, target), group in runs[runs["eta"] > 0].groupby(["problem", "n", "target"]):
        if group["eta"].nunique() > 1:
            found.append(("eta", f"{name(problem)}, n {n}, {target}", group.assign(x=group["eta"])))
    alike = runs[runs["m"] > 0].groupby(
        ["series", "kind", "size", "n", "eta", "target"], dropna=False
    )
    for (series, _, _, n, eta, target), group in alike:
        if group["m"].nunique() > 1:
            title = f"{name(series)}, n {n}, eta {eta:g}, {target}"
            found.append(("m", title, group.assign(x=group["m"])))
    return found


def slopes(runs: pd.DataFrame, name: Callable[[Any], str] = str) -> pd.DataFrame:
    """Fits only the points at which every run converged, to avoid survivorship bias."""
    rows = []
    for axis, title, group in scaling_series(runs, name):
        for solver, solver_runs in group.groupby("solver"):
            complete = solver_runs[solver_runs.groupby("x")["converged"].transform("all")]
            noted = caveats.joined(solver_runs["caveats"])
            for unit in ("passes", "seconds"):
                points = complete[complete[unit] > 0]
                if found := instance_slopes(points, unit):
                    counts = len(found), len(solver_runs) - len(points)
                    fit = (
                        np.round(mean_with_interval(found), 12) + 0.0
                    )  # makes -0.0 and 1e-17 into 0
                    rows.append([title, solver, unit, axis, *fit, *counts, noted])
    columns = ["problem", "solver", "of", "against", "slope", "low", "high"]
    return pd.DataFrame(rows, columns=[*columns, "instances", "runs left out", "caveats"])


def cost_matrix(runs: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Returns the median cost over solver seeds, by instance (rows) and solver (columns).

    An instance that a solver declined, or was not entered for, counts as unsolved. A solver that
    does not report this unit is left out.
    """
    by_seed = [runs[name] for name in ("problem", "n", "eta", "data_seed")]
    data = runs["fingerprint"].groupby(by_seed).transform("max")  # a crashed run may lack it
    instance = runs["data_seed"].groupby([*by_seed[:3], data]).transform("min")
    costs = runs.assign(cost=cost(runs, unit), data_seed=instance.where(data != "", by_seed[3]))
    medians = costs.groupby([*SETTING, "data_seed", "solver"])["cost"].median()
    is_absent = medians.isna().astype(float).unstack("solver").isna()
    return medians.unstack("solver").mask(is_absent, np.inf).dropna(axis="columns")
