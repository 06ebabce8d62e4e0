"""Draws measures, maps and plans as a grid of tiles, each under its name."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench_ot._bench.report import rendering
from bench_ot._bench.report.options import PageOptions
from bench_ot._bench.report.rendering import MARGIN, WIDTH, text_height, wrapped
from bench_ot._bench.report.styles import COLOURS
from bench_ot._io.meshes.canvas import coloured
from bench_ot._support.arrays import Floats

MIN_TILE_WIDTH, MIN_MAP_WIDTH, MAX_TILE_WIDTH = 1.15, 1.7, 2.6  # in inches
SOURCE, TARGET, FAINT = COLOURS[2], COLOURS[1], "#666666"


@dataclass(frozen=True)
class Tile:
    """One small picture. `arrows` are a sketch's `map`, drawn over the picture or the clouds."""

    name: str
    picture: Floats | None = None
    clouds: Sequence[Floats] = ()  # rows of coordinates and a mass
    arrows: Floats | None = None
    plan: Floats | None = None
    notes: Sequence[str] = ()
    is_target: bool = False
    shading: Floats | None = None  # of the surface or the graph that `picture` lies on, in bytes


def _shared_limits(tiles: Sequence[Tile]) -> Floats:
    """Returns one square range that holds all the clouds, so that their shapes can be compared."""
    points = np.vstack([cloud[:, :-1] for tile in tiles for cloud in tile.clouds])
    middle = points.min(axis=0) / 2 + points.max(axis=0) / 2
    half = max(0.55 * np.ptp(points, axis=0).max(), 1e-12 * np.abs(middle).max()) or 1.0
    return np.column_stack([middle - half, middle + half])


def _draw_clouds(axes: Axes, tile: Tile, limits: Floats) -> None:
    opacity = 0.8 if tile.arrows is None else 0.45
    for cloud, colour in zip(tile.clouds, (SOURCE, TARGET)[tile.is_target :], strict=False):
        shares = cloud[:, -1] / cloud[:, -1].max(initial=1e-300)
        x, y = cloud[:, 0], cloud[:, 1]
        if cloud.shape[1] == 2:  # on a line, the height is a point's rank
            y = (x.argsort().argsort() + 0.5) / len(x)
        areas = np.clip(400 / max(len(cloud), 1), 3, 14) * shares
        axes.scatter(x, y, areas, colour, alpha=opacity, linewidths=0, rasterized=True)
    axes.set(xlim=limits[0], ylim=limits[1] if len(limits) > 1 else (-0.05, 1.05))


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


def _draw(axes: Axes, tile: Tile, limits: Floats) -> None:
    has_map, unit = tile.arrows is not None, (0.0, 1.0, 1.0, 0.0)
    if tile.plan is not None:
        axes.imshow(tile.plan, cmap="bone_r", vmin=0, interpolation="none", aspect="auto")
    elif tile.arrows is not None and tile.arrows.shape[1] == 3:
        _draw_map_of_a_line(axes, tile.arrows, list(limits[0]) if tile.clouds else [0, 1])
    elif tile.clouds:
        _draw_clouds(axes, tile, limits)
    elif tile.picture is not None and tile.shading is not None:
        colours, (height, width) = (
            coloured(tile.picture / 255, tile.shading / 255),
            tile.shading.shape,
        )
        axes.imshow(colours, interpolation="none", extent=unit, aspect=height / width)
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


@rendering.figure_settings()
def gallery(tiles: Sequence[Tile], options: PageOptions, related: Sequence[Tile] = ()) -> Figure:
    """Each picture is scaled separately. All clouds share their limits, with the `related` ones.

    Only the width of the user's figure size applies.
    """
    width = options.figure_size[0] if options.figure_size else WIDTH
    is_fine = any(x is not None for tile in tiles for x in (tile.arrows, tile.plan, tile.shading))
    fitting = max(int(width / (MIN_MAP_WIDTH if is_fine else MIN_TILE_WIDTH)), 1)
    columns = 2 if (fitting, len(tiles)) == (3, 4) else min(fitting, len(tiles))
    side = (width / columns if len(tiles) > 1 else min(width, MAX_TILE_WIDTH)) - 2 * MARGIN
    texts = (filter(None, [options.label(tile.name), *tile.notes]) for tile in tiles)
    titles = ["\n".join(wrapped(text, side, max_lines=4) for text in lines) for lines in texts]
    rows = [titles[start : start + columns] for start in range(0, len(tiles), columns)]
    height = sum(side + max(map(text_height, row)) + 3 * MARGIN for row in rows)
    figure = Figure(figsize=(width, height))
    grid = figure.add_gridspec(len(rows), columns)
    has_clouds = any(tile.clouds for tile in tiles)
    limits = _shared_limits([*tiles, *related]) if has_clouds else np.empty((0, 2))
    for index, (tile, title) in enumerate(zip(tiles, titles, strict=True)):
        axes = figure.add_subplot(grid[index], xticks=[], yticks=[], anchor="N")
        axes.spines[:].set_color("#999999")
        axes.set_title(title, y=1, pad=72 * MARGIN)
        _draw(axes, tile, limits)
        if axes.get_aspect() == "auto":
            axes.set_box_aspect(1)
    rendering.apply_layout(figure)
    return figure
