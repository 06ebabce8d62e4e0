"""A connected triangle mesh: its checks, its sizes, and its geodesic distances."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.clouds.points import in_tree_order
from bench_ot._kernels.surfaces.marching import Corners, Front
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, as_numbers, finite_copy, frozen, reject

LANDMARKS = 8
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


class Mesh:
    """`vertices` and `faces` are as they were given. All else is in an order of its own.

    In that order, each run of eight vertices is a compact patch. Given vertex i is at `places[i]`.
    """

    def __init__(self, vertices: ArrayLike, faces: ArrayLike) -> None:
        self.vertices = _checked_vertices(vertices)
        self.size = len(self.vertices)
        self.faces = _checked_faces(faces, self.size)
        triangles = _distinct_triangles(self.faces)
        _require_one_piece(triangles, self.size)
        self._measure(triangles)
        chart = self._from_landmarks(Front(Corners(self.vertices, triangles)))
        self.diameter = float(chart.max())
        order = in_tree_order(chart)
        # A vertex's distances from the landmarks tell the two sides of a fold apart.
        self.chart, self.places = chart[order], np.argsort(order)
        self.triangles = self.places[triangles]
        self._corners = Corners(self.vertices[order], self.triangles)

    def __reduce__(self) -> tuple[type, tuple[Floats, Indices]]:
        return Mesh, (self.vertices, self.faces)

    def _measure(self, triangles: Indices) -> None:
        corners = self.vertices[triangles]
        sides = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        self.squared_sides = squares = (sides**2).sum(axis=2)  # each is opposite its corner
        products = (sides[:, 0] * sides[:, 1]).sum(axis=1)
        self.face_areas = np.sqrt((squares[:, 0] * squares[:, 1] - products**2).clip(0.0)) / 2
        self.area = float(self.face_areas.sum())
        if self.area <= 1e-7 * squares.sum():
            raise ValueError("the mesh has only zero-area faces; for a curve, use bo.Graph")
        self.spacing = math.sqrt(self.face_areas @ squares.mean(axis=1) / self.area)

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
