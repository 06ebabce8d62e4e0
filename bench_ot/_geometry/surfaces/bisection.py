"""Splits the long edges of a mesh, which leaves its shape as it is."""

import numpy as np

from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices

MOST_GROWTH = 4  # times the number of faces


def squared_sides(vertices: Floats, triangles: Indices) -> Floats:
    """Each side is in the column of the corner that it faces."""
    a, b, c = (vertices[corner] for corner in triangles.T)
    return np.stack([np.einsum("ij,ij->i", x, x) for x in (b - c, c - a, a - b)], axis=1)


def _bisected(vertices: Floats, triangles: Indices, limit: float) -> tuple[Floats, Indices] | None:
    """Halves each face at its longest side until none is over the limit. None if that is too many.

    A long edge is halved in every face that has it, though not always in the same round.
    """
    done, halved, given = list[Indices](), np.empty(0, np.intp), len(vertices)
    room = (MOST_GROWTH - 1) * len(triangles)
    while len(triangles):
        deadline.poll()
        squares = squared_sides(vertices, triangles)
        is_long = squares.max(axis=1) > limit**2
        done.append(triangles[~is_long])
        if (room := room - int(is_long.sum())) < 0:
            return None
        turns = (squares[is_long].argmax(axis=1)[:, None] + np.arange(3)) % 3
        apex, left, right = np.take_along_axis(triangles[is_long], turns, axis=1).T
        edges = np.minimum(left, right) << 32 | np.maximum(left, right)
        new = np.setdiff1d(edges, halved)
        vertices = np.vstack([vertices, (vertices[new >> 32] + vertices[new & 2**32 - 1]) / 2])
        order = np.argsort(halved := np.append(halved, new))
        middle = given + order[np.searchsorted(halved, edges, sorter=order)]
        triangles = np.vstack([np.c_[apex, left, middle], np.c_[apex, middle, right]])
    return vertices, np.vstack(done)


def without_long_edges(
    vertices: Floats, triangles: Indices, limit: float
) -> tuple[Floats, Indices]:
    """New vertices follow the given ones. The limit is raised if there would be too many."""
    while (found := _bisected(vertices, triangles, limit)) is None:
        limit *= 1.3
    return found
