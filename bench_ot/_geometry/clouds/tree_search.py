"""Finds the pairs of least reduced cost with k-d trees, for a convex cost in few dimensions."""

from typing import NamedTuple

import numpy as np

from bench_ot._geometry.base import Shortlists
from bench_ot._geometry.clouds.points import in_tree_order
from bench_ot._geometry.line import unpermuted
from bench_ot._geometry.metrics import Norm
from bench_ot._kernels.exact.tree_pricing import TreePricing
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices


class OrderedCloud(NamedTuple):
    points: Floats  # in tree order
    order: Indices | None  # the permutation that puts them so, or None if they came so

    @classmethod
    def of(cls, points: Floats) -> "OrderedCloud":
        order = in_tree_order(points)
        if (order[1:] > order[:-1]).all():
            return cls(np.ascontiguousarray(points), None)
        return cls(points.take(order, axis=0), order)


class TreeSearch(NamedTuple):
    rows: OrderedCloud
    columns: OrderedCloud
    norm: Norm

    def transposed(self) -> "TreeSearch":
        return TreeSearch(self.columns, self.rows, self.norm)

    def shortlists(self, g: Floats, count: int, threads: int) -> Shortlists:
        (x, row_order), (y, column_order) = self.rows, self.columns
        g = g if column_order is None else g[column_order]
        search = TreePricing(y, self.norm.code)
        reduced, columns = search.cheapest(x, g, min(count, len(y)), threads, deadline.poll)
        if column_order is not None:
            columns = column_order.astype(np.intc)[columns]
        if row_order is not None:
            places = unpermuted(np.arange(len(x)), row_order)
            reduced, columns = reduced.take(places, axis=0), columns.take(places, axis=0)
        return Shortlists(reduced, columns)
