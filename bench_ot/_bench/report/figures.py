"""The convergence, scaling and profile plots. They do not use pyplot, so they need no display."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bench_ot._bench.report.plot import Curve, plot
from bench_ot._bench.report.styles import Styles
from bench_ot._support.arrays import Floats

Trace = Sequence[Mapping[str, Any]]
LOG_AXIS_RANGE = (1e-17, 1e200)  # values are clipped to it


def _curve(trace: Trace, unit: str, metric: str) -> Floats:
    """Returns rows of (cost, value), sorted by cost."""
    points = [(p[unit], p[metric]) for p in trace if p[unit] and p.get(metric) is not None]
    rows = np.array(sorted(points), dtype=float).reshape(-1, 2)
    return rows[np.isfinite(rows).all(axis=1)].clip(*LOG_AXIS_RANGE)


def convergence(
    title: str, traces: Mapping[str, Sequence[Trace]], unit: str, metric: str, styles: Styles
) -> Figure:
    """Plots each solver's median over its runs, in a band from the best run to the worst."""
    drawn = []
    for solver, runs in traces.items():
        curves = [curve for trace in runs if len(curve := _curve(trace, unit, metric))]
        if len(curves) == 1:
            drawn.append(Curve(solver, styles[solver], curves[0], curves[0][-1:]))
        elif curves:
            costs = np.concatenate(curves)[:, 0]
            x = np.geomspace(costs.min(), costs.max(), 120)
            values = np.exp([np.interp(np.log(x), *np.log(curve).T) for curve in curves])
            line = np.column_stack([x, np.median(values, axis=0)])
            band = np.column_stack([x, values.min(axis=0), values.max(axis=0)])
            drawn.append(Curve(solver, styles[solver], line, line[-1:], band))
    return plot(title, (unit, metric), drawn, styles.options)


def scaling(title: str, runs: pd.DataFrame, axis: str, unit: str, styles: Styles) -> Figure:
    """Plots the median and range at each `x` where all runs converged. A miss is a cross."""
    drawn, runs = [], runs[runs[unit] > 0]
    for solver, rows in runs.groupby("solver"):
        complete = rows.groupby("x")["converged"].transform("all")
        spread = rows[complete].groupby("x")[unit].agg(["median", "min", "max"]).reset_index()
        line, band = (spread[["x", *y]].to_numpy(float) for y in (["median"], ["min", "max"]))
        missed = rows[~rows["converged"]][["x", unit]].to_numpy(float)
        drawn.append(Curve(str(solver), styles[str(solver)], line, line, band, missed))
    return plot(title, (axis, unit), drawn, styles.options, x_ticks=sorted(set(runs["x"])))


def profile(title: str, costs: pd.DataFrame, x_label: str, styles: Styles) -> Figure:
    """Plots the share of all instances that each solver finishes within a cost."""
    finite = costs.to_numpy()[np.isfinite(costs.to_numpy()) & (costs.to_numpy() > 0)]
    drawn = []
    for number, solver in enumerate(map(str, costs) if finite.size else [], start=1):
        values, tail = costs[solver].to_numpy(), max(finite.max() / finite.min(), 10.0) ** 0.3
        steps = np.unique(values[np.isfinite(values)].clip(finite.min()))
        x = np.r_[finite.min(), steps, tail * finite.max()]
        shares = np.array([np.mean(values <= limit) for limit in x])
        line = np.column_stack([x.repeat(2)[1:], shares.repeat(2)[:-1]])
        marker = np.array([[finite.max() * tail ** (number / costs.shape[1]), shares[-1]]])
        drawn.append(Curve(solver, styles[solver], line, marker))
    labels = x_label, "share of instances solved"
    return plot(title, labels, drawn, styles.options, scales=("log", "linear"), y_range=(0, 1))
