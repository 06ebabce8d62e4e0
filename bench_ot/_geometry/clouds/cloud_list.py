"""One cloud of points for each input, all onto the same support."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.clouds import cloud, distant_clouds, points
from bench_ot._geometry.clouds.cloud import CloudGeometry, PointCloud
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.operators.by_least_work import LeastWorkOperator, Options
from bench_ot._geometry.protocols import Coarsenable, CoarseSpace, HasRows
from bench_ot._kernels.core.rows import Rows
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, Indices, Mask, frozen


class CloudsGeometry(HasRows, Coarsenable):
    """`x` and `y` are stacks of clouds: one has a cloud for each input, and the other only one."""

    kind = "PointClouds"
    forbids = False

    def __init__(self, x: Floats, y: Floats, metric: str, sizes: Sequence[int] = ()) -> None:
        self._given = frozen(x), frozen(y), metric
        (self.x, self.metric), (self.y, _) = (points.as_computed(p, metric) for p in (x, y))
        self.coarsens = self.metric == "sqeuclidean" and x.shape[2] <= cloud.FEW_AXES
        self.matrices, self.shape = max(len(x), len(y)), (x.shape[1], y.shape[1])
        self._sizes = sizes or [self.shape[0]] * self.matrices

    def __repr__(self) -> str:
        (n, k), fewest = self.shape, min(self._sizes)
        counts = f"{n}" if fewest == n else f"{fewest} to {n}"
        space = f"{self.x.shape[2]}-D, {self._given[2]}"
        return f"{self.matrices} PointClouds({counts} and {k} points in {space})"

    @cached_property
    def rows(self) -> Rows:
        prunes = self._may_bridge() and self.shape[1] >= points.PRUNED_FROM
        prunes = prunes and all(map(points.is_in_tree_order, self.y))
        return Rows.of_points(self.x, self.y, self.metric, prunes)

    def _may_bridge(self) -> bool:
        is_large = math.prod(self.shape) >= cloud.LARGE and min(self.shape) >= cloud.BRIDGED_FROM
        return self.coarsens and is_large

    @cached_property
    def range(self) -> tuple[float, float]:
        lows, highs = zip(*(self._part(a).range for a in range(self.matrices)), strict=True)
        return min(lows), max(highs)

    @cached_property
    def loose_range(self) -> tuple[float, float]:
        lows, highs = zip(*(self._part(a).loose_range for a in range(self.matrices)), strict=True)
        return min(lows), max(highs)

    @cached_property
    def span(self) -> float:
        return max(self._part(a).span for a in range(self.matrices))

    may_be_negative = False

    def mean_detour(self, shares: Floats) -> float:
        return max(self._part(a).mean_detour(shares) for a in range(self.matrices))

    def of_input(self, index: int) -> CloudGeometry:
        x, y, metric = self._given
        return CloudGeometry(x[index % len(x), : self._sizes[index]], y[index % len(y)], metric)

    def check_support(self, masses: Floats | None, axis: int, index: int = 0) -> None:
        x, y, metric = self._given
        own = y[0] if axis else x[index, : self._sizes[index]]
        flat = None if masses is None else masses.ravel()
        points.refuse_origin(own, flat, "y" if axis else f"cloud {index}", metric)

    def onto(self, targets: Floats) -> "CloudsGeometry":
        return CloudsGeometry(self._given[0], targets[None], self._given[2], self._sizes)

    def mean_costs(self, index: int, v: Floats, eta: float, threads: int = 1) -> Floats:
        return self._part(index).mean_costs(0, v, eta, threads)

    def c_transform(self, g: Floats) -> Floats:
        return np.vstack([self._part(a).c_transform(own[None]) for a, own in enumerate(g)])

    @cached_property
    def _first(self) -> CloudGeometry:
        """Kept, since it remembers where the support lies."""
        return self._part(0)

    def gains_from_coarsening(self, eta: float) -> bool:
        return len(self.y) == 1 and self._first.gains_from_coarsening(eta)

    def coarse_space(self, eta: float, inputs: int, threads: int = 1) -> CoarseSpace:
        return self._first.coarse_space(eta, inputs, threads)

    def islands(self, eta: float, most: int) -> Indices | None:
        return self._first.islands(eta, most) if len(self.y) == 1 else None

    def _part(self, index: int) -> CloudGeometry:
        return CloudGeometry(self.x[index % len(self.x)], self.y[index % len(self.y)], self.metric)

    def transposed(self) -> "CloudsGeometry":
        return CloudsGeometry(self.y, self.x, self.metric)

    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> HasRows:
        if len(inputs) == 1:
            return self._part(inputs[0]).select(inputs, rows, columns)

        def kept(stack: Floats, chosen: Indices | None) -> Floats:
            stack = stack if chosen is None else stack.take(chosen, axis=1)
            is_whole = len(stack) == 1 or np.array_equal(inputs, np.arange(len(stack)))
            return stack if is_whole else stack[inputs]

        return CloudsGeometry(kept(self.x, rows), kept(self.y, columns), self.metric)

    def operator(self, meter: Meter, threads: int, *, store: bool) -> GibbsOperator:
        by_pairs = partial(
            cloud.bounded_operator, self, meter, threads, self.x.shape[2], store=store
        )
        if not self._may_bridge():
            return by_pairs()
        parts = [self._part(a) for a in range(self.matrices)]
        options = Options(
            lambda: [(part.sources, part.targets) for part in parts],
            by_pairs,
            cloud.STORED_ENTRIES * store,
            partial(cloud.pairwise, threads=threads),
        )
        return LeastWorkOperator(self, meter, threads, options)

    def arguments(self) -> dict[str, Any]:
        x, y, metric = self._given
        samples = [own[:size] for own, size in zip(x, self._sizes, strict=True)]
        return {"samples": samples, "y": y[0], "metric": metric}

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
            parts = [own[rows] for own, rows in zip(self.x, has_mass, strict=True)]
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
        for own, each in zip(stack, clouds, strict=True):
            # A smaller cloud is filled up with points that get no mass.
            own[: len(each.x)], own[len(each.x) :] = each.x, each.x[0]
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
