"""A connected triangle mesh: its checks, its sizes, and its geodesic distances."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.clouds.points import in_tree_order
from bench_ot._geometry.surfaces.bisection import squared_sides, without_long_edges
from bench_ot._kernels.surfaces.marching import Corners, Front
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, as_numbers, finite_copy, frozen, reject

LANDMARKS = 8
LONG_EDGE = 2.2  # times the edge of as many equilateral faces with the same area
SMALLEST, LARGEST = 1e-50, 1e50  # of the mesh's extent, whose fourth power must be a normal number


def _checked_vertices(given: ArrayLike) -> Floats:
    vertices = finite_copy(given, "vertices")
    if vertices.ndim != 2 or len(vertices) < 3 or vertices.shape[1] < 2:
        raise ValueError(
            "vertices must have a row of two or more coordinates for each of three or more "
            f"vertices, not shape {vertices.shape}"
        )
    if not SMALLEST < (extent := np.ptp(vertices, axis=0).max()) < LARGEST:
        raise ValueError(
            f"the vertices span {extent:.3g}, which is not between {SMALLEST} and {LARGEST}"
        )
    return frozen(vertices)


def _checked_faces(given: ArrayLike, count: int) -> Indices:
    faces = as_numbers(given, "faces")
    if faces.ndim != 2 or faces.shape[1] != 3 or not len(faces):
        raise ValueError(
            f"faces must have a row of three vertex numbers for each triangle, not shape "
            f"{faces.shape}; split other polygons into triangles"
        )
    reject(faces != np.floor(faces), "faces has a number that is not whole")
    outside = (faces < 0) | (faces >= count)
    reject(outside, f"faces names a vertex that is not between 0 and {count - 1}")
    faces = np.array(faces, dtype=np.intp, order="C")
    faces.setflags(write=False)
    return faces


def _distinct_triangles(faces: Indices) -> Indices:
    """Drops repeated faces, and those that name a vertex twice."""
    ordered = np.sort(faces, axis=1)
    ordered = ordered[np.lexsort(ordered.T)]
    is_new = np.diff(ordered, axis=0, prepend=-1).any(axis=1)
    return ordered[is_new & np.diff(ordered, axis=1).all(axis=1)]


def _require_one_piece(triangles: Indices, count: int) -> None:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    unused = np.flatnonzero(np.bincount(triangles.ravel(), minlength=count) == 0)
    if len(unused):
        raise ValueError(
            f"the mesh has unused vertices: {len(unused)} of them are in no triangle, and the "
            f"first is vertex {unused[0]}; remove them and renumber the faces"
        )
    ends = triangles[:, :2].ravel(), triangles[:, 1:].ravel()
    edges = sparse.coo_array((np.ones(len(ends[0])), ends), (count, count))
    pieces, labels = connected_components(edges, directed=False)
    if pieces > 1:
        raise ValueError(
            f"the mesh has {pieces} separate components, and no path joins vertex 0 to vertex "
            f"{np.argmax(labels != labels[0])}; make a Surface of each, or merge vertices that "
            "coincide"
        )


def _face_areas(vertices: Floats, triangles: Indices) -> Floats:
    x, y = (vertices[corner] - vertices[triangles[:, 0]] for corner in triangles.T[1:])
    xx, xy, yy = (np.einsum("ij,ij->i", *pair) for pair in ((x, x), (x, y), (y, y)))
    return np.sqrt((xx * yy - xy**2).clip(0.0)) / 2


def _mean_edge(squares: Floats, areas: Floats) -> float:
    return math.sqrt(areas @ squares.mean(axis=1) / areas.sum())


class Mesh:
    """`vertices`, `faces`, `given_areas` and `spacing` are those of the mesh as it was given.

    All else is of the same surface with its long edges split, so that a path can stop along them.
    There each run of eight vertices is a compact patch, and given vertex i is at `places[i]`.
    """

    def __init__(self, vertices: ArrayLike, faces: ArrayLike) -> None:
        self.vertices = _checked_vertices(vertices)
        count = len(self.vertices)
        self.faces = _checked_faces(faces, count)
        triangles = _distinct_triangles(self.faces)
        _require_one_piece(triangles, count)
        self._measure(triangles)
        even_edge = math.sqrt(self.area / len(triangles) * 4 / math.sqrt(3))
        points, triangles = without_long_edges(self.vertices, triangles, LONG_EDGE * even_edge)
        self.size, self.face_areas = len(points), _face_areas(points, triangles)
        self.squared_sides = squares = squared_sides(points, triangles)
        # The length that a kernel must resolve.
        self.resolution = max(_mean_edge(squares, self.face_areas), math.sqrt(squares.max()) / 2)
        chart = self._from_landmarks(Front(Corners(points, triangles)))
        self.diameter = float(chart.max())
        # A vertex's distances from the landmarks tell the two sides of a fold apart.
        order = in_tree_order(chart)
        places = np.argsort(order)
        self.chart, self.places, self.triangles = chart[order], places[:count], places[triangles]
        self._corners = Corners(points[order], self.triangles)

    def __reduce__(self) -> tuple[type, tuple[Floats, Indices]]:
        return Mesh, (self.vertices, self.faces)

    def _measure(self, triangles: Indices) -> None:
        areas = _face_areas(self.vertices, triangles)
        squares, self.area = squared_sides(self.vertices, triangles), float(areas.sum())
        if self.area <= 1e-8 * squares.sum():
            raise ValueError("the mesh has only zero-area faces; for a curve, use bo.Graph")
        self.spacing = _mean_edge(squares, areas)
        self.given_areas = frozen(np.bincount(triangles.ravel(), areas.repeat(3)) / 3)

    def _from_landmarks(self, front: Front) -> Floats:
        """Returns the distances from a few vertices, each the farthest from the earlier ones."""
        gaps, rows = front.rows(np.array([0]), deadline.poll)[0], list[Floats]()
        for _ in range(LANDMARKS):
            rows.append(front.rows(gaps.argmax(keepdims=True), deadline.poll)[0])
            gaps = np.min(rows, axis=0)
        return np.stack(rows, axis=1)

    @cached_property
    def areas(self) -> Floats:
        """A third of each vertex's faces. It is positive even where those have no area."""
        thirds = np.bincount(self.triangles.ravel(), self.face_areas.repeat(3)) / 3
        return np.maximum(thirds, 1e-3 * self.area / self.size)

    def front(self) -> Front:
        return Front(self._corners)

    def squared_distances(self, places: Indices) -> Floats:
        rows = self.front().rows(places, deadline.poll)
        return np.square(rows, out=rows)

    def nearest_nodes(self, spacing: float) -> Indices:
        """Picks vertices at least `spacing` apart, and returns each vertex's nearest of them."""
        return self.front().sample(spacing, deadline.poll)
