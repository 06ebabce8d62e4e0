"""One cloud of points for each input, all onto the same support."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry import cloud, distant_clouds
from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.cloud import CloudGeometry, PointCloud
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.dense import DenseGeometry
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.protocols import HasRows
from bench_ot._kernels.rows import Rows
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, Indices, Mask, frozen


class CloudsGeometry(HasRows):
    """`x` and `y` are stacks of clouds: one has a cloud for each input, and the other only one."""

    kind = "PointClouds"
    forbids = False

    def __init__(self, x: Floats, y: Floats, metric: str, sizes: Sequence[int] = ()) -> None:
        self.x, self.y, self.metric = frozen(x), frozen(y), metric
        self.matrices, self.shape = max(len(x), len(y)), (x.shape[1], y.shape[1])
        self._sizes = sizes or [self.shape[0]] * self.matrices

    def __repr__(self) -> str:
        (n, k), fewest = self.shape, min(self._sizes)
        points = f"{n}" if fewest == n else f"{fewest} to {n}"
        space = f"{self.x.shape[2]}-D, {self.metric}"
        return f"{self.matrices} PointClouds({points} and {k} points in {space})"

    @cached_property
    def rows(self) -> Rows:
        return Rows.of_points(self.x, self.y, self.metric)

    def _part(self, index: int) -> CloudGeometry:
        return CloudGeometry(self.x[index % len(self.x)], self.y[index % len(self.y)], self.metric)

    def transposed(self) -> "CloudsGeometry":
        return CloudsGeometry(self.y, self.x, self.metric)

    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> HasRows:
        if len(inputs) == 1:
            return self._part(inputs[0]).select(inputs, rows, columns)

        def kept(stack: Floats, points: Indices | None) -> Floats:
            stack = stack if points is None else stack.take(points, axis=1)
            is_whole = len(stack) == 1 or np.array_equal(inputs, np.arange(len(stack)))
            return stack if is_whole else stack[inputs]

        return CloudsGeometry(kept(self.x, rows), kept(self.y, columns), self.metric)

    def operator(self, meter: Meter, threads: int, *, store: bool) -> GibbsOperator:
        return cloud.bounded_operator(self, meter, threads, store=store)

    def arguments(self) -> dict[str, Any]:
        samples = [x[:size] for x, size in zip(self.x, self._sizes, strict=True)]
        return {"samples": samples, "y": self.y[0], "metric": self.metric}

    def points_of(self, index: int) -> int:
        return self._sizes[index]

    def column_order(self, columns: Indices) -> Indices:
        return self._part(0).column_order(columns)

    def bilinear(self, left: Floats, right: Floats) -> Floats:
        parts = (self._part(a).bilinear(left[[a]], right[[a]]) for a in range(len(left)))
        return np.concatenate(list(parts))

    def levelled(
        self, has_mass: Mask, eta: float, constraint: Floats | None
    ) -> tuple[Geometry, Offsets] | None:
        if self.metric == "chebyshev":
            return None
        (m, n, _), y = self.x.shape, self.y[0]
        x, across = self.x.reshape(m * n, -1), np.linalg.norm(np.ptp(y, axis=0))
        if self.metric == "euclidean":
            if m * math.prod(self.shape) > cloud.STORED_ENTRIES:
                return None
            found = distant_clouds.euclidean(x, y, eta, CloudGeometry(x, y, self.metric).matrix)
            return found and (DenseGeometry.of(np.split(found[0], m)), _by_input(found[1], m))
        if self.metric == "cityblock":
            near = distant_clouds.cityblock(x, y, eta, constraint)
        elif np.linalg.norm(self.x[:, 0] - y[0], axis=1).max() < 2 * across:
            return None  # near enough, as a point of each shows
        else:
            parts = [points[rows] for points, rows in zip(self.x, has_mass, strict=True)]
            near = distant_clouds.squared_by_owner(
                x, y, parts, np.arange(m * n) // n, eta, constraint
            )
        if near is None:
            return None
        moved = CloudsGeometry(near.x.reshape(m, n, -1), near.y[None], self.metric)
        return moved, _by_input(near.offsets, m)


def _by_input(offsets: Offsets, inputs: int) -> Offsets:
    """From those of all the clouds taken as one."""
    return Offsets(offsets.rows.reshape(inputs, -1), offsets.columns, offsets.error)


class PointClouds(Cost, geometry=CloudsGeometry):
    """What a problem makes of a list of `PointCloud`s."""

    _inner: CloudsGeometry

    def __init__(self, samples: Sequence[ArrayLike], y: ArrayLike, metric: str) -> None:
        clouds = [PointCloud(x, y, metric) for x in samples]
        sizes, support = [len(each.x) for each in clouds], clouds[0].y
        shape = len(clouds), max(sizes), support.shape[1]
        machine.require_memory(16.0 * math.prod(shape), "these clouds", "use fewer points")
        stack = np.empty(shape)
        for points, each in zip(stack, clouds, strict=True):
            # A smaller cloud is filled up with points that get no mass.
            points[: len(each.x)], points[len(each.x) :] = each.x, each.x[0]
        super().__init__(CloudsGeometry(stack, support[None], metric, sizes))

    @classmethod
    def of(cls, clouds: Sequence[PointCloud]) -> Cost:
        first = clouds[0]
        for a, each in enumerate(clouds):
            if each.metric != first.metric:
                raise ValueError(
                    f"cloud {a} has the metric {each.metric}, and cloud 0 {first.metric}"
                )
            if not np.array_equal(each.y, first.y):
                raise ValueError(
                    f"cloud {a} ends on other points than cloud 0: give each the barycenter's "
                    "support, as in PointCloud(sample, support)"
                )
        return (
            first if len(clouds) == 1 else cls([each.x for each in clouds], first.y, first.metric)
        )
