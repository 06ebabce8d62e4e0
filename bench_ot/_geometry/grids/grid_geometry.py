"""The geometry behind `Grid`, for any norm."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.grids.selection import Selection
from bench_ot._geometry.line import Line, Sorted
from bench_ot._geometry.metrics import NamedNorm
from bench_ot._geometry.protocols import HasRows, OnGrid
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.small.packed import Entries
from bench_ot._support.arrays import Floats, Indices


class GridGeometry(HasRows, OnGrid):
    """It is swept row by row like a cloud, unless a subclass is separable."""

    kind = "Grid"
    forbids = False

    def __init__(
        self,
        metric: NamedNorm,
        sides: tuple[int, ...],
        spacing: tuple[float, ...],
        row_points: Selection,
        column_points: Selection,
    ) -> None:
        self.metric, self.sides, self.spacing = metric, sides, spacing
        self.row_points, self.column_points = row_points, column_points
        self.shape = (len(row_points), len(column_points))
        self.unit_costs = [step**self.metric.power for step in spacing]
        self.range = (0.0, float(self._cost_of([side - 1.0 for side in sides])))

    def __repr__(self) -> str:
        return f"Grid({' x '.join(map(str, self.sides))}, {self.metric})"

    def _cost_of(self, steps: list[Any]) -> Any:
        """Returns the cost of a move by so many steps along each axis."""
        axes = zip(self.unit_costs, steps, strict=True)
        return self.metric.combined([unit * abs(x) ** self.metric.power for unit, x in axes])

    def _axis_indices(self, points: Selection) -> tuple[Indices, ...]:
        return np.unravel_index(points.grid_indices, self.sides)

    def _coordinates(self, points: Selection) -> Floats:
        return np.stack(self._axis_indices(points), axis=1) * np.array(self.spacing)

    @property
    def sources(self) -> Floats:
        return self._coordinates(self.row_points)

    @property
    def targets(self) -> Floats:
        return self._coordinates(self.column_points)

    def as_cloud(self) -> CloudGeometry:
        return CloudGeometry(self.sources, self.targets, self.metric)

    def from_points(self, points: Floats) -> CloudGeometry:
        return self.as_cloud().from_points(points)

    def onto_sources(self, points: Floats) -> CloudGeometry:
        return self.as_cloud().onto_sources(points)

    @cached_property
    def rows(self) -> Rows:
        return Rows.of_points(self.sources[None], self.targets[None], self.metric.code)

    @cached_property
    def entries(self) -> Entries:
        return Entries.of_points(self.sources, self.targets, self.metric.code)

    def _between(self, rows: Selection, columns: Selection) -> Self:
        return type(self)(self.metric, self.sides, self.spacing, rows, columns)

    def transposed(self) -> Self:
        return self._between(self.column_points, self.row_points)

    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> Self:
        if rows is None and columns is None:
            return self
        return self._between(self.row_points.narrowed(rows), self.column_points.narrowed(columns))

    def arguments(self) -> dict[str, Any]:
        return {"shape": self.sides, "metric": self.metric.name, "spacing": self.spacing}

    def is_symmetric(self) -> bool:
        return np.array_equal(self.sources, self.targets)

    def neighbour_cost(self) -> float:
        steps = zip(self.unit_costs, self.sides, strict=True)
        return min((unit for unit, side in steps if side > 1), default=math.inf)

    @cached_property
    def typical_spread(self) -> float:
        return self.range[1] / 2

    @cached_property
    def line(self) -> Line | None:
        axis = self.sides.index(max(self.sides))
        if self.sides[axis] < self.row_points.total:
            return None
        selections = self.row_points, self.column_points
        x, y = (Sorted.of(points.grid_indices.astype(float)) for points in selections)
        return Line(x, y, self.unit_costs[axis], self.metric.power)

    def pair_costs(self, index: int, rows: Indices, columns: Indices) -> Floats:
        """Counts steps as integers, because differences of coordinates would be rounded."""
        if line := self.line:
            return line.pair_costs(rows, columns)
        starts = self._axis_indices(self.row_points.narrowed(rows))
        ends = self._axis_indices(self.column_points.narrowed(columns))
        return self._cost_of([1.0 * (x - y) for x, y in zip(starts, ends, strict=True)])
