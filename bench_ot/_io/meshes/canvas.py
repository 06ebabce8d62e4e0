"""Pictures of masses on a surface or a graph. Their size does not grow with the mesh."""

import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bench_ot._geometry.cost import Cost
from bench_ot._geometry.graphs.graph import Graph
from bench_ot._geometry.surfaces.surface import Surface
from bench_ot._io.meshes import layout
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, Mask

MARGIN = 0.03  # of the picture's side
HIDDEN = 0.6  # the strength of mass that lies in a fold
LEAST_AREA = 0.05  # of the median vertex's
CANDIDATES = 2**20  # pixels that are tested against their triangles at a time
MOST_EDGE_PIXELS = 2**22


class Fragments(NamedTuple):
    """Each gives a pixel a weighted sum of the masses at a few points."""

    pixels: Indices
    points: Indices
    weights: Floats


@dataclass(frozen=True)
class Canvas:
    shading: Floats  # the brightness of the bare surface or graph; 0 beside it
    fragments: list[Fragments]
    places: Floats  # (views, n, 2), across and down, as shares of the picture's sides
    views: Indices  # the one in which each point is seen

    def painted(self, masses: Floats) -> Floats:
        """Returns each pixel's strongest fragment, as a share of the strongest of all."""
        picture = np.zeros(self.shading.size)
        for pixels, points, weights in self.fragments:
            np.maximum.at(picture, pixels, (masses.ravel()[points] * weights).sum(axis=1))
        return picture.reshape(self.shading.shape) / (picture.max() or 1.0)


def coloured(picture: Floats, shading: Floats) -> Any:
    """Returns RGB bytes: yellow to red on grey, and white beside the surface."""
    from matplotlib import colormaps

    opacity = np.minimum(6 * picture, 1.0)[..., None]
    colours = colormaps["YlOrRd"](0.2 + 0.8 * picture)[..., :3]
    grey = np.where(shading > 0, shading, 1.0)[..., None]
    return np.round(255 * (opacity * colours * (0.5 + grey / 2) + (1 - opacity) * grey)).astype(
        "u1"
    )


def areas_of(surface: Surface) -> Floats:
    """The areas to divide masses by. A vertex with almost none must not outshine all the others."""
    areas = surface.areas
    return np.maximum(areas, LEAST_AREA * np.median(areas[areas > 0]))


def _fitted(points: Floats, side: int, views: int) -> tuple[Floats, int, int]:
    """Scales points into a view, in pixels from its top left. Returns its height and width too."""
    margin, extent = MARGIN * side, np.ptp(points, axis=0)
    room = np.array([side, side / views]) - 2 * margin
    scale = 1 / ((extent / room).max() or 1.0)
    width, height = np.maximum(np.ceil(scale * extent + 2 * margin), side // 4).astype(int).tolist()
    centred = (points - (points.min(axis=0) + points.max(axis=0)) / 2) * [scale, -scale]
    return centred + np.array([width, height]) / 2, height, width


def _runs(counts: Indices) -> tuple[Indices, Indices]:
    """Lists each index so many times, with a counter beside it."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]


def _pixels(places: Any, width: int) -> Indices:
    """Numbers the pixels that hold these places, row by row."""
    return places[:, 1].astype(np.intp) * width + places[:, 0].astype(np.intp)


def _cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _rasterised(places: Floats, faces: Indices, width: int) -> Fragments:
    """Finds the pixels whose centres lie in each triangle, with their barycentric coordinates."""
    corners = places[faces] - 0.5
    low = np.ceil(corners.min(axis=1)).astype(np.intp)
    sides = np.floor(corners.max(axis=1)).astype(np.intp) + 1 - low
    areas = _cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    counts, found = sides.prod(axis=1) * (areas != 0), []
    starts = np.flatnonzero(np.diff(counts.cumsum() // CANDIDATES)) + 1
    for part in np.split(np.arange(len(faces)), starts):
        deadline.poll()
        owners, steps = _runs(counts[part])
        owners = part[owners]
        pixels = low[owners] + np.column_stack(np.divmod(steps, sides[owners, 0])[::-1])
        spokes = corners[owners] - pixels[:, None]
        weights = _cross(np.roll(spokes, -1, axis=1), np.roll(spokes, 1, axis=1))
        weights /= areas[owners, None]
        inside = (weights > -1e-9).all(axis=1)
        found.append(
            (_pixels(pixels[inside], width), faces[owners[inside]], weights[inside].clip(0))
        )
    return Fragments(*map(np.concatenate, zip(*found, strict=True)))


def _brightness(vertices: Floats, faces: Indices) -> Floats:
    """Each vertex's, under a light at the viewer. It is the same whichever way faces are turned."""
    corners = vertices[faces] / np.ptp(vertices)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing, whole = (
        np.bincount(faces.ravel(), x.repeat(3))
        for x in (np.abs(normals[:, 2]), np.linalg.norm(normals, axis=1))
    )
    return 0.45 + 0.45 * facing / np.where(whole > 0, whole, 1.0)


def _facing_the_viewer(vertices: Floats) -> Floats:
    """Turns the longest axis across, and the shortest towards the viewer, without mirroring."""
    centred = np.pad(vertices - vertices.mean(axis=0), [(0, 0), (0, 1)])
    axes = np.argsort(-np.ptp(centred, axis=0), kind="stable")[:3]
    if vertices.shape[1] == 2:
        return centred
    is_mirrored = np.linalg.det(np.eye(3)[axes.argsort()]) < 0
    return centred[:, axes] * [1, 1, -1 if is_mirrored else 1]


def _of_surface(surface: Surface, side: int) -> Canvas:
    """Shows the mass per area from two opposite sides, one above the other."""
    vertices, faces, areas = _facing_the_viewer(surface.vertices), surface.faces, areas_of(surface)
    count = 2 if vertices[:, 2].any() else 1
    front, height, width = _fitted(vertices[:, :2], side, count)
    pixels, points, weights = _rasterised(front, faces, width)
    depths, light = (
        (x[points] * weights).sum(axis=1) for x in (vertices[:, 2], _brightness(vertices, faces))
    )
    nearest, farthest = np.full((2, height * width), [[-np.inf], [np.inf]])
    np.maximum.at(nearest, pixels, depths)
    np.minimum.at(farthest, pixels, depths)
    middle = np.nan_to_num(nearest) / 2 + np.nan_to_num(farthest) / 2

    def in_view(chosen: Indices, is_behind: Mask | bool) -> Indices:
        rows, columns = np.divmod(chosen, width)
        return np.where(is_behind, (height + rows + 1) * width - 1 - columns, chosen)

    shading, fragments = np.zeros(count * height * width), []
    for view, extreme in enumerate([nearest, farthest][:count]):
        seen = depths == extreme[pixels]
        shading[shown := in_view(pixels[seen], bool(view))] = light[seen]
        fragments.append(Fragments(shown, points[seen], weights[seen] / areas[points[seen]]))
    # What lies in a fold shows through on the nearer side, and so does a vertex between pixels.
    shown = in_view(pixels, depths < middle[pixels])
    fragments.append(Fragments(shown, points, HIDDEN * weights / areas[points]))
    own = _pixels(front, width)
    is_behind = vertices[:, 2] < middle[own]
    every = np.arange(len(own))[:, None]
    fragments.append(Fragments(in_view(own, is_behind), every, HIDDEN / areas[every]))
    places = np.array([front, front * [-1, 1] + [width, height]][:count]) / [width, count * height]
    return Canvas(shading.reshape(-1, width), fragments, places, is_behind.astype(np.intp))


def _of_graph(graph: Graph, side: int) -> Canvas:
    """Shows each node's mass as the colour of a disc."""
    edges = graph.lengths.tocoo()
    places, height, width = _fitted(layout.of_graph(edges), side, 1)
    starts, moves = places[edges.row], places[edges.col] - places[edges.row]
    counts = 2 + 2 * np.abs(moves).max(axis=1, initial=0).astype(np.intp)
    every_nth = slice(None, None, 1 + int(counts.sum()) // MOST_EDGE_PIXELS)
    starts, moves, counts = starts[every_nth], moves[every_nth], counts[every_nth]
    owners, steps = _runs(counts)
    lines = starts[owners] + moves[owners] * (steps / (counts[owners] - 1))[:, None]
    shading = np.zeros(height * width)
    shading[_pixels(np.vstack([lines, places]), width)] = 0.72
    radius = np.clip(0.3 * side / np.sqrt(len(places)), 0.5, 0.8 * MARGIN * side)
    offsets = np.indices((2 * int(radius) + 1,) * 2).reshape(2, -1).T - int(radius)
    disc = _pixels(offsets[np.hypot(*offsets.T) <= radius], width)
    pixels = (_pixels(places, width)[:, None] + disc).ravel()
    nodes = np.arange(len(places)).repeat(len(disc))[:, None]
    discs, views = Fragments(pixels, nodes, np.ones(nodes.shape)), np.zeros(len(places), np.intp)
    return Canvas(shading.reshape(-1, width), [discs], places[None] / [width, height], views)


_made = weakref.WeakKeyDictionary[Cost, dict[int, Canvas]]()  # a page paints many answers on one


def of(cost: Cost, side: int) -> Canvas | None:
    """Returns a canvas of about `side` pixels each way, if the cost is a surface or a graph."""
    if not isinstance(cost, Surface | Graph):
        return None
    if side not in (made := _made.setdefault(cost, {})):
        made[side] = _of_surface(cost, side) if isinstance(cost, Surface) else _of_graph(cost, side)
    return made[side]
