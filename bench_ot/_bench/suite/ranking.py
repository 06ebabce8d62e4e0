"""Ranks within a track: by instances solved, and then by the cost of solving them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bench_ot._engine import timings

LEAST_COST = 1e-9  # so that every ratio has a logarithm


def costs(rows: pd.DataFrame, unit: str, instances: Sequence[str]) -> pd.DataFrame:
    """Returns solvers by instances, with NaN for a miss, a refusal or an unreported unit."""
    solved = rows.assign(cost=rows[unit].clip(lower=LEAST_COST).where(is_solved(rows)))
    table = solved.pivot(index="solver", columns="instance", values="cost")
    return table.reindex(columns=list(instances))


def is_solved(rows: pd.DataFrame) -> "pd.Series[bool]":
    return rows["status"] == "converged"


def geometric_mean(ratios: "pd.Series[float]") -> float:
    """Ignores NaN."""
    known = ratios.dropna().to_numpy()
    return float(np.exp(np.log(known).mean())) if known.size else np.nan


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Ranks a table of `costs`, giving `solved`, `over_best` and `rank`. Close solvers tie."""
    ratios = table / table.min()
    over_best = [geometric_mean(row) for _, row in ratios.iterrows()]
    found = pd.DataFrame({"solved": table.count(axis=1), "over_best": over_best})
    found = found.sort_values(["solved", "over_best"], ascending=[False, True], kind="stable")
    ranks: list[int | None] = []
    for solved, alike in found.groupby("solved", sort=False):
        among = timings.ranks(list(alike["over_best"]), [0.0] * len(alike))
        ranks += [len(ranks) + rank if solved else None for rank in among]
    return found.assign(rank=pd.array(ranks, "Int64"))
