"""The figures. They are drawn without pyplot, so they need no display and leave no global state."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from bench_ot._support.arrays import Floats

# Okabe and Ito's colours, then Paul Tol's: both sets are safe for colour-blind readers.
COLOURS = ["#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
COLOURS += ["#882255", "#999933", "#332288", "#888888", "#117733"]
USUAL = {"auto": 0, "pdasgd-bc": 1, "pdasgd": 1, "ibp": 2, "sinkhorn": 2, "apgd-bc": 3, "apdagd": 3}
USUAL |= {"sgd-bc": 4, "aam": 4}
MARKERS, DASHES = "osD^vP<>Xhp*", ["-", "--", ":", "-."]
Trace = Sequence[Mapping[str, Any]]


def literal(text: str, width: int = 48) -> str:
    """Matplotlib would read dollar signs as mathematics."""
    return textwrap.fill(textwrap.shorten(text, 150) or text[:150], width).replace("$", r"\$")


class Styles:
    """One colour for each method, throughout a report; those that share one differ in dashes."""

    def __init__(self, solvers: Iterable[str]) -> None:
        self._styles: dict[str, dict[str, Any]] = {}
        methods: dict[str, list[str]] = {}
        for solver in sorted(set(solvers)):
            methods.setdefault(solver.split(":")[0].split(" ")[0], []).append(solver)
        free = [n for n in range(len(COLOURS)) if n not in {USUAL.get(name) for name in methods}]
        others = [name for name in methods if name not in USUAL]
        uses = [0] * len(COLOURS)
        for method, variants in methods.items():
            number = USUAL[method] if method in USUAL else free[others.index(method) % len(free)]
            for solver in variants:
                turn, uses[number] = uses[number], uses[number] + 1
                self._styles[solver] = {
                    "color": COLOURS[number],
                    "linestyle": DASHES[turn % len(DASHES)],
                    "marker": MARKERS[(number + turn) % len(MARKERS)],
                    "markersize": 4,
                    "linewidth": 1.4,
                }

    def __getitem__(self, solver: str) -> dict[str, Any]:
        return self._styles[solver]


def _log_axes(title: str, x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.2, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel=x_label, ylabel=y_label)
    axes.set_title(literal(title, 56), fontsize=10)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _finish(figure: Figure, axes: Axes, styles: Styles, solvers: Sequence[str]) -> Figure:
    if not solvers:
        axes.set(xlim=(1, 10), ylim=(1, 10))
        axes.text(0.5, 0.5, "no run has these measures", ha="center", transform=axes.transAxes)
        return figure
    if axes.get_xlim()[1] > 4 * axes.get_xlim()[0]:
        axes.xaxis.set_minor_formatter(NullFormatter())
    handles = [Line2D([], [], **styles[solver]) for solver in solvers]
    names = [literal(solver, 34) for solver in solvers]
    figure.set_figheight(3.6 + 0.2 * math.ceil(len(names) / 2))
    figure.legend(handles, names, loc="outside lower center", ncols=2, frameon=False, fontsize=8)
    return figure


def _curve(trace: Trace, unit: str, measure: str) -> Floats:
    """(cost, value) rows, in order of cost."""
    points = [(p[unit], p[measure]) for p in trace if p[unit] and p[measure] is not None]
    return np.maximum(np.array(sorted(points)).reshape(-1, 2), 1e-17)


def convergence(
    title: str, traces: Mapping[str, Sequence[Trace]], unit: str, measure: str, styles: Styles
) -> Figure:
    """Each solver's median over its runs, in a band from the best run to the worst."""
    figure, axes = _log_axes(title, unit, measure)
    drawn = []
    for solver, runs in traces.items():
        curves = [curve for trace in runs if len(curve := _curve(trace, unit, measure))]
        if not curves:
            continue
        x, y = curves[0].T
        if len(curves) > 1:
            costs = np.concatenate(curves)[:, 0]
            x = np.geomspace(costs.min(), costs.max(), 120)
            values = np.exp([np.interp(np.log(x), *np.log(curve).T) for curve in curves])
            y = np.median(values, axis=0)
            band = {"color": styles[solver]["color"], "alpha": 0.15, "linewidth": 0}
            axes.fill_between(x, values.min(axis=0), values.max(axis=0), **band)
        axes.plot(x, y, markevery=[len(x) - 1], **styles[solver])
        drawn.append(solver)
    return _finish(figure, axes, styles, drawn)


def scaling(title: str, runs: pd.DataFrame, axis: str, unit: str, styles: Styles) -> Figure:
    """The median and range at each `x` where every run converged; a cross where one did not."""
    figure, axes = _log_axes(title, axis, unit)
    drawn = []
    for solver, own in runs[runs[unit] > 0].groupby("solver"):
        style = styles[str(solver)]
        complete = own.groupby("x")["converged"].transform("all")
        spread = own[complete].groupby("x")[unit].agg(["median", "min", "max"])
        axes.plot(spread.index, spread["median"], **style)
        band = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
        axes.fill_between(spread.index, spread["min"], spread["max"], **band)
        missed = own[~own["converged"]]
        axes.plot(missed["x"], missed[unit], "x", color=style["color"])
        drawn.append(str(solver))
    if len(ticks := sorted(set(runs["x"]))) <= 8:
        axes.set_xticks(ticks, [f"{tick:.0f}" if tick >= 10 else f"{tick:.2g}" for tick in ticks])
        axes.set_xticks([], minor=True)
    return _finish(figure, axes, styles, drawn)


def profile(title: str, costs: pd.DataFrame, x_label: str, styles: Styles) -> Figure:
    """The share of all instances that each solver finishes within a cost."""
    figure, axes = _log_axes(title, x_label, "share of instances solved")
    axes.set(yscale="linear", ylim=(-0.03, 1.03))
    finite = costs.to_numpy()[np.isfinite(costs.to_numpy()) & (costs.to_numpy() > 0)]
    drawn = [str(solver) for solver in costs] if finite.size else []
    for solver in drawn:
        own = costs[solver].to_numpy()
        x = np.r_[finite.min(), np.sort(own[np.isfinite(own)]), 1.5 * finite.max()]
        shares = [np.mean(own <= limit) for limit in x]
        axes.step(x, shares, where="post", markevery=[len(x) - 1], **styles[solver])
    return _finish(figure, axes, styles, drawn)


def gallery(measures: Mapping[str, Floats]) -> Figure:
    """Curves or pictures side by side, each on a scale of its own."""
    columns = min(len(measures), 6)
    rows = math.ceil(len(measures) / columns)
    figure = Figure(figsize=(1.45 * columns, 1.65 * rows), layout="constrained")
    for place, (name, masses) in enumerate(measures.items(), start=1):
        axes = figure.add_subplot(rows, columns, place, xticks=[], yticks=[])
        axes.set_title(literal(name.replace(":", ": "), 20), fontsize=8)
        if masses.ndim == 1:
            axes.fill_between(range(len(masses)), masses, color=COLOURS[2], linewidth=0)
        else:
            axes.imshow(masses, cmap="magma_r", vmin=0, interpolation="none")
    return figure
