"""Draws curves on one pair of axes, with a title above and a legend below."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Affine2D

from bench_ot._bench.report import overlaps, rendering, tables
from bench_ot._bench.report.options import PageOptions
from bench_ot._bench.report.rendering import MARGIN, WIDTH, text_height, text_width, wrapped
from bench_ot._support.arrays import Floats

# Lengths are in inches.
AXES_HEIGHT, MIN_AXES_HEIGHT = 2.2, 0.9
PADDING_HEIGHT = 0.6  # the x axis's tick labels, and the gaps between the parts of a figure
LEGEND_KEY_WIDTH, Y_LABELS_WIDTH = 0.5, 0.9
X_TICK_SPACING, Y_TICK_SPACING = 0.5, 0.25
MIN_DECADES = 0.75  # a range this wide holds two of the ticks 1, 2, 5, 10, 20 ...


@dataclass
class Curve:
    """`line`, `markers` and `crosses` hold rows of (x, y), and `band` rows of (x, low, high)."""

    name: str
    style: dict[str, Any]
    line: Floats
    markers: Floats = field(default_factory=lambda: np.empty((0, 2)))
    band: Floats = field(default_factory=lambda: np.empty((0, 3)))
    crosses: Floats = field(default_factory=lambda: np.empty((0, 2)))


def _add_legend(figure: Figure, curves: Sequence[Curve], options: PageOptions) -> float:
    """Adds a legend with as many columns as fit, and returns its height."""
    room = figure.get_figwidth() - 2 * MARGIN
    names = [wrapped(options.label(curve.name), room - LEGEND_KEY_WIDTH) for curve in curves]
    widths = [text_width(name) + LEGEND_KEY_WIDTH for name in names]

    def fits(columns: int) -> bool:
        return bool(sum(column.max() for column in np.array_split(widths, columns)) <= room)

    evenly_filled = {math.ceil(len(names) / rows) for rows in range(1, len(names) + 1)}
    legend = figure.legend(
        [Line2D([], [], **curve.style) for curve in curves],
        [""] * len(names),  # Matplotlib would drop a name that starts with an underscore
        loc="outside lower center",
        ncols=max(filter(fits, evenly_filled), default=1),
        frameon=False,
        **{"handlelength": 2.2, "handletextpad": 0.5, "columnspacing": 1.0, "labelspacing": 0.3},
        borderpad=0,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)
    return float(legend.get_window_extent().height / figure.dpi)


def _set_log_ticks(axis: Axis, max_ticks: float, preferred: Sequence[float] = ()) -> None:
    """Uses the `preferred` ticks if their labels have room, and otherwise round numbers."""
    low, high = axis.get_view_interval()
    decades, as_in_tables = math.log10(high) - math.log10(low), lambda x, _: tables.cell(float(x))
    axis.set_minor_locator(ticker.NullLocator())
    if len(preferred) and (np.diff(np.log10(preferred)) * max_ticks >= decades).all():
        axis.set_major_locator(ticker.FixedLocator(preferred))
        axis.set_major_formatter(as_in_tables)
        return
    if decades < MIN_DECADES:
        factor = 10 ** ((MIN_DECADES - decades) / 2)
        axis.set_view_interval(low / factor, high * factor, ignore=True)
    locator = ticker.LogLocator(numticks=int(np.clip(max_ticks, 3, 9)))
    for factors in (1, 3), (1, 2, 5):  # the finest of these whose labels have room
        if decades < min(max_ticks * math.log10(factors[1]), 2.5):
            locator = ticker.LogLocator(subs=factors, numticks=9)
    axis.set_major_locator(locator)
    is_moderate = low > 1e-4 and high < 1e5
    in_powers = ticker.LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf))
    axis.set_major_formatter(as_in_tables if is_moderate else in_powers)


def _add_line(axes: Axes, points: Floats, style: dict[str, Any], **changes: Any) -> None:
    axes.add_line(Line2D(*points.T, **style | changes))


def _draw(axes: Axes, curves: Sequence[Curve], dpi: float) -> None:
    """Call this after the layout, since overlaps are found in the figure's coordinates."""
    to_points = axes.transData + Affine2D().scale(72 / dpi)
    lines = [curve for curve in curves if len(curve.line) > 1]
    for curve in lines:
        if len(curve.band):
            axes.fill_between(*curve.band.T, color=curve.style["color"], alpha=0.13, linewidth=0)
        _add_line(axes, curve.line, curve.style, marker="")
    all_stripes = overlaps.stripes([to_points.transform(curve.line) for curve in lines])
    for curve, stripes in zip(lines, all_stripes, strict=True):
        if len(stripes):
            solid = {"marker": "", "linestyle": "-", "solid_capstyle": "butt"}
            _add_line(axes, to_points.inverted().transform(stripes), curve.style, **solid)
    markers = [(curve.markers, curve.style) for curve in curves if len(curve.markers)]
    markers += [(c.crosses, c.style | {"marker": "x", "markersize": 5}) for c in curves]
    enlargements = overlaps.enlargements([to_points.transform(points) for points, _ in markers])
    for (points, style), extra_sizes in zip(markers, enlargements, strict=True):
        for extra in np.unique(extra_sizes):
            changes = {"linestyle": "", "markersize": style["markersize"] + extra, "clip_on": False}
            _add_line(axes, points[extra_sizes == extra], style, **changes)


@rendering.figure_settings()
def plot(
    title: str,
    labels: tuple[str, str],
    curves: Sequence[Curve],
    options: PageOptions,
    *,
    scales: tuple[str, str] = ("log", "log"),
    x_ticks: Sequence[float] = (),
    y_range: tuple[float, float] | None = None,
) -> Figure:
    """The figure has the size that was asked for, unless its text would squeeze the axes."""
    width, asked_height = options.figure_size or (WIDTH, None)
    figure, axes_width = Figure(figsize=(width, AXES_HEIGHT)), width - Y_LABELS_WIDTH
    axes = figure.add_subplot(xscale=scales[0], yscale=scales[1], xmargin=0.06, ymargin=0.06)
    title = wrapped(options.label(title), width - 2 * MARGIN)
    if options.figure_titles:
        figure.suptitle(title)
    axes.set_xlabel(wrapped(options.label(labels[0]), axes_width - 0.2))

    other_height = text_height(figure.get_suptitle()) + text_height(axes.get_xlabel())
    other_height += PADDING_HEIGHT + (_add_legend(figure, curves, options) if curves else 0)
    height = max(asked_height - other_height, MIN_AXES_HEIGHT) if asked_height else AXES_HEIGHT
    figure.set_figheight(height + other_height)
    axes.set_ylabel(wrapped(options.label(labels[1]), height, 3 if width > 2.5 else 2))

    for curve in curves:
        parts = curve.line, curve.markers, curve.crosses, curve.band[:, :2], curve.band[:, ::2]
        axes.update_datalim(np.vstack(parts))
    if y_range:
        axes.dataLim.intervaly = y_range
    axes.autoscale_view()
    axes.set_autoscale_on(False)
    if scales[0] == "log":
        _set_log_ticks(axes.xaxis, axes_width / X_TICK_SPACING, x_ticks)
    if scales[1] == "log":
        _set_log_ticks(axes.yaxis, height / Y_TICK_SPACING)
    if not curves:
        axes.set(xticks=[], yticks=[])
        note = wrapped("no run has these metrics", axes_width)
        axes.text(0.5, 0.5, note, ha="center", transform=axes.transAxes)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    rendering.apply_layout(figure)
    _draw(axes, curves, figure.dpi)
    return figure
