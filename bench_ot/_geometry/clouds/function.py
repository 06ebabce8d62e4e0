"""The cost that a user's function gives between points."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bench_ot._geometry.base import Geometry, relative_difference
from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.clouds.cloud_list import describe_clouds
from bench_ot._geometry.clouds.points import checked_points
from bench_ot._geometry.computed import ONLY, Computed, PartlyStored, Stored
from bench_ot._geometry.cost_function import CostFunction
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._geometry.protocols import Embedded, HasCells
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices


class FunctionGeometry(Computed, Embedded):
    kind = "PointCloud"
    metric: CostFunction

    def forms(self) -> tuple[type[Computed], type[PartlyStored], type[Stored]]:
        return FunctionGeometry, PartlyStoredFunction, StoredFunction

    @cached_property
    def dimension(self) -> int:  # type: ignore[override]
        return int(self._x.shape[1])

    @property
    def sources(self) -> Floats:
        return self._x

    @property
    def targets(self) -> Floats:
        return self._y

    def __repr__(self) -> str:
        n, k = self.shape
        return f"PointCloud({n} and {k} points in {self.dimension}-D, {self.metric})"

    def clouds(self) -> tuple[list[Floats], list[Floats]]:
        return [self._x], [self._y]

    def arguments(self) -> dict[str, Any]:
        return {"x": self._x, "y": self._y, **self.metric.arguments()}

    def identity(self) -> Any:
        """Code has no digest, so its costs between a sample of the points stand for it."""
        x, y = (each[:: 1 + len(each) // 64] for each in (self._x, self._y))
        return [self.kind, self._x, self._y, self.metric.costs(x, y).astype(np.float32)]

    def beside(self, x: Floats) -> "FunctionGeometry":
        """Returns the cost from other points to its targets. The two share one memory limit."""
        return FunctionGeometry(x, self._y, self.metric, self.family)

    def from_points(self, points: Floats) -> "FunctionGeometry":
        return FunctionGeometry(checked_points(points, "points"), self._y, self.metric)

    def onto_sources(self, points: Floats) -> CloudGeometry:
        """A function need not be least between equal points, so it cannot say which are near."""
        return CloudGeometry(checked_points(points, "points"), self._x, SQEUCLIDEAN)

    @property
    def may_be_negative(self) -> bool:
        return self.range[0] < 0

    @cached_property
    def _asymmetry(self) -> float:
        if not np.array_equal(self._x, self._y):
            return math.inf
        scale, mirrored = self.typical_spread, self.transposed()
        return max(
            relative_difference(block, mirrored.block(rows.start, rows.stop), scale)
            for rows, block in self.blocks(0)
        )

    def asymmetry(self) -> float:
        return self._asymmetry

    def is_symmetric(self) -> bool:
        return self._is_symmetric

    @cached_property
    def _is_symmetric(self) -> bool:
        return np.array_equal(self._x, self._y) and Geometry.is_symmetric(self)

    def pair_costs(self, index: int, rows: Indices, columns: Indices) -> Floats:
        if self._whole:
            return self._whole.pair_costs(index, rows, columns)
        # A few rows at a time are paired with just the columns that they need.
        costs, order = np.empty(len(rows)), np.argsort(rows, kind="stable")
        for first in range(0, len(rows), 64):
            part = order[first : first + 64]
            distinct, places = np.unique(rows[part], return_inverse=True)
            x, y = self._x[distinct], self._y[columns[part]]
            costs[part] = self.metric.costs(x, y)[places, range(len(y))]
            deadline.poll()
        return costs


class PartlyStoredFunction(PartlyStored, FunctionGeometry):
    pass


class StoredFunction(Stored, FunctionGeometry):
    pass


class FunctionsGeometry(HasCells):
    """A function's costs from one cloud for each input to a common support, or their transposes."""

    kind = "PointClouds"

    def __init__(self, parts: Sequence[Any], sizes: Sequence[int] = ()) -> None:
        """The parts have one shape. `sizes` count their rows without the padding."""
        self._parts, self.matrices, self.shape = parts, len(parts), parts[0].shape
        self._sizes = sizes or [self.shape[0]] * len(parts)

    @classmethod
    def of(
        cls, stack: Floats, y: Floats, metric: CostFunction, sizes: Sequence[int]
    ) -> "FunctionsGeometry":
        first = FunctionGeometry(stack[0], y, metric)
        return cls([first, *map(first.beside, stack[1:])], sizes)

    def __repr__(self) -> str:
        first = self._parts[0]
        return describe_clouds(self._sizes, self.shape[1], first.dimension, first.metric)

    def arguments(self) -> dict[str, Any]:
        samples = [x.sources[:size] for x, size in zip(self._parts, self._sizes, strict=True)]
        first = self._parts[0]
        return {"samples": samples, "y": first.targets, **first.metric.arguments()}

    def identity(self) -> Any:
        return [self.kind, list(self._sizes), *(part.identity() for part in self._parts)]

    def block(self, start: int, stop: int, index: int = 0) -> Floats:
        return self._parts[index].block(start, stop)

    def blocks(self, index: int) -> Iterator[tuple[slice, Floats]]:
        return self._parts[index].blocks(0)

    def pair_costs(self, index: int, rows: Indices, columns: Indices) -> Floats:
        return self._parts[index].pair_costs(0, rows, columns)

    @property
    def forbids(self) -> bool:
        return bool(sum(part.forbids for part in self._parts))  # so that every part is checked

    @property
    def range(self) -> tuple[float, float]:
        lows, highs = zip(*(part.range for part in self._parts), strict=True)
        return min(lows), max(highs)

    def clouds(self) -> tuple[list[Floats], list[Floats]]:
        x, y = zip(*((part.sources, part.targets) for part in self._parts), strict=True)
        return list(x), [y[0]] if all(np.array_equal(y[0], each) for each in y) else list(y)

    def costs_between(self, index: int, rows: Indices, columns: Indices) -> Floats:
        return self._parts[index].costs_between(0, rows, columns)

    def row_count(self, index: int) -> int:
        return self._sizes[index]

    def of_input(self, index: int) -> FunctionGeometry:
        part = self._parts[index]
        return part.beside(part.sources[: self._sizes[index]])

    def transposed(self) -> "FunctionsGeometry":
        return FunctionsGeometry([part.transposed() for part in self._parts])

    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> Geometry:
        n, k = (
            size if x is None else len(x)
            for size, x in zip(self.shape, (rows, columns), strict=True)
        )
        fits = self._parts[0].has_room_for(len(inputs) * n * k)
        parts = (self._parts[index].select(ONLY, rows, columns) for index in inputs.tolist())
        if len(inputs) == 1:
            return next(parts)
        if fits:
            return DenseGeometry.of([part.matrix() for part in parts])
        return FunctionsGeometry(list(parts))
