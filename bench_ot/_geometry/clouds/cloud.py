"""The cost between two sets of points, computed a row at a time."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from bench_ot._geometry.base import Cheapest, Geometry, OperatorFactory, Shortlists
from bench_ot._geometry.clouds import points
from bench_ot._geometry.clouds.distant_clouds import CloudPair
from bench_ot._geometry.clouds.lattice import TargetBox, is_connected
from bench_ot._geometry.clouds.points import checked_points
from bench_ot._geometry.clouds.tree_search import OrderedCloud, TreeSearch
from bench_ot._geometry.distances import Periodic
from bench_ot._geometry.line import LONG_LINE, Circle, Line, Sorted, in_order
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.metrics import Metric, Norm
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.protocols import Coarsenable, CoarseSpace, Embedded, HasCells, HasRows
from bench_ot._kernels.core.reader import Reader
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.small.packed import Entries
from bench_ot._support import memory
from bench_ot._support.arrays import Floats, Indices, Mask, frozen
from bench_ot._support.pairs import Pairs

STORED_ENTRIES = 20_000_000  # 170 MB; the rest of a larger kernel is recomputed at each sweep
FEW_AXES = 3  # in more dimensions, entries are so slow to compute that all that fit are stored
SORTED_FROM = 256  # columns are reordered from this many on, or from this squared in entries
COARSENED_FROM = 150_000  # with fewer entries, a sweep is faster than a coarse correction
LARGE = 2_000_000  # with fewer entries, nothing is faster than visiting every pair
SEARCHED_FROM = 1_000_000  # the same, if only each row's best pairs are wanted
# From this many dimensions on, a matrix up to that many times the size of the points is stored.
KEPT_FROM, KEPT_SIZE = 12, 4
KEPT_SHARE = 0.16  # of the limit on memory; building the matrix takes as much again


class CloudGeometry(HasRows, HasCells, Embedded, Coarsenable):
    """Its selections and its transpose hold the embedded points, under the metric's norm."""

    kind = "PointCloud"
    forbids = False
    metric: Metric

    def __init__(self, x: Floats, y: Floats, metric: Metric, costs: Floats | None = None) -> None:
        """`costs` is the cost matrix, if it is known already."""
        self._given, self.metric, self.shape = (frozen(x), frozen(y)), metric, (len(x), len(y))
        self._x, self._y = self.embedded_points = metric.embedded(x), metric.embedded(y)
        self._norm, self.dimension, self._costs = metric.norm, self._x.shape[1], costs
        self.coarsens = self._norm.is_squared_euclidean and self.dimension <= FEW_AXES
        self._is_large = len(x) * len(y) >= LARGE
        self.suits_gauss_transform = self.coarsens and self._is_large
        is_low = 1 < self.dimension <= FEW_AXES
        self.suits_trees = is_low and self._norm.is_convex and len(x) * len(y) >= SEARCHED_FROM

    @property
    def sources(self) -> Floats:
        return self._given[0]

    @property
    def targets(self) -> Floats:
        return self._given[1]

    def checked(self) -> "CloudGeometry":
        """Returns it, unless its costs could overflow."""
        self._norm.refuse_overflow(self._x, self._y)
        return self

    def check_support(self, masses: Floats | None, axis: int, index: int = 0) -> None:
        flat = None if masses is None else masses.ravel()
        self.metric.check_points(self._given[axis], flat, "xy"[axis])

    def from_points(self, points: Floats) -> "CloudGeometry":
        sources = checked_points(points, "points", self.metric)
        return CloudGeometry(sources, self.targets, self.metric).checked()

    def onto_sources(self, points: Floats) -> "CloudGeometry":
        return CloudGeometry(self.targets, self.sources, self.metric).from_points(points)

    def onto(self, targets: Floats) -> "CloudGeometry":
        return CloudGeometry(self.sources, targets, self.metric)

    def __repr__(self) -> str:
        n, k = self.shape
        return f"PointCloud({n} and {k} points in {self.sources.shape[1]}-D, {self.metric})"

    @property
    def keeps_matrix(self) -> bool:
        """Whether `rows` computes the matrix once, and stores it for all later runs."""
        n, k = self.shape
        most = min(KEPT_SIZE * (n + k) * self.dimension, STORED_ENTRIES)
        room = KEPT_SHARE * memory.in_force().size / 8
        return self.dimension >= KEPT_FROM and n * k <= min(most, room)

    def clouds(self) -> tuple[list[Floats], list[Floats]]:
        return [self._x], [self._y]

    @property
    def compiled_norm(self) -> Norm:
        return self._norm

    @cached_property
    def rows(self) -> Rows:
        k = self.shape[1]
        if self._costs is not None:
            return DenseGeometry([self._costs]).rows
        prunes = self.suits_gauss_transform and k >= points.PRUNED_FROM
        prunes = prunes and points.is_in_tree_order(self._y)
        rows = Rows.of_points(self._x[None], self._y[None], self._norm.code, prunes)
        if not self.keeps_matrix:
            return rows
        reader, parts = Reader(rows, 0, 1), self.chunks(2**27 // self.dimension)
        blocks = [reader.block(part.start, part.stop) for part in parts]
        padded = frozen(blocks[0] if len(blocks) == 1 else np.vstack(blocks))
        self._costs = padded[:, :k]
        return Rows.of_matrices(padded[None], k)

    @cached_property
    def entries(self) -> Entries:
        return Entries.of_points(self._x, self._y, self._norm.code, is_cloud=True)

    @cached_property
    def line(self) -> Line | None:
        if self.dimension > 1 or not self._norm.is_convex:
            return None
        return Line(Sorted.of(self._x[:, 0]), Sorted.of(self._y[:, 0]), 1.0, self._norm.power)

    @cached_property
    def circle(self) -> Circle | None:
        norm = self._norm
        if self.dimension > 1 or not isinstance(norm, Periodic) or norm.power < 1:
            return None
        return Circle(
            Sorted.of(self._x[:, 0]), Sorted.of(self._y[:, 0]), norm.torus.periods[0], norm.power
        )

    @cached_property
    def range(self) -> tuple[float, float]:
        if self.line:
            return self.line.range
        has_boxes = self._is_large and self.dimension <= 2 * FEW_AXES
        if has_boxes and (found := points.extreme_costs(self._x, self._y, self._norm)):
            return found
        if self.dimension <= FEW_AXES or self.keeps_matrix or self._costs is not None:
            return super().range
        reader, k = Reader(self.rows, 0, 1), self.shape[1]
        blocks = (reader.block(x.start, x.stop)[:, :k] for x in self.chunks(max(48 * k, 2**18)))
        lows, highs = zip(*((block.min(), block.max()) for block in blocks), strict=True)
        return float(min(lows)), float(max(highs))

    @cached_property
    def loose_range(self) -> tuple[float, float]:
        if self._is_large and "range" not in vars(self):
            return 0.0, self._norm.largest_cost_bound(self._x, self._y)
        return self.range

    @cached_property
    def span(self) -> float:
        return self._norm.largest_cost_bound(self._x, self._y)

    def half_mean_cost_bound(self, weights: Floats) -> float:
        return min(self._norm.half_mean_cost_bound(self._y, weights), self.span / 2)

    def pair_costs(self, index: int, rows: Indices, columns: Indices) -> Floats:
        if self.line is None or self.line.power not in (1, 2):
            return super().pair_costs(index, rows, columns)
        steps = self._x.take(rows)
        steps -= self._y.take(columns)
        return (np.square if self.line.power == 2 else np.abs)(steps, out=steps)

    def transposed(self) -> "CloudGeometry":
        costs = None if self._costs is None else self._costs.T
        return CloudGeometry(self._y, self._x, self._norm, costs)

    def select(
        self, inputs: Indices, rows: Indices | None, columns: Indices | None
    ) -> "CloudGeometry":
        if rows is None and columns is None and self.metric == self._norm:
            return self
        x, y, costs = self._x, self._y, self._costs
        if rows is not None:
            x, costs = x.take(rows, axis=0), None if costs is None else costs[rows]
        if columns is not None:
            y, costs = y.take(columns, axis=0), None if costs is None else costs[:, columns]
        return CloudGeometry(x, y, self._norm, costs)

    @cached_property
    def in_tree_order(self) -> "tuple[CloudGeometry, Indices, Indices]":
        """The same cost with both clouds in k-d tree order, and the two permutations."""
        rows, columns = points.in_tree_order(self._x), points.in_tree_order(self._y)
        return self.select(np.array([0]), rows, columns), rows, columns

    def mean_costs(self, index: int, v: Floats, eta: float, operators: OperatorFactory) -> Floats:
        return operators(self).row_means(v, None, eta)[1][:, 0]

    @cached_property
    def _tree(self) -> TreeSearch:
        return TreeSearch(OrderedCloud.of(self._x), OrderedCloud.of(self._y), self._norm)

    def shortlists(self, g: Floats, count: int, threads: int) -> Shortlists:
        if not self.suits_trees:
            return super().shortlists(g, count, threads)
        return self._tree.shortlists(g, count, threads)

    def c_transform(self, g: Floats) -> Floats:
        if not self.suits_trees:
            return super().c_transform(g)
        return np.array([self._tree.shortlists(potential, 1, 1).minima for potential in g])

    def cheapest(self, index: int, g: Floats, count: int, threads: int) -> Cheapest:
        if not self.suits_trees:
            return super().cheapest(index, g, count, threads)
        by_rows = self._tree.shortlists(g, count, threads)
        minima = by_rows.minima
        by_columns = self._tree.transposed().shortlists(minima, 1, threads).pairs().transposed()
        i, j, reduced = Pairs.joined([by_rows.pairs(), by_columns])
        if not np.isfinite(g).all():
            i, j, _ = Pairs(i, j, reduced).where(reduced < np.inf)
        return Cheapest(minima, Pairs(i, j, self.pair_costs(0, i, j)))

    @cached_property
    def _target_box(self) -> TargetBox:
        return TargetBox(self._y)

    def gains_from_coarsening(self, eta: float) -> bool:
        is_worth_it = self.coarsens and math.prod(self.shape) >= COARSENED_FROM
        return is_worth_it and self._target_box.lattice(eta) is not None

    def coarse_space(self, eta: float, inputs: int, threads: int = 1) -> CoarseSpace:
        return self._target_box.coarse_space(eta, inputs, threads)

    def is_connected_at(self, eta: float) -> bool:
        return self.suits_gauss_transform and all(is_connected(x, eta) for x in (self._x, self._y))

    def arguments(self) -> dict[str, Any]:
        x, y = map(self.metric.stated, self._given)
        return {"x": x, "y": y, **self.metric.arguments()}

    def is_symmetric(self) -> bool:
        return np.array_equal(self._x, self._y)

    def without_offsets(
        self, has_mass: Mask, eta: float, constraint: Floats | None
    ) -> tuple[Geometry, Offsets] | None:
        clouds = CloudPair(self._x[None], self._y, has_mass, eta, constraint, self.matrix)
        if (rest := self._norm.without_offsets(clouds)) is None:
            return None
        if rest.y is None:
            return DenseGeometry.of(list(rest.x)), rest.offsets
        return CloudGeometry(rest.x[0], rest.y, self._norm), rest.offsets

    def exact_row_order(self, rows: Indices) -> Indices:
        if self.suits_trees:
            return rows[points.in_tree_order(self._x.take(rows, axis=0))]
        is_long_line = self._x.shape[1] == 1 and len(rows) >= LONG_LINE
        return in_order(self._x[:, 0], rows) if is_long_line else rows

    def column_order(self, columns: Indices) -> Indices:
        if self._y.shape[1] == 1:
            return in_order(self._y[:, 0], columns)
        # Neighbours in one block are kept or dropped together, which makes the kernel sparse.
        is_large = len(columns) * max(len(columns), self.shape[0]) >= SORTED_FROM**2
        if is_large and self.dimension <= points.ORDERED_UP_TO:
            return columns[points.in_tree_order(self._y.take(columns, axis=0))]
        return columns

    def bilinear(self, left: Floats, right: Floats) -> Floats:
        if not self._norm.is_squared_euclidean:
            return super().bilinear(left, right)
        centre = self._y.mean(axis=0)
        x, y = self._x - centre, self._y - centre
        return (
            (left @ np.square(x).sum(axis=1)) * right.sum(axis=1)
            + (right @ np.square(y).sum(axis=1)) * left.sum(axis=1)
            - 2 * ((left @ x) * (right @ y)).sum(axis=1)
        )
