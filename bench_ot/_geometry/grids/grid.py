"""The public cost between the points of a regular grid."""

import math
from collections.abc import Sequence
from typing import Any

from bench_ot._geometry.cost import Cost
from bench_ot._geometry.grids.grid_geometry import GridGeometry
from bench_ot._geometry.grids.selection import Selection
from bench_ot._geometry.grids.separable_grids import CityblockGrid, SquaredGrid
from bench_ot._geometry.metrics import CITYBLOCK, NORMS, SQEUCLIDEAN, Norm
from bench_ot._support import machine
from bench_ot._support.arrays import integer, number
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.names import unknown

SEPARABLE: dict[Norm, type[GridGeometry]] = {SQEUCLIDEAN: SquaredGrid, CITYBLOCK: CityblockGrid}


def _listed(given: Any) -> list[Any]:
    has_axes = isinstance(given, Sequence) or getattr(given, "ndim", 0) > 0
    return list(given) if has_axes else [given]


class Grid(Cost, geometry=GridGeometry):
    """The cost between the points of a regular grid, for histograms, images and volumes.

    The points are numbered in row-major order. No matrix is stored.

    Parameters
    ----------
    shape : int or sequence of int
        The number of points along each axis.
    metric : {"sqeuclidean", "cityblock", "euclidean", "chebyshev"}
        The cost between two points. The last two are far slower on a large grid.
    spacing : float or sequence of float, optional
        The distance between neighbours, or one for each axis. By default the longest side has
        length 1, and cells are square.

    Raises
    ------
    ValueError
        For an unknown metric, a side or a spacing that is not positive, or a grid too large to
        solve on in the memory available.

    Examples
    --------
    Opposite corners are 1 and 0.5 apart along the axes.

    >>> grid = bo.Grid((5, 3))
    >>> grid.spacing, grid.range
    ((0.25, 0.25), (0.0, 1.25))
    """

    _inner: GridGeometry

    @ignoring_float_errors
    def __init__(
        self,
        shape: int | Sequence[int],
        metric: str = "sqeuclidean",
        spacing: float | Sequence[float] | None = None,
    ) -> None:
        given = _listed(shape)
        if not given:
            raise ValueError("a grid's shape needs at least one axis")
        if str(metric) not in NORMS:
            raise unknown("grid metric", metric, NORMS)
        sides = tuple(integer(side, "each side of a grid's shape") for side in given)
        if spacing is None:
            spacing = 1 / max(max(sides) - 1, 1)
        steps = _listed(spacing)
        if len(steps) not in (1, len(sides)):
            raise ValueError(f"spacing has {len(steps)} entries and the grid {len(sides)} axes")
        steps = [number(step, "spacing") for step in steps] * (len(sides) // len(steps))
        if not 1e-100 < min(steps) <= max(steps) < 1e100:
            raise ValueError(f"spacing must lie between 1e-100 and 1e100, not {spacing}")
        size = math.prod(sides)
        machine.require_memory(400.0 * size, "solving on this grid", "use a coarser one")
        norm, points = NORMS[str(metric)], Selection(size)
        geometry = SEPARABLE.get(norm, GridGeometry)
        super().__init__(geometry(norm, sides, tuple(steps), points, points))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return self._inner.sides

    @property
    def metric(self) -> str:
        """The metric's name."""
        return self._inner.metric.name

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between neighbours along each axis."""
        return self._inner.spacing
