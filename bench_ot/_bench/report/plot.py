"""Curves on one pair of axes. Every label's room is measured first, so that none collide."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bench_ot._bench.report import lettering, overlaps
from bench_ot._bench.report.look import Look
from bench_ot._bench.report.ticks import Scale
from bench_ot._support.arrays import Floats

# In inches. At this width a figure is not shrunk on a phone.
WIDTH, HEIGHT, LEAST_HEIGHT = 3.7, 2.2, 0.9  # the heights are the axes'
EDGE, TICK, LEGEND_KEY = 0.06, 0.1, 0.5


@dataclass
class Curve:
    """`line`, `markers` and `crosses` hold rows of (x, y), and `band` of (x, low, high)."""

    name: str
    style: dict[str, Any]
    line: Floats
    markers: Floats = field(default_factory=lambda: np.empty((0, 2)))
    band: Floats = field(default_factory=lambda: np.empty((0, 3)))
    crosses: Floats = field(default_factory=lambda: np.empty((0, 2)))


def _add_legend(figure: Figure, curves: Sequence[Curve], look: Look) -> float:
    """Returns its height."""
    if not curves:
        return 0.0
    room = figure.get_figwidth() - 2 * EDGE
    names = [lettering.fitted(look.name(curve.name), room - LEGEND_KEY) for curve in curves]

    def fits(columns: int) -> bool:
        parts = np.array_split([lettering.width(name) + LEGEND_KEY for name in names], columns)
        return bool(sum(part.max() for part in parts) <= room)

    most = max(filter(fits, range(1, len(names) + 1)), default=1)
    even = math.ceil(len(names) / math.ceil(len(names) / most))
    legend = figure.legend(
        [Line2D([], [], **curve.style) for curve in curves],
        [""] * len(names),  # Matplotlib would drop a name that starts with an underscore
        loc="lower center",
        ncols=even if fits(even) else most,
        frameon=False,
        fontsize=lettering.POINTS,
        **{"handlelength": 2.2, "handletextpad": 0.5, "columnspacing": 1.0, "labelspacing": 0.3},
        **{"borderpad": 0, "borderaxespad": 72 * EDGE / lettering.POINTS},
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, usetex=False)
    with warnings.catch_warnings(action="ignore"):  # of a missing glyph
        return 1.05 * legend.get_window_extent().height / figure.dpi + EDGE


def _add_line(axes: Axes, points: Floats, style: dict[str, Any], **changes: Any) -> None:
    axes.add_line(Line2D(*points.T, **style | changes))


def _draw(axes: Axes, curves: Sequence[Curve], scales: Sequence[Scale], size: Floats) -> None:
    def in_points(rows: Floats) -> Floats:
        return (
            72 * size * np.column_stack([s.share(x) for s, x in zip(scales, rows.T, strict=True)])
        )

    lined = [curve for curve in curves if len(curve.line) > 1]
    for curve in lined:
        if len(curve.band):
            axes.fill_between(*curve.band.T, color=curve.style["color"], alpha=0.13, linewidth=0)
        _add_line(axes, curve.line, curve.style, marker="")
    for curve, turns in zip(
        lined, overlaps.stripes([in_points(c.line) for c in lined]), strict=True
    ):
        if len(turns):
            x, y = (s.value(own) for s, own in zip(scales, (turns / 72 / size).T, strict=True))
            solid = {"marker": "", "linestyle": "-", "solid_capstyle": "butt"}
            _add_line(axes, np.column_stack([x, y]), curve.style, **solid)
    marked = [(c.markers, c.style) for c in curves if len(c.markers)]
    marked += [(c.crosses, c.style | {"marker": "x", "markersize": 5}) for c in curves]
    growths = overlaps.growths([in_points(places) for places, _ in marked])
    for (places, style), grown in zip(marked, growths, strict=True):
        for more in np.unique(grown):
            own = {"linestyle": "", "markersize": style["markersize"] + more, "clip_on": False}
            _add_line(axes, places[grown == more], style, **own)


def plot(
    title: str,
    labels: tuple[str, str],
    curves: Sequence[Curve],
    look: Look,
    *,
    logs: tuple[bool, bool] = (True, True),
    x_ticks: Sequence[float] = (),
    y_range: Sequence[float] = (),
) -> Figure:
    """It has the size that was asked for, unless that leaves the axes too little height."""
    width, asked_height = look.figure_size or (WIDTH, None)
    figure = Figure(figsize=(width, HEIGHT))
    figure.set_layout_engine("none")
    parts = [
        x for c in curves for x in (c.line, c.markers, c.crosses, c.band[:, :2], c.band[:, ::2])
    ]
    x, y = np.vstack([np.empty((0, 2)), *parts]).T
    scales = Scale.about(x, logs[0]), Scale.about(np.r_[y, y_range], logs[1])
    title = lettering.fitted(look.name(title), width - 2 * EDGE) * look.figure_titles
    x_label = lettering.fitted(look.name(labels[0]), width - 1.1)
    top = lettering.height(title) + 2 * EDGE
    bottom = _add_legend(figure, curves, look) + EDGE + lettering.height(x_label) + EDGE
    bottom += lettering.LINE + TICK
    height = HEIGHT if asked_height is None else max(asked_height - top - bottom, LEAST_HEIGHT)
    y_label = lettering.fitted(look.name(labels[1]), height, 3 if width > 2.5 else 2)
    y_ticks = scales[1].ticks(height, lettering.height) if curves else {}
    y_room = max(map(lettering.width, y_ticks.values()), default=0.0) + TICK + EDGE
    left, right = EDGE + lettering.height(y_label) + y_room, 0.2
    size, whole = np.array([width - left - right, height]), top + height + bottom
    figure.set_figheight(whole)
    axes = figure.add_axes((left / width, bottom / whole, size[0] / width, height / whole))
    axes.set(xscale="log" if logs[0] else "linear", yscale="log" if logs[1] else "linear")
    axes.set(xlim=(scales[0].low, scales[0].high), ylim=(scales[1].low, scales[1].high))
    across = scales[0].ticks(size[0], lettering.width, x_ticks) if curves else {}
    for axis, ticks in [(axes.xaxis, across), (axes.yaxis, y_ticks)]:
        axis.set_ticks([], minor=True)
        axis.set_ticks(list(ticks), list(ticks.values()), **lettering.STYLE)
    axes.tick_params(length=3, pad=3)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(x_label, **lettering.STYLE, labelpad=72 * EDGE)
    axes.set_ylabel(y_label, **lettering.STYLE)
    axes.yaxis.set_label_coords(-y_room / size[0], 0.5)
    figure.text(0.5, 1 - EDGE / whole, title, ha="center", va="top", **lettering.STYLE)
    if not curves:
        text = lettering.fitted("no run has these measures", size[0])
        axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes, **lettering.STYLE)
    _draw(axes, curves, scales, size)
    return figure
