"""A cost with a dummy row and a dummy column, which take up the mass that is not moved."""

from typing import Any

import numpy as np

from bench_ot._geometry.base import Cheapest, Geometry
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.pairs import Pairs

FIRST_INPUT = np.array([0])


class Bordered(Geometry):
    """Serves only the linear programme. Dummy pairs cost 0, except for the one in the corner."""

    def __init__(self, inner: Geometry, has_row: bool, has_column: bool, corner: float) -> None:
        self._inner, self._corner, (self._n, self._k) = inner, corner, inner.shape
        self._has_row, self._has_column = has_row, has_column
        self.shape = self._n + has_row, self._k + has_column
        self.forbids = inner.forbids

    @classmethod
    def around(
        cls, inner: Geometry, rows: Floats, columns: Floats, corner: float
    ) -> "tuple[Bordered, Floats, Floats]":
        """Returns it with balanced masses, for a plan of mass 1 within the given caps."""
        spare_row, spare_column = (float(caps.sum()) - 1 for caps in (columns, rows))
        has_row, has_column = spare_row > 1e-15, spare_column > 1e-15
        masses = (
            np.append(rows, [spare_row] * has_row),
            np.append(columns, [spare_column] * has_column),
        )
        return cls(inner, has_row, has_column, corner), *masses

    def within(self, pairs: Pairs) -> Pairs:
        """Drops the dummy pairs."""
        return pairs.where((pairs.rows < self._n) & (pairs.columns < self._k))

    def _border(self) -> Pairs:
        (n, k), (height, width) = (self._n, self._k), self.shape
        last_column = np.arange(height if self._has_column else 0)
        last_row = np.arange(k if self._has_row else 0)
        rows = np.concatenate([last_column, np.full(len(last_row), n)])
        columns = np.concatenate([np.full(len(last_column), width - 1), last_row])
        border = Pairs(rows, columns, np.where((rows == n) & (columns == k), self._corner, 0.0))
        return border.where(border.values < np.inf)

    @property
    def range(self) -> tuple[float, float]:
        costs = [*self._inner.range, 0.0, *[self._corner] * (self._corner < np.inf)]
        return min(costs), max(costs)

    def block(self, start: int, stop: int, index: int = 0) -> Floats:
        block, real = np.zeros((stop - start, self.shape[1])), min(stop, self._n) - start
        if real:
            block[:real, : self._k] = self._inner.block(start, start + real)
        block[real:, self._k :] = self._corner
        return block

    def transposed(self) -> "Bordered":
        return Bordered(self._inner.transposed(), self._has_column, self._has_row, self._corner)

    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> Geometry:
        """The rows and the columns must be in ascending order."""
        rows = np.arange(self.shape[0]) if rows is None else rows
        columns = np.arange(self.shape[1]) if columns is None else columns
        if rows[0] == self._n or columns[0] == self._k:
            is_corner = np.outer(rows == self._n, columns == self._k)
            return DenseGeometry.of([np.where(is_corner, self._corner, 0.0)])
        inner = self._inner.select(FIRST_INPUT, rows[rows < self._n], columns[columns < self._k])
        return Bordered(
            inner, bool(rows[-1] == self._n), bool(columns[-1] == self._k), self._corner
        )

    def arguments(self) -> dict[str, Any]:
        raise NotImplementedError("no problem is stated on a bordered cost")

    def allowed(self, index: int) -> Pairs:
        return Pairs.joined([self._inner.allowed(index), self._border()]).summed()

    def pair_costs(self, index: int, rows: Indices, columns: Indices) -> Floats:
        costs = np.where((rows == self._n) & (columns == self._k), self._corner, 0.0)
        is_real = (rows < self._n) & (columns < self._k)
        costs[is_real] = self._inner.pair_costs(index, rows[is_real], columns[is_real])
        return costs

    def _with_border(self, minima: Floats, g: Floats) -> tuple[Floats, Pairs]:
        border, minima = self._border(), np.append(minima, [np.inf] * self._has_row)
        np.minimum.at(minima, border.rows, border.values - g[border.columns])
        return minima, border

    def c_transform(self, g: Floats) -> Floats:
        inner = self._inner.c_transform(np.ascontiguousarray(g[:, : self._k]))
        return np.array([self._with_border(*each)[0] for each in zip(inner, g, strict=True)])

    def cheapest(self, index: int, g: Floats, count: int, threads: int) -> Cheapest:
        """Always includes all the dummy pairs."""
        inner = self._inner.cheapest(index, g[: self._k], count, threads)
        minima, border = self._with_border(inner.minima, g)
        return Cheapest(minima, Pairs.joined([inner.pairs, border]))
