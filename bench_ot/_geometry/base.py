"""The operations that every cost offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.kernel import Kernel, RowKernel
from bench_ot._geometry.meter import Meter
from bench_ot._kernels.rows import Rows
from bench_ot._support.arrays import Floats, Indices, as_numbers, number, safe_log, weighted_sum

BLOCK_ENTRIES = 2**18


class Cost(ABC):
    """An n x k cost, or one for each input. Its public methods are provisional.

    Vectors come as the rows of a 2-D array, one for each input.
    """

    _shape: tuple[int, int]
    _matrices = 1
    _forbids = False

    @property
    @abstractmethod
    def _rows(self) -> Rows:
        """Where the kernels get their rows."""

    @abstractmethod
    def _transposed(self) -> "Cost": ...

    @abstractmethod
    def _select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> "Cost":
        """The cost between some rows and columns; None stands for all."""

    @abstractmethod
    def _description(self) -> dict[str, Any]:
        """The class's name under "kind", and the arguments that rebuild the cost."""

    def _column_order(self, columns: Indices) -> Indices:
        """The order of columns in which sweeps are fastest."""
        return columns

    def _storable_entries(self) -> int:
        """How much of its kernels one run may keep."""
        return 0

    def _kernel(self, meter: Meter, threads: int, *, store: bool) -> Kernel:
        return RowKernel(self, meter, threads, self._storable_entries() if store else 0)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self._description()
        del arguments["kind"]
        return _rebuild, (type(self), arguments)

    @cached_property
    def range(self) -> tuple[float, float]:
        """The smallest and the largest cost that is finite."""
        extremes = [(block.min(), block.max()) for _, block in self._blocks(0)]
        return float(np.min(extremes)), float(np.max(extremes))

    def block(self, start: int, stop: int, index: int = 0) -> Floats:
        """Rows start to stop of input `index`'s cost, as an array."""
        if not (0 <= start <= stop <= self._shape[0] and index >= 0):
            raise ValueError(f"rows {start} to {stop} are not among the {self._shape[0]} rows")
        if 1 < self._matrices <= index:
            raise ValueError(f"there are {self._matrices} costs, so none has index {index}")
        return self._rows.block(index, start, stop)

    def softmin(self, potentials: ArrayLike, eta: float, axis: int = 1) -> Floats:
        """-eta ln sum exp((potentials - cost) / eta) along an axis; at eta 0, the minimum."""
        cost = self if axis == 1 else self._transposed()
        g = cost._vectors(potentials, 1)
        if number(eta, "eta", allow_zero=True) == 0:
            return cost._hard_min(g)
        return -eta * cost._kernel(Meter(), 1, store=False).row_lse(g / eta, eta)

    def sweep(self, potentials: ArrayLike, masses: ArrayLike, eta: float) -> tuple[Floats, Floats]:
        """The log-sum of each row that has mass, and the log column sums of the Gibbs plan."""
        g, mu = self._vectors(potentials, 1), self._vectors(masses, 0)
        if len(g) != len(mu):
            raise ValueError(f"there are {len(g)} rows of potentials and {len(mu)} of masses")
        totals = mu.sum(axis=1, keepdims=True)
        if mu.min() < 0 or not totals.all():
            raise ValueError("masses must not be negative, nor all zero")
        kernel, mu = self._kernel(Meter(), 1, store=False), mu / totals
        row_lse, log_q = kernel.sweep(g / number(eta, "eta"), mu, safe_log(mu), eta)
        return row_lse, log_q + np.log(totals)

    def _vectors(self, values: ArrayLike, axis: int) -> Floats:
        array = np.ascontiguousarray(np.atleast_2d(as_numbers(values, "a vector")), np.float64)
        if array.shape[1:] != (self._shape[axis],) or self._matrices not in (1, len(array)):
            raise ValueError(f"expected rows of length {self._shape[axis]}, not {array.shape}")
        if not (array < np.inf).all():
            raise ValueError("a vector has NaN or +inf")
        return array

    def _chunks(self, entries: int = BLOCK_ENTRIES) -> Iterator[slice]:
        n, k = self._shape
        height = max(1, entries // k)
        return (slice(start, min(start + height, n)) for start in range(0, n, height))

    def _blocks(self, index: int) -> Iterator[tuple[slice, Floats]]:
        return ((rows, self.block(rows.start, rows.stop, index)) for rows in self._chunks())

    def _hard_min(self, g: Floats) -> Floats:
        result = np.empty((len(g), self._shape[0]))
        for index, potential in enumerate(g):
            for rows, block in self._blocks(index):
                result[index, rows] = (block - potential).min(axis=1)
        return result

    def _bilinear(self, left: Floats, right: Floats) -> Floats:
        """left^T C right for each input, for vectors that are not negative."""
        result = np.zeros(len(left))
        for index in range(len(left)):
            for rows, block in self._blocks(index):
                sums = weighted_sum(right[index], block) if self._forbids else block @ right[index]
                result[index] += weighted_sum(left[index, rows], sums)
        return result

    def _transport_cost(self, row_sums: Floats, v: Floats, eta: float) -> Floats:
        """<C, X> for each input, where X's rows are row_sums times softmax(v - C / eta)."""
        result = np.zeros(len(v))
        for index in range(len(v)):
            for rows in self._chunks(16 * BLOCK_ENTRIES):
                means = self._rows.mean_costs(index, rows.start, rows.stop, v[index], eta)
                result[index] += row_sums[index, rows] @ means
        return result

    def _typical_spread(self) -> float:
        """A row's usual range of costs, from a sample; a few huge costs do not move it."""
        n, k = self._shape
        spreads = []
        for i in range(0, n, 1 + n // 8):
            row = self._rows.block(i % self._matrices, i, i + 1)[0, :: 1 + k // 256]
            row = np.sort(row[row < np.inf])
            if len(row):
                spreads.append(min(row[-1] - row[0], 4 * (row[len(row) // 2] - row[0])))
        return float(sorted(spreads)[len(spreads) // 2]) if spreads else 0.0


def _rebuild(kind: type[Cost], arguments: dict[str, Any]) -> Cost:
    return kind(**arguments)
