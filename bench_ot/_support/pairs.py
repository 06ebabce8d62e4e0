"""A sparse n x k array in coordinate (COO) form, such as a plan or some pairs' costs."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bench_ot._kernels.core import algebra
from bench_ot._support.arrays import Floats, Indices, Mask


class Pairs(NamedTuple):
    rows: Indices
    columns: Indices
    values: Floats

    @classmethod
    def none(cls) -> "Pairs":
        return cls(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))

    @classmethod
    def of_array(cls, array: Floats, chosen: Mask, first_row: int = 0) -> "Pairs":
        rows, columns = np.divmod(np.flatnonzero(chosen), array.shape[1])
        return cls(rows + first_row, columns, array[chosen])

    @classmethod
    def joined(cls, parts: Iterable["Pairs"]) -> "Pairs":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, chosen: Mask | Indices) -> "Pairs":
        return Pairs(self.rows[chosen], self.columns[chosen], self.values[chosen])

    def holding(self, values: Floats) -> "Pairs":
        return Pairs(self.rows, self.columns, values)

    def transposed(self) -> "Pairs":
        return Pairs(self.columns, self.rows, self.values)

    def keys(self) -> Indices:
        """Returns a number for each pair, which orders them by row and then by column."""
        return (self.rows << 32) + self.columns

    def summed(self) -> "Pairs":
        """Sorts the pairs, and adds up the values of duplicates."""
        _, firsts, places = np.unique(self.keys(), return_index=True, return_inverse=True)
        sums = algebra.sums_by(places, self.values, len(firsts))
        return Pairs(self.rows[firsts], self.columns[firsts], sums)

    def at(self, rows: Indices, columns: Indices, absent: float) -> Floats:
        """Looks up the values at some pairs. This array must be sorted, as `summed` leaves it."""
        keys, wanted = self.keys(), Pairs(rows, columns, self.values).keys()
        places = np.searchsorted(keys, wanted)
        is_there = np.append(keys, -1)[places] == wanted
        return np.where(is_there, np.append(self.values, absent)[places], absent)

    def among_least(self, count: int) -> Mask:
        """Marks each row's `count` least values."""
        return algebra.among_least(self.rows, self.values, count)

    def row_sums(self, count: int) -> Floats:
        return algebra.sums_by(self.rows, self.values, count)

    def column_sums(self, count: int) -> Floats:
        return algebra.sums_by(self.columns, self.values, count)

    def as_scipy(self, shape: tuple[int, int]) -> Any:
        from scipy import sparse

        return sparse.csr_array((self.values, (self.rows, self.columns)), shape=shape)


class Routed(Pairs):
    """A plan on a graph, whose mass moves along a forest. That is given by each node's parent.

    Pairs that it does not join may take any route, and so may all if there are no parents.
    """

    parents: Indices

    @classmethod
    def along(cls, parents: Indices, plan: Pairs) -> "Routed":
        routed = cls(*plan)
        routed.parents = parents
        return routed
