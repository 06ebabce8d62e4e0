"""Measures, maps and plans as tiles side by side, each under its name."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench_ot._bench.report import lettering
from bench_ot._bench.report.look import Look
from bench_ot._bench.report.plot import EDGE, WIDTH
from bench_ot._bench.report.styles import COLOURS
from bench_ot._support.arrays import Floats

SMALL, LARGE = 1.15, 1.7  # a tile's least width in inches, without and with a map
SOURCE, TARGET, FAINT = COLOURS[2], COLOURS[1], "#666666"


@dataclass(frozen=True)
class Tile:
    """It draws what it has. `arrows` are a sketch's `map`, from a picture or between clouds."""

    name: str
    picture: Floats | None = None
    clouds: Sequence[Floats] = ()  # rows of coordinates and a mass
    arrows: Floats | None = None
    plan: Floats | None = None
    notes: Sequence[str] = ()
    is_target: bool = False


def _frame(tiles: Sequence[Tile]) -> Floats:
    """One range for all the clouds, and as long along each axis, so that shapes compare."""
    points = np.vstack([cloud[:, :-1] for tile in tiles for cloud in tile.clouds])
    middle = points.min(axis=0) / 2 + points.max(axis=0) / 2
    half = max(0.55 * np.ptp(points, axis=0).max(), 1e-12 * np.abs(middle).max()) or 1.0
    return np.column_stack([middle - half, middle + half])


def _draw_clouds(axes: Axes, tile: Tile, frame: Floats) -> None:
    strength = 0.8 if tile.arrows is None else 0.45
    for cloud, colour in zip(tile.clouds, (SOURCE, TARGET)[tile.is_target :], strict=False):
        shares = cloud[:, -1] / cloud[:, -1].max(initial=1e-300)
        x, y = cloud[:, 0], cloud[:, 1]
        if cloud.shape[1] == 2:  # on a line, the height is a point's rank
            y = (x.argsort().argsort() + 0.5) / len(x)
        areas = np.clip(400 / max(len(cloud), 1), 3, 14) * shares
        axes.scatter(x, y, areas, colour, alpha=strength, linewidths=0, rasterized=True)
    axes.set(xlim=frame[0], ylim=frame[1] if len(frame) > 1 else (-0.05, 1.05))


def _draw_map_of_a_line(axes: Axes, arrows: Floats, ends: Sequence[float]) -> None:
    axes.plot(ends, ends, ":", color=FAINT, linewidth=0.8)
    areas = 9 * np.sqrt(arrows[:, 2] / arrows[:, 2].max(initial=1e-300))
    axes.scatter(arrows[:, 0], arrows[:, 1], areas, SOURCE, linewidths=0)
    axes.set(xlim=ends, ylim=ends)


def _draw_arrows(axes: Axes, arrows: Floats) -> None:
    colours = np.zeros((len(arrows), 4))
    colours[:, 3] = 0.9 * np.sqrt(arrows[:, 4] / arrows[:, 4].max())
    starts, moves = arrows[:, :2].T, (arrows[:, 2:4] - arrows[:, :2]).T
    exact: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
    axes.quiver(*starts, *moves, color=colours, width=0.005, headwidth=5, **exact)


def _draw(axes: Axes, tile: Tile, frame: Floats) -> None:
    has_map, unit = tile.arrows is not None, (0.0, 1.0, 1.0, 0.0)
    if tile.plan is not None:
        axes.imshow(tile.plan, cmap="bone_r", vmin=0, interpolation="none", aspect="auto")
    elif tile.arrows is not None and tile.arrows.shape[1] == 3:
        _draw_map_of_a_line(axes, tile.arrows, list(frame[0]) if tile.clouds else [0, 1])
    elif tile.clouds:
        _draw_clouds(axes, tile, frame)
    elif tile.picture is not None and tile.picture.ndim == 1:
        cells = np.arange(len(tile.picture) + 1)
        axes.stairs(tile.picture, cells, fill=True, color=SOURCE, linewidth=0)
        axes.margins(x=0)
    elif tile.picture is not None:
        shown = {"cmap": "Blues", "alpha": 0.5} if has_map else {"cmap": "bone_r"}
        aspect = float(np.clip(tile.picture.shape[0] / tile.picture.shape[1], 0.1, 10))
        axes.imshow(tile.picture, vmin=0, interpolation="none", extent=unit, aspect=aspect, **shown)
    if tile.arrows is not None and tile.arrows.shape[1] == 5 and len(tile.arrows):
        _draw_arrows(axes, tile.arrows)


def gallery(tiles: Sequence[Tile], look: Look, beside: Sequence[Tile] = ()) -> Figure:
    """Each picture has a scale of its own; clouds share one, also with those `beside` them.

    Of a figure size, the width alone applies.
    """
    width = look.figure_size[0] if look.figure_size else WIDTH
    is_detailed = any(tile.arrows is not None or tile.plan is not None for tile in tiles)
    columns = min(max(int(width / (LARGE if is_detailed else SMALL)), 1), len(tiles))
    columns = 2 if (columns, len(tiles)) == (3, 4) else columns
    pitch = width / columns if len(tiles) > 1 else min(width, 2.6)
    side = pitch - 2 * EDGE
    names = [
        "\n".join(lettering.fitted(text, side, 4) for text in (look.name(t.name), *t.notes) if text)
        for t in tiles
    ]
    rows = [names[at : at + columns] for at in range(0, len(names), columns)]
    bottoms = np.cumsum([max(map(lettering.height, row)) + 3 * EDGE + side for row in rows])
    height = math.ceil(100 * (bottoms[-1] + EDGE)) / 100
    figure = Figure(figsize=(width, height))
    figure.set_layout_engine("none")
    frame = _frame([*tiles, *beside]) if any(tile.clouds for tile in tiles) else np.empty((0, 2))
    for place, (tile, name) in enumerate(zip(tiles, names, strict=True)):
        left = (width - columns * pitch) / 2 + place % columns * pitch + EDGE
        box = np.array([left, height - bottoms[place // columns], side, side])
        axes = figure.add_axes(tuple(box / np.tile([width, height], 2)), xticks=[], yticks=[])
        axes.set_anchor("N")
        axes.spines[:].set_color("#999999")
        axes.set_title(name, y=1, pad=72 * EDGE, **lettering.STYLE)
        _draw(axes, tile, frame)
    return figure
