"""The cost between two sets of points, computed a row at a time."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry import distant_clouds
from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.dense import DenseGeometry
from bench_ot._geometry.line import LONG_LINE, Line, Sorted, in_order
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.operators.by_rows import RowOperator
from bench_ot._geometry.protocols import Embedded, HasRows
from bench_ot._kernels.constants import BLOCK
from bench_ot._kernels.rows import Rows
from bench_ot._kernels.simd import METRICS
from bench_ot._support import deadline, machine
from bench_ot._support.arrays import Floats, Indices, Mask, finite_copy, frozen
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.names import unknown

STORED_ENTRIES = 20_000_000  # 170 MB; the rest of a larger kernel is recomputed at each sweep
SORTED_FROM = 256  # columns, or as many entries as a square cost of that side has
LARGEST_COORDINATE = 1e150  # its square must be finite


def bounded_operator(geometry: HasRows, meter: Meter, threads: int, *, store: bool) -> RowOperator:
    entries = STORED_ENTRIES if store else 0
    if 16 * min(entries, geometry.matrices * math.prod(geometry.shape)) > machine.ALWAYS_FITS:
        entries = min(entries, machine.available_memory() // 32)
    return RowOperator(geometry, meter, threads, entries)


class CloudGeometry(HasRows, Embedded):
    kind = "PointCloud"
    forbids = False

    def __init__(self, x: Floats, y: Floats, metric: str) -> None:
        self._x, self._y, self.metric = frozen(x), frozen(y), metric
        self.shape = (len(x), len(y))

    @property
    def sources(self) -> Floats:
        return self._x

    @property
    def targets(self) -> Floats:
        return self._y

    def __repr__(self) -> str:
        n, k = self.shape
        return f"PointCloud({n} and {k} points in {self._x.shape[1]}-D, {self.metric})"

    @cached_property
    def rows(self) -> Rows:
        return Rows.of_points(self._x[None], self._y[None], self.metric)

    @cached_property
    def line(self) -> Line | None:
        if self._x.shape[1] > 1:
            return None
        power = 2 if self.metric == "sqeuclidean" else 1
        return Line(Sorted.of(self._x[:, 0]), Sorted.of(self._y[:, 0]), 1.0, power)

    @cached_property
    def range(self) -> tuple[float, float]:
        return self.line.range if self.line else super().range

    def pair_costs(self, index: int, rows: Indices, columns: Indices) -> Floats:
        if self.line is None:
            return super().pair_costs(index, rows, columns)
        steps = self._x.take(rows)
        steps -= self._y.take(columns)
        return (np.square if self.line.power == 2 else np.abs)(steps, out=steps)

    def transposed(self) -> "CloudGeometry":
        return CloudGeometry(self._y, self._x, self.metric)

    def select(
        self, inputs: Indices, rows: Indices | None, columns: Indices | None
    ) -> "CloudGeometry":
        x = self._x if rows is None else self._x.take(rows, axis=0)
        y = self._y if columns is None else self._y.take(columns, axis=0)
        return CloudGeometry(x, y, self.metric)

    def operator(self, meter: Meter, threads: int, *, store: bool) -> GibbsOperator:
        return bounded_operator(self, meter, threads, store=store)

    def arguments(self) -> dict[str, Any]:
        return {"x": self._x, "y": self._y, "metric": self.metric}

    def is_symmetric(self) -> bool:
        return np.array_equal(self._x, self._y)

    def levelled(
        self, has_mass: Mask, eta: float, constraint: Floats | None
    ) -> tuple[Geometry, Offsets] | None:
        x, y, (n, k) = self._x, self._y, self.shape
        if self.metric == "chebyshev":
            return None
        if self.metric == "euclidean":
            if n * k > STORED_ENTRIES:
                return None
            found = distant_clouds.euclidean(x, y, eta, self.matrix)
            return found and (DenseGeometry.of([found[0]]), found[1])
        if self.metric == "cityblock":
            near = distant_clouds.cityblock(x, y, eta, constraint)
        else:
            near = distant_clouds.squared(x, y, has_mass, eta, constraint)
        return near and (CloudGeometry(near.x, near.y, self.metric), near.offsets)

    def exact_row_order(self, rows: Indices) -> Indices:
        is_long_line = self._x.shape[1] == 1 and len(rows) >= LONG_LINE
        return in_order(self._x[:, 0], rows) if is_long_line else rows

    def column_order(self, columns: Indices) -> Indices:
        if self._y.shape[1] == 1:
            return in_order(self._y[:, 0], columns)
        # Neighbours in one block are kept or dropped together, which makes the kernel sparse.
        # So halve every run of points along its widest axis, down to single blocks.
        run = 1 << (len(columns) - 1).bit_length()
        is_large = len(columns) * max(len(columns), self.shape[0]) >= SORTED_FROM**2
        while run > BLOCK and is_large:
            deadline.poll()
            points, places = self._y[columns], np.arange(len(columns))
            starts = places[::run]
            widths = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
            along = points[places, widths.argmax(axis=1)[places // run]]
            columns, run = columns[np.lexsort((along, places // run))], run // 2
        return columns

    def bilinear(self, left: Floats, right: Floats) -> Floats:
        if self.metric != "sqeuclidean":
            return super().bilinear(left, right)
        centre = self._y.mean(axis=0)
        x, y = self._x - centre, self._y - centre
        return (
            (left @ np.square(x).sum(axis=1)) * right.sum(axis=1)
            + (right @ np.square(y).sum(axis=1)) * left.sum(axis=1)
            - 2 * ((left @ x) * (right @ y)).sum(axis=1)
        )


def _points(values: ArrayLike, name: str) -> Floats:
    points = finite_copy(values, name)
    if points.ndim not in (1, 2) or points.size == 0:
        raise ValueError(f"{name} must have one point a row, not shape {points.shape}")
    if max(points.max(), -points.min()) > LARGEST_COORDINATE:
        raise ValueError(f"{name} has coordinates above {LARGEST_COORDINATE}; rescale them")
    return points.reshape(len(points), -1)


class PointCloud(Cost, geometry=CloudGeometry):
    """The cost from points `x` (n x d) to points `y` (k x d, by default `x`).

    `metric` is "sqeuclidean", "euclidean", "cityblock" or "chebyshev". A large n x k array is
    never stored.
    """

    _inner: CloudGeometry

    @ignoring_float_errors
    def __init__(
        self, x: ArrayLike, y: ArrayLike | None = None, metric: str = "sqeuclidean"
    ) -> None:
        if str(metric) not in METRICS:
            raise unknown("metric", metric, METRICS)
        x = _points(x, "x")
        y = x if y is None else _points(y, "y")
        if x.shape[1] != y.shape[1]:
            raise ValueError(f"x has dimension {x.shape[1]} and y has dimension {y.shape[1]}")
        super().__init__(CloudGeometry(x, y, metric))

    @property
    def x(self) -> Floats:
        self._note_reading()
        return self._inner.sources

    @property
    def y(self) -> Floats:
        self._note_reading()
        return self._inner.targets

    @property
    def metric(self) -> str:
        return self._inner.metric
