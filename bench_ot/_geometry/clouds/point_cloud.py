"""The public costs between clouds of points."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.chosen_metric import NameOrFunction, Period, metric_of
from bench_ot._geometry.clouds.between import between
from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.clouds.cloud_list import CloudsGeometry
from bench_ot._geometry.clouds.function import FunctionGeometry, FunctionsGeometry
from bench_ot._geometry.clouds.points import checked_points
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.cost_function import CostFunction
from bench_ot._geometry.spaces import Torus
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
    metric : str or callable, default "sqeuclidean"
        The cost between two points: "sqeuclidean", "euclidean", "cityblock", "chebyshev", "cosine"
        or "haversine". "cosine" is 1 minus the cosine of the angle between them.
        With that metric a point at the origin counts as padding, and must not have mass.
        "haversine" is the distance on the unit sphere between (latitude, longitude) in radians.
        A function ``metric(x_block, y_block)`` returns the matrix of costs between two blocks of
        points. For gradients in the points it needs an attribute ``gradient(x_block, y_block,
        weights)``, which returns those of ``sum(weights * costs)`` in both blocks.
    power : float, default 1
        The metric's value is raised to it. It must be positive, and at most 1000.
    period : float or sequence of float, optional
        Makes the space a circle or a torus, under one of the first four metrics. It is the length
        of every axis, or of each, with inf or None for an open one.

    Raises
    ------
    ValueError
        For an unknown metric, no points, different dimensions, coordinates that are not finite or
        whose squares could overflow, no point but the origin under "cosine", angles that are not
        (latitude, longitude) in radians under "haversine", or a function that fails.

    Examples
    --------
    >>> cloud = bo.PointCloud([[0, 0]], [[3, 4], [5, 12]], metric="euclidean")
    >>> cloud.block(0, 1)
    array([[ 5., 13.]])

    From 23 o'clock, the cube of the hours to 1 and to 20 o'clock:

    >>> bo.PointCloud([23], [1, 20], "euclidean", power=3, period=24).block(0, 1)
    array([[ 8., 27.]])
    """

    _inner: CloudGeometry | FunctionGeometry

    @ignoring_float_errors
    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike | None = None,
        metric: NameOrFunction = "sqeuclidean",
        *,
        power: float = 1.0,
        period: Period = None,
    ) -> None:
        x = checked_points(x, "x")
        y = x if y is None else checked_points(y, "y")
        if x.shape[1] != y.shape[1]:
            raise ValueError(f"x has dimension {x.shape[1]} and y has dimension {y.shape[1]}")
        chosen = metric_of(metric, power, period, x.shape[1])
        for cloud, name in (x, "x"), (y, "y"):
            chosen.check_coordinates(cloud, name)
            if not (cloud[0].any() or cloud.any()):  # a cloud cannot consist of padding alone
                chosen.check_points(cloud, None, name)
        super().__init__(between(x, y, chosen))

    @property
    def x(self) -> Floats:
        """The source points, of shape (n, d)."""
        self._note_reading()
        return self._inner.metric.stated(self._inner.sources)

    @property
    def y(self) -> Floats:
        """The target points, of shape (k, d)."""
        self._note_reading()
        return self._inner.metric.stated(self._inner.targets)

    @property
    def metric(self) -> NameOrFunction:
        """The metric's name, or the function. "euclidean" to the power 2 is "sqeuclidean"."""
        metric: NameOrFunction = self._inner.metric.arguments()["metric"]
        return metric

    @property
    def power(self) -> float:
        """The power to which `metric` is raised."""
        return float(self._inner.metric.arguments().get("power", 1))

    @property
    def period(self) -> tuple[float, ...] | None:
        """Each axis's period, with inf for an open one. It is None if all are open."""
        space = self._inner.metric.space
        return space.periods if isinstance(space, Torus) else None


class PointClouds(Cost, geometry=CloudsGeometry):
    """The cost of a problem that was given a list of `PointCloud`s."""

    _inner: CloudsGeometry | FunctionsGeometry

    def __init__(
        self,
        samples: Sequence[ArrayLike],
        y: ArrayLike,
        metric: NameOrFunction,
        power: float = 1.0,
        period: Period = None,
    ) -> None:
        clouds = [PointCloud(x, y, metric, power=power, period=period) for x in samples]
        sizes, support = [len(each.x) for each in clouds], clouds[0].y
        shape = len(clouds), max(sizes), support.shape[1]
        machine.require_memory(16.0 * math.prod(shape), "these clouds", "use fewer points")
        stack = np.empty(shape)
        for padded, each in zip(stack, clouds, strict=True):
            # A smaller cloud is padded with points that get no mass.
            padded[: len(each.x)], padded[len(each.x) :] = each.x, each.x[0]
        chosen = metric_of(metric, power, period, support.shape[1])
        if isinstance(chosen, CostFunction):
            super().__init__(FunctionsGeometry.of(stack, support, chosen, sizes))
        else:
            super().__init__(CloudsGeometry(stack, support[None], chosen, sizes))

    @classmethod
    def of(cls, clouds: Sequence[PointCloud]) -> Cost:
        first, metrics = clouds[0], [each._inner.metric for each in clouds]  # noqa: SLF001 (this module's own class)
        for a, each in enumerate(clouds):
            if metrics[a].arguments() != metrics[0].arguments():
                raise ValueError(f"cloud {a} has the metric {metrics[a]}, and cloud 0 {metrics[0]}")
            if not np.array_equal(each.y, first.y):
                raise ValueError(
                    f"cloud {a} ends on other points than cloud 0: give each the barycenter's "
                    "support, as in PointCloud(sample, support)"
                )
        samples = [each.x for each in clouds]
        return first if len(clouds) == 1 else cls(samples, first.y, **metrics[0].arguments())
