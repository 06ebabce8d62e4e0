"""The costs from one cloud for each input to a common support."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bench_ot._geometry.base import Geometry, OperatorFactory
from bench_ot._geometry.clouds import cloud, points
from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.clouds.distant_clouds import CloudPair
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.metrics import Metric, Norm, PointCost
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.protocols import Coarsenable, CoarseSpace, HasCells, HasRows
from bench_ot._kernels.core.rows import Rows
from bench_ot._support.arrays import Floats, Indices, Mask, frozen

GAUSS_TRANSFORM_FROM = 256  # the fewest points that each cloud must have


def describe_clouds(sizes: Sequence[int], k: int, dimension: int, metric: PointCost) -> str:
    fewest, most = min(sizes), max(sizes)
    counts = f"{most}" if fewest == most else f"{fewest} to {most}"
    return f"{len(sizes)} PointClouds({counts} and {k} points in {dimension}-D, {metric})"


class CloudsGeometry(HasRows, HasCells, Coarsenable):
    """`x` and `y` are stacks of clouds. One has a cloud for each input, and the other just one."""

    kind = "PointClouds"
    forbids = may_be_negative = False

    def __init__(self, x: Floats, y: Floats, metric: Metric, sizes: Sequence[int] = ()) -> None:
        self._given = frozen(x), frozen(y), metric
        self.x, self.y, self.norm = metric.embedded(x), metric.embedded(y), metric.norm
        self.dimension = self.x.shape[2]
        self.coarsens = self.norm.is_squared_euclidean and self.dimension <= cloud.FEW_AXES
        self.matrices, self.shape = max(len(x), len(y)), (x.shape[1], y.shape[1])
        is_large = math.prod(self.shape) >= cloud.LARGE and min(self.shape) >= GAUSS_TRANSFORM_FROM
        self.suits_gauss_transform = self.coarsens and is_large
        self._sizes = sizes or [self.shape[0]] * self.matrices

    def __repr__(self) -> str:
        x, _, metric = self._given
        return describe_clouds(self._sizes, self.shape[1], x.shape[2], metric)

    def clouds(self) -> tuple[list[Floats], list[Floats]]:
        return list(self.x), list(self.y)

    @property
    def compiled_norm(self) -> Norm:
        return self.norm

    @cached_property
    def rows(self) -> Rows:
        prunes = self.suits_gauss_transform and self.shape[1] >= points.PRUNED_FROM
        prunes = prunes and all(map(points.is_in_tree_order, self.y))
        return Rows.of_points(self.x, self.y, self.norm.code, prunes)

    @cached_property
    def range(self) -> tuple[float, float]:
        lows, highs = zip(*(part.range for part in self.parts()), strict=True)
        return min(lows), max(highs)

    @cached_property
    def loose_range(self) -> tuple[float, float]:
        lows, highs = zip(*(part.loose_range for part in self.parts()), strict=True)
        return min(lows), max(highs)

    @cached_property
    def span(self) -> float:
        return max(part.span for part in self.parts())

    def half_mean_cost_bound(self, weights: Floats) -> float:
        return max(part.half_mean_cost_bound(weights) for part in self.parts())

    def of_input(self, index: int) -> CloudGeometry:
        x, y, metric = self._given
        return CloudGeometry(x[index % len(x), : self._sizes[index]], y[index % len(y)], metric)

    def check_support(self, masses: Floats | None, axis: int, index: int = 0) -> None:
        x, y, metric = self._given
        support = y[0] if axis else x[index, : self._sizes[index]]
        flat = None if masses is None else masses.ravel()
        metric.check_points(support, flat, "y" if axis else f"cloud {index}")

    def onto(self, targets: Floats) -> "CloudsGeometry":
        return CloudsGeometry(self._given[0], targets[None], self._given[2], self._sizes)

    def mean_costs(self, index: int, v: Floats, eta: float, operators: OperatorFactory) -> Floats:
        return self._part(index).mean_costs(0, v, eta, operators)

    def c_transform(self, g: Floats) -> Floats:
        return np.vstack(
            [self._part(a).c_transform(potential[None]) for a, potential in enumerate(g)]
        )

    @cached_property
    def _first(self) -> CloudGeometry:
        """The first input's geometry. It is kept because it caches the support's box."""
        return self._part(0)

    def gains_from_coarsening(self, eta: float) -> bool:
        return len(self.y) == 1 and self._first.gains_from_coarsening(eta)

    def coarse_space(self, eta: float, inputs: int, threads: int = 1) -> CoarseSpace:
        return self._first.coarse_space(eta, inputs, threads)

    def _part(self, index: int) -> CloudGeometry:
        return CloudGeometry(self.x[index % len(self.x)], self.y[index % len(self.y)], self.norm)

    def parts(self) -> list[CloudGeometry]:
        return [self._part(index) for index in range(self.matrices)]

    def transposed(self) -> "CloudsGeometry":
        return CloudsGeometry(self.y, self.x, self.norm)

    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> HasRows:
        if len(inputs) == 1:
            return self._part(inputs[0]).select(inputs, rows, columns)

        def kept(stack: Floats, chosen: Indices | None) -> Floats:
            stack = stack if chosen is None else stack.take(chosen, axis=1)
            keeps_all = len(stack) == 1 or np.array_equal(inputs, np.arange(len(stack)))
            return stack if keeps_all else stack[inputs]

        return CloudsGeometry(kept(self.x, rows), kept(self.y, columns), self.norm)

    def arguments(self) -> dict[str, Any]:
        x, y, metric = self._given
        samples = [
            padded[:size] for padded, size in zip(metric.stated(x), self._sizes, strict=True)
        ]
        return {"samples": samples, "y": metric.stated(y[0]), **metric.arguments()}

    def row_count(self, index: int) -> int:
        return self._sizes[index]

    def column_order(self, columns: Indices) -> Indices:
        return self._part(0).column_order(columns)

    def bilinear(self, left: Floats, right: Floats) -> Floats:
        parts = (self._part(a).bilinear(left[[a]], right[[a]]) for a in range(len(left)))
        return np.concatenate(list(parts))

    def without_offsets(
        self, has_mass: Mask, eta: float, constraint: Floats | None
    ) -> tuple[Geometry, Offsets] | None:
        def matrix() -> Floats:
            return CloudGeometry(np.vstack(list(self.x)), self.y[0], self.norm).matrix()

        clouds = CloudPair(self.x, self.y[0], has_mass, eta, constraint, matrix)
        if (rest := self.norm.without_offsets(clouds)) is None:
            return None
        if rest.y is None:
            return DenseGeometry.of(list(rest.x)), rest.offsets
        return CloudsGeometry(rest.x, rest.y[None], self.norm), rest.offsets
