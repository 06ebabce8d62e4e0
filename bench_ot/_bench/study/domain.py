"""Finds where a problem's points lie, on a grid, a mesh or in a cloud, so as to draw measures."""

import math
from collections.abc import Sequence

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.clouds.cloud_list import CloudsGeometry
from bench_ot._geometry.clouds.function import FunctionsGeometry
from bench_ot._geometry.protocols import Embedded, HasSparseRows, OnGrid
from bench_ot._geometry.spaces import FLAT
from bench_ot._io.meshes import canvas
from bench_ot._plans.base import Plans
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.reduction import Reduced
from bench_ot._support.arrays import Floats, Indices

Sides = tuple[int, ...]
ROWS_CHECKED, CANVAS_SIDE = 8, 256


def _sides_from(first_row: Floats) -> Sides | None:
    """Guesses the sides from the costs to a corner, which drop where a row of the grid ends."""
    sides: Sides = ()
    while len(first_row) > 1:
        falls = np.flatnonzero(first_row[1:] <= first_row[:-1])
        side = int(falls[0]) + 1 if falls.size else len(first_row)
        if side < 2 or len(first_row) % side:
            return None
        sides, first_row = (side, *sides), first_row[::side]
    return sides


def grid_of_matrix(geometry: Geometry) -> Sides | None:
    """Returns a grid's sides if the matrix is a translation-invariant cost on that grid."""
    n, k = geometry.shape
    if n != k or isinstance(geometry, HasSparseRows):
        return None
    first = geometry.block(0, 1)[0]
    if not (sides := _sides_from(first)):
        return None
    for row in np.linspace(1, n - 1, ROWS_CHECKED, dtype=int).tolist():
        places = zip(sides, np.unravel_index(row, sides), strict=True)
        steps = np.ix_(*(np.abs(np.arange(side) - place) for side, place in places))
        expected = first.reshape(sides)[steps].ravel()
        if not np.allclose(geometry.block(row, row + 1)[0], expected, rtol=1e-4, atol=0):
            return None
    return sides


class Domain:
    """The points of a problem. `shapes` are the array shapes of its input files, if known."""

    def __init__(self, formulation: Formulation, shapes: Sequence[Sides] = ()) -> None:
        self._formulation, geometry = formulation, formulation.geometry
        self._shapes = [*shapes, *(masses.shape for masses in formulation.given_masses)]
        self.is_cloud, self._grid = False, None
        self.canvas = canvas.of(formulation.cost, CANVAS_SIDE)
        if self.canvas:
            self._shapes = []
        elif isinstance(geometry, OnGrid):
            self._grid, self._shapes = tuple(geometry.sides), []
        elif isinstance(geometry, Embedded | CloudsGeometry | FunctionsGeometry):
            self.is_cloud, self._shapes = True, []
        else:
            self._grid = grid_of_matrix(geometry)

    def sides(self, points: int, index: int = 0) -> Sides:
        """Returns the shape in which to draw a measure, without axes of length 1."""
        known = [*self._shapes[index : index + 1], self._grid or (), *self._shapes]
        fitting = (tuple(side for side in shape if side > 1) for shape in known)
        return next((s for s in fitting if len(s) > 1 and math.prod(s) == points), (points,))

    @property
    def common_sides(self) -> Sides | None:
        """The grid that the source and the target share. A matrix on a line counts as no grid."""
        n, k = self._formulation.geometry.shape
        sides = self.sides(n)
        is_spatial = len(sides) > 1 or isinstance(self._formulation.geometry, OnGrid)
        return sides if is_spatial and sides == self.sides(k, 1) else None

    def points(self, index: int | None) -> Floats:
        """Returns the first two coordinates of an input's points, or for None of the columns'."""
        geometry = self._formulation.geometry.of_input(index or 0)
        assert isinstance(geometry, Embedded)
        return (geometry.targets if index is None else geometry.sources)[:, :2]

    def images(self, reduced: Reduced, plans: Plans, rows: Indices) -> Floats:
        """Returns the same of the barycentric map, at some rows of the reduced problem."""
        geometry = self._formulation.geometry
        assert isinstance(geometry, Embedded)
        space, sources, targets = geometry.metric.space, geometry.sources, geometry.targets
        if space == FLAT:
            sources, targets = sources[:, :2], targets[:, :2]
        lifted = space.lifted(targets[reduced.columns])
        centre = lifted.mean(axis=0)  # centring avoids cancellation in the means
        means = centre + plans.apply(0, lifted - centre)[rows] / plans.rows[0, rows, None]
        return space.projected(means, sources[reduced.rows[rows]], targets)[:, :2]
