"""The cost between two sets of points, computed a row at a time."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.clouds import distant_clouds, points
from bench_ot._geometry.clouds.islands import is_one_island, islands_of
from bench_ot._geometry.clouds.lattice import Bulk
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.line import LONG_LINE, Line, Sorted, in_order
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.operators.arranged import ArrangedOperator
from bench_ot._geometry.operators.by_least_work import LeastWorkOperator, Options
from bench_ot._geometry.operators.by_rows import RowOperator
from bench_ot._geometry.protocols import Coarsenable, CoarseSpace, Embedded, HasRows
from bench_ot._kernels.core.reader import Reader
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.small.packed import Entries
from bench_ot._support import deadline, machine
from bench_ot._support.arrays import Floats, Indices, Mask, finite_copy, frozen
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.names import unknown

STORED_ENTRIES = 20_000_000  # 170 MB; the rest of a larger kernel is recomputed at each sweep
FEW_AXES = 3  # in more, an entry takes so long to make that a kernel gets all the room there is
SCATTERED_FROM = 24  # dimensions
SORTED_FROM = 256  # columns, or as many entries as a square cost of that side has
BRIDGED_FROM = 256  # points of each cloud, for inputs that share a support
COARSENED_FROM = 150_000  # entries: fewer are swept in less time than a correction takes
LARGE = 2_000_000  # entries: below that, nothing beats looking at every pair
KEPT_FROM, KEPT_SIZE = 12, 4  # a cost in so many dimensions is kept, up to so many times its points
LARGEST_COORDINATE = 1e150  # its square must be finite


def storable_entries(geometry: Geometry, dimension: int, *, store: bool) -> int:
    wanted = 2 * geometry.matrices * math.prod(geometry.shape) if store else 0
    entries = min(STORED_ENTRIES, wanted) if dimension <= FEW_AXES else wanted
    if 8 * entries > machine.ALWAYS_FITS:
        entries = min(entries, machine.available_memory() // 32)
    return max(entries, min(STORED_ENTRIES, machine.ALWAYS_FITS // 16) * store)


def bounded_operator(
    geometry: HasRows, meter: Meter, threads: int, dimension: int, *, store: bool
) -> RowOperator:
    entries, (n, k) = storable_entries(geometry, dimension, store=store), geometry.shape
    # In fewer dimensions, blocks of neighbours are swept faster than lists, if they fit.
    axes = SCATTERED_FROM if geometry.matrices * n * k <= entries else 2 * FEW_AXES
    scattered = dimension >= axes and n * k >= LARGE and k >= 2 * SORTED_FROM
    return RowOperator(
        geometry, meter, threads, entries, tiled=dimension > FEW_AXES, scattered=scattered
    )


def pairwise(x: Floats, y: Floats, threads: int) -> GibbsOperator:
    """For the squared cost between pieces of larger clouds, whose work is charged with theirs."""
    return CloudGeometry(x, y, "sqeuclidean").by_pairs(Meter(), threads, store=False)


class CloudGeometry(HasRows, Embedded, Coarsenable):
    """Its parts and its transpose are of the points and the metric that it computes with."""

    kind = "PointCloud"
    forbids = False

    def __init__(self, x: Floats, y: Floats, metric: str, costs: Floats | None = None) -> None:
        """`costs` is its matrix, if that is known."""
        self._given, self.metric, self.shape = (frozen(x), frozen(y)), metric, (len(x), len(y))
        (self._x, self._metric), (self._y, _) = (points.as_computed(p, metric) for p in (x, y))
        self._axes, self._costs = x.shape[1], costs
        self.coarsens = self._metric == "sqeuclidean" and self._axes <= FEW_AXES
        self._is_large = len(x) * len(y) >= LARGE

    @property
    def sources(self) -> Floats:
        return self._given[0]

    @property
    def targets(self) -> Floats:
        return self._given[1]

    def check_support(self, masses: Floats | None, axis: int, index: int = 0) -> None:
        flat = None if masses is None else masses.ravel()
        points.refuse_origin(self._given[axis], flat, "xy"[axis], self.metric)

    def from_points(self, points: Floats) -> "CloudGeometry":
        return CloudGeometry(
            checked_points(points, "points", self.metric), self.targets, self.metric
        )

    def onto_sources(self, points: Floats) -> "CloudGeometry":
        return CloudGeometry(self.targets, self.sources, self.metric).from_points(points)

    def onto(self, targets: Floats) -> "CloudGeometry":
        return CloudGeometry(self.sources, targets, self.metric)

    def __repr__(self) -> str:
        n, k = self.shape
        return f"PointCloud({n} and {k} points in {self._axes}-D, {self.metric})"

    @property
    def keeps_matrix(self) -> bool:
        """Whether `rows` works every cost out once, for all the runs on it."""
        n, k = self.shape
        most = min(KEPT_SIZE * (n + k) * self._axes, STORED_ENTRIES)
        return self._axes >= KEPT_FROM and n * k <= most

    @cached_property
    def rows(self) -> Rows:
        k = self.shape[1]
        if self._costs is not None:
            return DenseGeometry([self._costs]).rows
        prunes = self.coarsens and self._is_large and k >= points.PRUNED_FROM
        prunes = prunes and points.is_in_tree_order(self._y)
        rows = Rows.of_points(self._x[None], self._y[None], self._metric, prunes)
        if not self.keeps_matrix:
            return rows
        reader, parts = Reader(rows, 0, 1), self.chunks(2**27 // self._axes)
        blocks = [reader.block(part.start, part.stop) for part in parts]
        padded = frozen(blocks[0] if len(blocks) == 1 else np.vstack(blocks))
        self._costs = padded[:, :k]
        return Rows.of_matrices(padded[None], k)

    @cached_property
    def entries(self) -> Entries:
        return Entries.of_points(self._x, self._y, self._metric)

    @cached_property
    def line(self) -> Line | None:
        if self._axes > 1:
            return None
        power = 2 if self._metric == "sqeuclidean" else 1
        return Line(Sorted.of(self._x[:, 0]), Sorted.of(self._y[:, 0]), 1.0, power)

    @cached_property
    def range(self) -> tuple[float, float]:
        if self.line:
            return self.line.range
        if self._is_large and self._axes <= 2 * FEW_AXES:
            return points.extreme_costs(self._x, self._y, self._metric)
        if self._axes <= FEW_AXES or (self.rows and self._costs is not None):
            return super().range
        reader, k = Reader(self.rows, 0, 1), self.shape[1]
        blocks = (reader.block(x.start, x.stop)[:, :k] for x in self.chunks(max(48 * k, 2**18)))
        lows, highs = zip(*((block.min(), block.max()) for block in blocks), strict=True)
        return float(min(lows)), float(max(highs))

    @cached_property
    def loose_range(self) -> tuple[float, float]:
        if self._is_large and "range" not in vars(self):
            return 0.0, points.largest_cost_bound(self._x, self._y, self._metric)
        return self.range

    @cached_property
    def span(self) -> float:
        return points.largest_cost_bound(self._x, self._y, self._metric)

    def mean_detour(self, shares: Floats) -> float:
        return min(points.mean_detour(self._y, shares, self._metric), self.span / 2)

    def pair_costs(self, index: int, rows: Indices, columns: Indices) -> Floats:
        if self.line is None:
            return super().pair_costs(index, rows, columns)
        steps = self._x.take(rows)
        steps -= self._y.take(columns)
        return (np.square if self.line.power == 2 else np.abs)(steps, out=steps)

    def transposed(self) -> "CloudGeometry":
        costs = None if self._costs is None else self._costs.T
        return CloudGeometry(self._y, self._x, self._metric, costs)

    def select(
        self, inputs: Indices, rows: Indices | None, columns: Indices | None
    ) -> "CloudGeometry":
        if rows is None and columns is None and self.metric == self._metric:
            return self
        x, y, costs = self._x, self._y, self._costs
        if rows is not None:
            x, costs = x.take(rows, axis=0), None if costs is None else costs[rows]
        if columns is not None:
            y, costs = y.take(columns, axis=0), None if costs is None else costs[:, columns]
        return CloudGeometry(x, y, self._metric, costs)

    @cached_property
    def _arranged(self) -> "tuple[CloudGeometry, Indices, Indices]":
        rows, columns = points.in_tree_order(self._x), points.in_tree_order(self._y)
        return self.select(np.array([0]), rows, columns), rows, columns

    def by_pairs(self, meter: Meter, threads: int, *, store: bool) -> GibbsOperator:
        if not (self.coarsens and self._is_large):
            return bounded_operator(self, meter, threads, self._axes, store=store)
        arranged, rows, columns = self._arranged
        inner = bounded_operator(arranged, meter, threads, self._axes, store=store)
        return ArrangedOperator(self, inner, rows, columns)

    def operator(self, meter: Meter, threads: int, *, store: bool) -> GibbsOperator:
        if not (self.coarsens and self._is_large):
            return self.by_pairs(meter, threads, store=store)
        options = Options(
            lambda: [(self._x, self._y)],
            partial(self.by_pairs, meter, threads, store=store),
            STORED_ENTRIES * store,
            partial(pairwise, threads=threads),
        )
        return LeastWorkOperator(self, meter, threads, options)

    def mean_costs(self, index: int, v: Floats, eta: float, threads: int = 1) -> Floats:
        return self.operator(Meter(), threads, store=False).row_means(v, None, eta)[1][:, 0]

    def c_transform(self, g: Floats) -> Floats:
        if self.line or not (
            self.coarsens and self._is_large and self.shape[1] >= points.PRUNED_FROM
        ):
            return super().c_transform(g)
        arranged, rows, columns = self._arranged
        minima, reader = np.empty((len(g), len(rows))), Reader(arranged.rows, 0, 1)
        minima[:, rows] = [reader.minima(own[columns], deadline.poll) for own in g]
        return minima

    @cached_property
    def _bulk(self) -> Bulk:
        return Bulk(self._y)

    def gains_from_coarsening(self, eta: float) -> bool:
        is_worth_it = self.coarsens and math.prod(self.shape) >= COARSENED_FROM
        return is_worth_it and self._bulk.lattice(eta) is not None

    def coarse_space(self, eta: float, inputs: int, threads: int = 1) -> CoarseSpace:
        return self._bulk.hats(eta, inputs, threads)

    def has_no_gaps(self, eta: float) -> bool:
        is_worth_it = self.coarsens and self._is_large
        return is_worth_it and all(is_one_island(each, eta) for each in (self._x, self._y))

    def islands(self, eta: float, most: int) -> Indices:
        return islands_of(self._y, eta, most)

    def arguments(self) -> dict[str, Any]:
        return {"x": self.sources, "y": self.targets, "metric": self.metric}

    def is_symmetric(self) -> bool:
        return np.array_equal(self._x, self._y)

    def levelled(
        self, has_mass: Mask, eta: float, constraint: Floats | None
    ) -> tuple[Geometry, Offsets] | None:
        x, y, (n, k) = self._x, self._y, self.shape
        if self._metric == "chebyshev":
            return None
        if self._metric == "euclidean":
            if n * k > STORED_ENTRIES:
                return None
            found = distant_clouds.euclidean(x, y, eta, self.matrix)
            return found and (DenseGeometry.of([found[0]]), found[1])
        if self._metric == "cityblock":
            near = distant_clouds.cityblock(x, y, eta, constraint)
        else:
            near = distant_clouds.squared(x, y, has_mass, eta, constraint)
        return near and (CloudGeometry(near.x, near.y, self._metric), near.offsets)

    def exact_row_order(self, rows: Indices) -> Indices:
        is_long_line = self._x.shape[1] == 1 and len(rows) >= LONG_LINE
        return in_order(self._x[:, 0], rows) if is_long_line else rows

    def column_order(self, columns: Indices) -> Indices:
        if self._y.shape[1] == 1:
            return in_order(self._y[:, 0], columns)
        # Neighbours in one block are kept or dropped together, which makes the kernel sparse.
        is_large = len(columns) * max(len(columns), self.shape[0]) >= SORTED_FROM**2
        if is_large and self._axes <= points.ORDERED_UP_TO:
            return columns[points.in_tree_order(self._y.take(columns, axis=0))]
        return columns

    def bilinear(self, left: Floats, right: Floats) -> Floats:
        if self._metric != "sqeuclidean":
            return super().bilinear(left, right)
        centre = self._y.mean(axis=0)
        x, y = self._x - centre, self._y - centre
        return (
            (left @ np.square(x).sum(axis=1)) * right.sum(axis=1)
            + (right @ np.square(y).sum(axis=1)) * left.sum(axis=1)
            - 2 * ((left @ x) * (right @ y)).sum(axis=1)
        )


def points_and_masses(cloud: Any) -> tuple[Any, Any]:
    """From the pair of both, which is no cloud of two points, or from the points alone."""
    is_pair = isinstance(cloud, tuple) and len(cloud) == 2 and np.ndim(cloud[0]) == 2
    return cloud if is_pair else (cloud, None)


def checked_points(values: ArrayLike, name: str, metric: str = "") -> Floats:
    """`metric` is for points that cannot be padding."""
    cloud = finite_copy(values, name)
    if cloud.ndim not in (1, 2) or cloud.size == 0:
        raise ValueError(f"{name} must have one point a row, not shape {cloud.shape}")
    if max(cloud.max(), -cloud.min()) > LARGEST_COORDINATE:
        raise ValueError(f"{name} has coordinates above {LARGEST_COORDINATE}; rescale them")
    cloud = cloud.reshape(len(cloud), -1)
    points.refuse_origin(cloud, None, name, metric)
    return cloud


class PointCloud(Cost, geometry=CloudGeometry):
    """The cost between two sets of points, computed as it is needed.

    Parameters
    ----------
    x : array_like
        The sources, (n, d), or (n,) on a line.
    y : array_like, optional
        The targets, (k, d). By default `x`.
    metric : {"sqeuclidean", "euclidean", "cityblock", "chebyshev", "cosine"}
        The cost between two points. "cosine" is one less the cosine of the angle between them.
        Under it a point at the origin is padding: a problem refuses any mass there.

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
        if str(metric) not in points.METRICS:
            raise unknown("metric", metric, points.METRICS)
        x = checked_points(x, "x")
        y = x if y is None else checked_points(y, "y")
        for cloud, name in (x, "x"), (y, "y"):
            if metric == "cosine" and not cloud.any():  # then not all its zeros are padding
                points.refuse_origin(cloud, None, name, metric)
        if x.shape[1] != y.shape[1]:
            raise ValueError(f"x has dimension {x.shape[1]} and y has dimension {y.shape[1]}")
        super().__init__(CloudGeometry(x, y, metric))

    @property
    def x(self) -> Floats:
        """The sources, (n, d)."""
        self._note_reading()
        return self._inner.sources

    @property
    def y(self) -> Floats:
        """The targets, (k, d)."""
        self._note_reading()
        return self._inner.targets

    @property
    def metric(self) -> str:
        """The metric's name."""
        return self._inner.metric
