"""A cost whose entries are slow to compute. As much of it is kept as memory allows."""

import math
import weakref
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from bench_ot._geometry import offsets
from bench_ot._geometry.base import BLOCK_ENTRIES, MOST_PACKED_ENTRIES, Geometry, OperatorFactory
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.protocols import HasCells, HasRows
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.small.packed import Entries
from bench_ot._support import memory
from bench_ot._support.arrays import Floats, Indices, Mask, extremes, frozen

KEPT_SHARE = 0.85  # of the memory limit, the most that a cost and its selections keep between them
COPIES = 2  # a whole matrix is kept if there is also room for its transpose
POINT_BYTES = 5000  # that kept rows leave for each point's cells and models, which save passes
ALWAYS_KEPT = 2**12  # entries
# This many rows are computed at a time, if they take no more than this share of the limit.
BLOCK_ROWS, BLOCK_SHARE = 64, 1 / 64
ONLY = np.array([0])

Points = NDArray[Any]  # coordinates, or the numbers of nodes


class SlowMetric(Protocol):
    def costs(self, x: Points, y: Points) -> Floats: ...

    def flipped(self) -> "SlowMetric": ...


class Family:
    """A cost and its selections, which share one memory limit."""

    def __init__(self) -> None:
        self._members = weakref.WeakValueDictionary[int, Computed]()

    def add(self, member: "Computed") -> None:
        self._members[id(member)] = member

    def room(self, wanted: float) -> float:
        """Returns as many of the wanted bytes as they, and the current run, may still keep."""
        alive = filter(None, (member() for member in self._members.valuerefs()))
        left = KEPT_SHARE * memory.in_force().size - sum(member.kept_bytes for member in alive)
        return memory.room(min(wanted, left), leaving=1 - KEPT_SHARE)


class Computed(HasCells):
    """It computes its entries whenever it is read, unless it is small.

    Only its selections keep more. Those are made in a run, so they know the run's memory limit.
    """

    most_whole: ClassVar[int] = MOST_PACKED_ENTRIES  # the entries up to which it is small
    nbytes = 0
    _x: Points
    _y: Points

    def __init__(
        self, x: Points, y: Points, metric: SlowMetric, within: "Computed | Family | None" = None
    ) -> None:
        """`within` is the cost that it is a part or a transpose of, or else just its family."""
        self._x, self._y, self.metric, self.shape = frozen(x), frozen(y), metric, (len(x), len(y))
        if isinstance(within, Computed):
            if "survey" in vars(within):  # the whole cost's range bounds a part's
                self.survey = within.survey
            within = within.family
        self.family: Family = within or Family()
        self.family.add(self)
        self._selected_whole: Callable[[], Computed | None] = lambda: None

    @abstractmethod
    def forms(self) -> "tuple[type[Computed], type[PartlyStored], type[Stored]]":
        """Returns its classes that keep none of the matrix, some of its rows, and all of it."""

    def copies(self, x: Points, y: Points) -> int:
        """Returns how many matrices a part of it needs, with its transpose."""
        with_models = 8 * len(x) * len(y) + POINT_BYTES * (len(x) + len(y))
        is_enough = self.is_own_transpose(x, y) and with_models <= memory.in_force().size
        return 1 if is_enough else COPIES

    @property
    def kept_bytes(self) -> int:
        return self.nbytes

    @property
    def is_known(self) -> bool:
        """Whether its matrix is at hand, or is just a copy away."""
        return False

    def costs_between(self, index: int, rows: Indices, columns: Indices) -> Floats:
        return self.metric.costs(self._x[rows], self._y[columns])

    def has_room_for(self, entries: int, copies: int = COPIES) -> bool:
        needed = 8 * copies * entries
        return entries <= ALWAYS_KEPT or self.family.room(needed) >= needed

    @cached_property
    def _whole(self) -> "Stored | None":
        entries = math.prod(self.shape)
        if entries > self.most_whole or not self.has_room_for(entries):
            return None
        return self.forms()[2](self._x, self._y, self.metric, self)

    def _computed(self, start: int, stop: int) -> Floats:
        return self.metric.costs(self._x[start:stop], self._y)

    def _as_matrix(self) -> DenseGeometry:
        return DenseGeometry.of([self._computed(0, self.shape[0])])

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

    def is_own_transpose(self, x: Points, y: Points) -> bool:
        """Whether its part between these points is known to be symmetric."""
        return False

    def transposed(self) -> "Computed":
        if self.is_own_transpose(self._x, self._y):
            return self
        if self._whole:
            return self._whole.transposed()
        return self.forms()[0](self._y, self._x, self.metric.flipped(), self)

    def _points(self, rows: Indices | None, columns: Indices | None) -> tuple[Points, Points]:
        return (
            self._x if rows is None else self._x[rows],
            self._y if columns is None else self._y[columns],
        )

    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> "Computed":
        if self._whole:
            return self._whole.select(inputs, rows, columns)
        is_all = rows is None and columns is None
        if is_all and (earlier := self._selected_whole()):  # problems on one cost share its matrix
            return earlier
        (x, y), (_, partly, stored) = self._points(rows, columns), self.forms()
        fits = self.has_room_for(len(x) * len(y), self.copies(x, y))
        selected = (stored if fits else partly)(x, y, self.metric, self)
        if is_all:
            self._selected_whole = weakref.ref(selected)
        return selected


class PartlyStored(Computed):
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

    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> Computed:
        return self if rows is None and columns is None else super().select(inputs, rows, columns)


class Stored(Computed, HasRows):
    """It computes its whole matrix when it is first read, and then acts as that matrix does."""

    _whole = None

    def __init__(
        self,
        x: Points,
        y: Points,
        metric: SlowMetric,
        parent: Computed,
        make: Callable[[], DenseGeometry] | None = None,
    ) -> None:
        """`make` gets the matrix from another stored one."""
        super().__init__(x, y, metric, parent)
        self._make, self.nbytes = make, 8 * len(x) * len(y)
        self._is_of_known = bool(make) and parent.is_known
        if not make:
            memory.hold(self, self.copies(x, y) * self.nbytes)

    @property
    def is_known(self) -> bool:
        return "dense" in vars(self) or self._is_of_known

    @cached_property
    def dense(self) -> DenseGeometry:
        return (self._make or self._as_matrix)()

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

    def transposed(self) -> "Stored":
        if self.is_own_transpose(self._x, self._y):
            return self
        flipped = self._y, self._x, self.metric.flipped()
        return type(self)(*flipped, self, lambda: self.dense.transposed())

    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> "Stored":
        if rows is None and columns is None:
            return self
        x, y = self._points(rows, columns)
        return type(self)(x, y, self.metric, self, lambda: self.dense.select(ONLY, rows, columns))

    def without_offsets(
        self, has_mass: Mask, eta: float, constraint: Floats | None
    ) -> tuple[Geometry, Offsets] | None:
        if not offsets.matter(max(map(abs, self.range)), 0.0, eta):
            return None  # so that the matrix is computed within the run's time
        return self.dense.without_offsets(has_mass, eta, constraint)

    def symmetrised(self, eta: float) -> tuple[Geometry, Floats]:
        return self.dense.symmetrised(eta)
