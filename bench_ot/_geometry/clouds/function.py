"""The cost that a user's function gives between points. As much of it is kept as memory allows."""

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bench_ot._geometry import offsets
from bench_ot._geometry.base import (
    BLOCK_ENTRIES,
    MOST_PACKED_ENTRIES,
    Geometry,
    OperatorFactory,
    relative_difference,
)
from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.clouds.cloud_list import describe_clouds
from bench_ot._geometry.clouds.points import checked_points
from bench_ot._geometry.cost_function import CostFunction
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.protocols import Embedded, HasCells, HasRows
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.small.packed import Entries
from bench_ot._support import deadline, memory
from bench_ot._support.arrays import Floats, Indices, Mask, extremes, frozen

KEPT_SHARE = 0.85  # of the memory limit, the most that a cost and its selections keep between them
COPIES = 2  # a whole matrix is kept if there is also room for its transpose
POINT_BYTES = 5000  # that kept rows leave for each point's cells and models, which save passes
ALWAYS_KEPT = 2**12  # entries
# A function is given this many rows at a time, if they take no more than this share of the limit.
BLOCK_ROWS, BLOCK_SHARE = 64, 1 / 64
ONLY = np.array([0])


class Family:
    """A cost and its selections, which share one memory limit."""

    def __init__(self) -> None:
        self._members = weakref.WeakValueDictionary[int, FunctionGeometry]()

    def add(self, member: "FunctionGeometry") -> None:
        self._members[id(member)] = member

    def room(self, wanted: float) -> float:
        """Returns as many of the wanted bytes as they, and the current run, may still keep."""
        alive = filter(None, (member() for member in self._members.valuerefs()))
        left = KEPT_SHARE * memory.in_force().size - sum(member.nbytes for member in alive)
        return memory.room(min(wanted, left), leaving=1 - KEPT_SHARE)


class FunctionGeometry(HasCells, Embedded):
    """It calls the function whenever it is read, unless it is small.

    Only its selections keep more. Those are made in a run, so they know the run's memory limit.
    """

    kind = "PointCloud"
    metric: CostFunction
    nbytes = 0

    def __init__(
        self,
        x: Floats,
        y: Floats,
        metric: CostFunction,
        within: "FunctionGeometry | Family | None" = None,
    ) -> None:
        """`within` is the cost that it is a part or a transpose of, or else just its family."""
        self._x, self._y, self.metric, self.shape = frozen(x), frozen(y), metric, (len(x), len(y))
        self.dimension = x.shape[1]
        if isinstance(within, FunctionGeometry):
            if "survey" in vars(within):  # the whole cost's range bounds a part's
                self.survey = within.survey
            within = within.family
        self.family: Family = within or Family()
        self.family.add(self)
        self._selected_whole: Callable[[], FunctionGeometry | None] = lambda: None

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

    def costs_between(self, index: int, rows: Indices, columns: Indices) -> Floats:
        return self.metric.costs(self._x[rows], self._y[columns])

    def arguments(self) -> dict[str, Any]:
        return {"x": self._x, "y": self._y, **self.metric.arguments()}

    def identity(self) -> Any:
        """Code has no digest, so its costs between a sample of the points stand for it."""
        x, y = (each[:: 1 + len(each) // 64] for each in (self._x, self._y))
        return [self.kind, self._x, self._y, self.metric.costs(x, y).astype(np.float32)]

    def has_room_for(self, entries: int) -> bool:
        needed = 8 * COPIES * entries
        return entries <= ALWAYS_KEPT or self.family.room(needed) >= needed

    def beside(self, x: Floats) -> "FunctionGeometry":
        """Returns the cost from other points to its targets. The two share one memory limit."""
        return FunctionGeometry(x, self._y, self.metric, self.family)

    def from_points(self, points: Floats) -> "FunctionGeometry":
        return FunctionGeometry(checked_points(points, "points"), self._y, self.metric)

    def onto_sources(self, points: Floats) -> CloudGeometry:
        """A function need not be least between equal points, so it cannot say which are near."""
        return CloudGeometry(checked_points(points, "points"), self._x, SQEUCLIDEAN)

    @cached_property
    def _whole(self) -> "StoredFunction | None":
        entries = math.prod(self.shape)
        if entries > MOST_PACKED_ENTRIES or not self.has_room_for(entries):
            return None
        return StoredFunction(self._x, self._y, self.metric, self)

    def _computed(self, start: int, stop: int) -> Floats:
        return self.metric.costs(self._x[start:stop], self._y)

    def block(self, start: int, stop: int, index: int = 0) -> Floats:
        return self._whole.block(start, stop) if self._whole else self._computed(start, stop)

    def blocks(self, index: int) -> Iterator[tuple[slice, Floats]]:
        entries = max(BLOCK_ROWS * self.shape[1], BLOCK_ENTRIES)
        entries = int(min(entries, BLOCK_SHARE * memory.in_force().size / 8))
        return ((rows, self.block(rows.start, rows.stop)) for rows in self.chunks(entries))

    def mean_costs(self, index: int, v: Floats, eta: float, operators: OperatorFactory) -> Floats:
        return operators(self).row_means(v, None, eta)[1][:, 0]

    @property
    def entries(self) -> Entries | None:
        return self._whole.entries if self._whole else None

    @cached_property
    def survey(self) -> tuple[float, float, bool]:
        """The least and the largest finite cost, and whether any is +inf, from one pass."""
        if self._whole:
            return self._whole.survey
        low, high, forbids = math.inf, -math.inf, False
        for _, block in self.blocks(0):
            least, most = extremes(block)
            if most == math.inf:
                most, forbids = float(block.max(where=block < np.inf, initial=-np.inf)), True
            low, high = min(low, least), max(high, most)
        return low, high, forbids

    @property
    def range(self) -> tuple[float, float]:
        return self.survey[:2]

    @property
    def forbids(self) -> bool:
        return self.survey[2]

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

    def transposed(self) -> "FunctionGeometry":
        if self._whole:
            return self._whole.transposed()
        return FunctionGeometry(self._y, self._x, self.metric.flipped(), self)

    def _points(self, rows: Indices | None, columns: Indices | None) -> tuple[Floats, Floats]:
        return (
            self._x if rows is None else self._x[rows],
            self._y if columns is None else self._y[columns],
        )

    def select(
        self, inputs: Indices, rows: Indices | None, columns: Indices | None
    ) -> "FunctionGeometry":
        if self._whole:
            return self._whole.select(inputs, rows, columns)
        is_all = rows is None and columns is None
        if is_all and (earlier := self._selected_whole()):  # problems on one cost share its matrix
            return earlier
        x, y = self._points(rows, columns)
        form = StoredFunction if self.has_room_for(len(x) * len(y)) else PartlyStoredFunction
        selected = form(x, y, self.metric, self)
        if is_all:
            self._selected_whole = weakref.ref(selected)
        return selected


class PartlyStoredFunction(FunctionGeometry):
    """It keeps its first rows once they have been computed: as many as there is room for."""

    _whole = None

    @cached_property
    def _shelf(self) -> tuple[Floats, Mask]:
        n, k = self.shape
        spare = memory.in_force().size - POINT_BYTES * (n + k)
        height = int(self.family.room(min(8 * n * k, spare)) / (8 * k))
        self.nbytes = 8 * height * k
        memory.hold(self, self.nbytes)
        return np.empty((height, k)), np.zeros(height, dtype=bool)

    def block(self, start: int, stop: int, index: int = 0) -> Floats:
        kept, is_known = self._shelf
        if stop <= len(kept) and is_known[start:stop].all():
            return kept[start:stop].copy()
        block = self._computed(start, stop)
        kept[start:stop] = block[: max(len(kept) - start, 0)]
        is_known[start:stop] = True
        return block

    def costs_between(self, index: int, rows: Indices, columns: Indices) -> Floats:
        kept, is_known = self._shelf
        is_kept = rows < len(kept)
        if not is_kept.any():
            return super().costs_between(index, rows, columns)
        chosen = rows[is_kept]
        if len(new := chosen[~is_known[chosen]]):
            kept[new] = self.metric.costs(self._x[new], self._y)
            is_known[new] = True
        if is_kept.all():
            return kept[chosen].take(columns, axis=1)
        costs = np.empty((len(rows), len(columns)))
        costs[is_kept] = kept[chosen].take(columns, axis=1)
        costs[~is_kept] = super().costs_between(index, rows[~is_kept], columns)
        return costs

    def select(
        self, inputs: Indices, rows: Indices | None, columns: Indices | None
    ) -> FunctionGeometry:
        return self if rows is None and columns is None else super().select(inputs, rows, columns)


class StoredFunction(FunctionGeometry, HasRows):
    """It computes its whole matrix when it is first read, and then acts as that matrix does."""

    _whole = None

    def __init__(
        self,
        x: Floats,
        y: Floats,
        metric: CostFunction,
        parent: FunctionGeometry,
        make: Callable[[], DenseGeometry] | None = None,
    ) -> None:
        """`make` gets the matrix from another stored one."""
        super().__init__(x, y, metric, parent)
        self._make, self.nbytes = make, 8 * len(x) * len(y)
        if not make:
            memory.hold(self, COPIES * self.nbytes)

    @cached_property
    def dense(self) -> DenseGeometry:
        if self._make:
            return self._make()
        return DenseGeometry.of([self._computed(0, self.shape[0])])

    @cached_property
    def survey(self) -> tuple[float, float, bool]:
        return *self.dense.range, self.dense.forbids

    @property
    def rows(self) -> Rows:
        return self.dense.rows

    @property
    def entries(self) -> Entries:
        return self.dense.entries

    block, pair_costs = HasRows.block, HasRows.pair_costs

    def costs_between(self, index: int, rows: Indices, columns: Indices) -> Floats:
        return self.dense.arguments()["matrices"][0][rows].take(columns, axis=1)

    def transposed(self) -> "StoredFunction":
        return StoredFunction(
            self._y, self._x, self.metric.flipped(), self, lambda: self.dense.transposed()
        )

    def select(
        self, inputs: Indices, rows: Indices | None, columns: Indices | None
    ) -> "StoredFunction":
        if rows is None and columns is None:
            return self
        x, y = self._points(rows, columns)
        return StoredFunction(
            x, y, self.metric, self, lambda: self.dense.select(ONLY, rows, columns)
        )

    def without_offsets(
        self, has_mass: Mask, eta: float, constraint: Floats | None
    ) -> tuple[Geometry, Offsets] | None:
        if not offsets.matter(max(map(abs, self.range)), 0.0, eta):
            return None  # so that the matrix is computed within the run's time
        return self.dense.without_offsets(has_mass, eta, constraint)

    def symmetrised(self, eta: float) -> tuple[Geometry, Floats]:
        return self.dense.symmetrised(eta)


class FunctionsGeometry(HasCells):
    """A function's costs from one cloud for each input to a common support, or their transposes."""

    kind = "PointClouds"

    def __init__(self, parts: Sequence[FunctionGeometry], sizes: Sequence[int] = ()) -> None:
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
