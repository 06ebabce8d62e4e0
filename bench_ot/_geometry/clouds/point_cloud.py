"""The public costs between clouds of points."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.clouds.cloud_list import CloudsGeometry
from bench_ot._geometry.clouds.points import checked_points
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.metrics import metric_named
from bench_ot._support import machine
from bench_ot._support.arrays import Floats
from bench_ot._support.host import ignoring_float_errors


class PointCloud(Cost, geometry=CloudGeometry):
    """The cost between two sets of points, computed as it is needed.

    Parameters
    ----------
    x : array_like
        The source points, of shape (n, d), or (n,) on a line.
    y : array_like, optional
        The target points, of shape (k, d). By default they are `x`.
    metric : {"sqeuclidean", "euclidean", "cityblock", "chebyshev", "cosine"}
        The cost between two points. "cosine" is 1 minus the cosine of the angle between them.
        With that metric a point at the origin counts as padding, and must not have mass.

    Raises
    ------
    ValueError
        For an unknown metric, no points, different dimensions, coordinates that are not finite or
        whose squares could overflow, or no point but the origin under "cosine".

    Examples
    --------
    >>> cloud = bo.PointCloud([[0, 0]], [[3, 4], [5, 12]], metric="euclidean")
    >>> cloud.block(0, 1)
    array([[ 5., 13.]])
    """

    _inner: CloudGeometry

    @ignoring_float_errors
    def __init__(
        self, x: ArrayLike, y: ArrayLike | None = None, metric: str = "sqeuclidean"
    ) -> None:
        chosen = metric_named(metric)
        x = checked_points(x, "x")
        y = x if y is None else checked_points(y, "y")
        for cloud, name in (x, "x"), (y, "y"):
            if not cloud.any():  # a cloud cannot consist of padding alone
                chosen.check_points(cloud, None, name)
        if x.shape[1] != y.shape[1]:
            raise ValueError(f"x has dimension {x.shape[1]} and y has dimension {y.shape[1]}")
        super().__init__(CloudGeometry(x, y, chosen))

    @property
    def x(self) -> Floats:
        """The source points, of shape (n, d)."""
        self._note_reading()
        return self._inner.sources

    @property
    def y(self) -> Floats:
        """The target points, of shape (k, d)."""
        self._note_reading()
        return self._inner.targets

    @property
    def metric(self) -> str:
        """The metric's name."""
        return self._inner.metric.name


class PointClouds(Cost, geometry=CloudsGeometry):
    """The cost of a problem that was given a list of `PointCloud`s."""

    _inner: CloudsGeometry

    def __init__(self, samples: Sequence[ArrayLike], y: ArrayLike, metric: str) -> None:
        clouds = [PointCloud(x, y, metric) for x in samples]
        sizes, support = [len(each.x) for each in clouds], clouds[0].y
        shape = len(clouds), max(sizes), support.shape[1]
        machine.require_memory(16.0 * math.prod(shape), "these clouds", "use fewer points")
        stack = np.empty(shape)
        for padded, each in zip(stack, clouds, strict=True):
            # A smaller cloud is padded with points that get no mass.
            padded[: len(each.x)], padded[len(each.x) :] = each.x, each.x[0]
        super().__init__(CloudsGeometry(stack, support[None], metric_named(metric), sizes))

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
        samples = [each.x for each in clouds]
        return first if len(clouds) == 1 else cls(samples, first.y, first.metric)
