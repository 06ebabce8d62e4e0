"""A sparse-plus-low-rank model of the Gibbs kernel, near some potentials: its anchor.

It lists the plan's large entries, and takes the rest to be of rank one on each block of two cells.
It has the true row and column sums at the anchor. So if the anchor solves the problem on the model,
it solves the real one.
"""

import math
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.clouds.cells import Cells
from bench_ot._geometry.row_rules import RowRule
from bench_ot._kernels.core import algebra
from bench_ot._kernels.sweeps.sparse_low_rank import SparseLowRank
from bench_ot._support.arrays import Floats, stacked
from bench_ot._support.pairs import Pairs

FLOOR = 250.0  # scalings stay above e^-FLOOR of the largest, so that no row's sum underflows


class InputModel(NamedTuple):
    """One input's softmax at the anchor, between points that are sorted by cell."""

    softmax: SparseLowRank
    rows: Cells
    row_lse: Floats  # not sorted
    light: Pairs | None = None  # replaces `softmax` in the columns that it has

    def times(self, values: Floats) -> Floats:
        if self.light is None:
            return self.softmax.times(values)
        (rows, columns, entries), others = self.light, values.copy()
        others[columns] = 0.0
        sums = self.softmax.times(others)
        return sums + algebra.sums_by(rows, entries * values[columns], len(sums))

    def transposed_times(self, values: Floats) -> Floats:
        sums = self.softmax.transposed_times(values)
        if self.light is not None:
            rows, columns, entries = self.light
            sums[columns] = algebra.sums_by(columns, entries * values[rows], len(sums))[columns]
        return sums


class KernelModel(GibbsOperator):
    """Serves only the eta of its anchor. Each product is charged as its share of a pass."""

    def __init__(
        self, exact: GibbsOperator, columns: Cells, anchor: Floats, inputs: list[InputModel]
    ) -> None:
        super().__init__(exact.geometry, exact.meter, exact.factory)
        self.columns, self.anchor, self._inputs = columns, anchor, inputs
        self.anchor_lse = stacked([x.row_lse for x in inputs])
        # A pass multiplies by the kernel and by its transpose.
        entries = 2 * len(inputs) * math.prod(self.geometry.shape)
        self._share = sum(x.softmax.size for x in inputs) / entries

    # Products with each input's softmax at the anchor, on sorted vectors.

    def sorted_rows(self, values: Floats) -> Floats:
        return stacked([x.rows.sorted(row) for x, row in zip(self._inputs, values, strict=True)])

    def times(self, values: Floats) -> Floats:
        self.meter.charge(self._share)
        return stacked([x.times(by) for x, by in zip(self._inputs, values, strict=True)])

    def transposed_times(self, values: Floats) -> Floats:
        self.meter.charge(self._share)
        parts = zip(self._inputs, values, strict=True)
        return stacked([x.transposed_times(by) for x, by in parts])

    def squares(self, values: Floats) -> Floats:
        """The same with the squares of the listed entries alone."""
        self.meter.charge(self._share)
        return stacked([x.softmax.squares(by) for x, by in zip(self._inputs, values, strict=True)])

    def coarse_grams(self, scalings: Floats, weights: Floats) -> Floats:
        """Returns A' diag(weights) A, where A sums the scaled softmax over each cell of columns."""
        self.meter.charge(2 * self._share)
        parts = zip(self._inputs, scalings, np.sqrt(weights), strict=True)
        sums = (x.softmax.cell_sums(by, roots) for x, by, roots in parts)
        return np.array([each @ each.T for each in sums])

    # Sweeps.

    def _scalings(self, v: Floats) -> tuple[Floats, Floats]:
        """Returns exp(v - anchor - top) on the sorted columns, and each input's top."""
        drift = v - self.anchor
        np.maximum(drift, drift.max(axis=1, keepdims=True) - FLOOR, out=drift)
        return algebra.exp_rows(self.columns.sorted(drift, -np.inf), -2 * FLOOR)

    def softmax_factors(self, v: Floats, row_lse: Floats) -> tuple[Floats, Floats]:
        """The sorted columns' and the unsorted rows' factors that give the softmax at v."""
        scalings, tops = self._scalings(v)
        return scalings, np.exp(np.fmin(self.anchor_lse + tops - row_lse, FLOOR))

    def row_lse(self, v: Floats, eta: float) -> Floats:
        scalings, tops = self._scalings(v)
        parts = zip(self._inputs, self.times(scalings), strict=True)
        sums = stacked([x.rows.unsorted(row) for x, row in parts])
        algebra.log_in_place(sums)
        return np.where(sums > -np.inf, sums + tops, 0.0) + self.anchor_lse

    def column_sums(self, u: Floats) -> Floats:
        """Returns the log column sums of the plans of u and the anchor."""
        weights, tops = algebra.exp_rows(u + self.anchor_lse, -FLOOR)
        sums = self.columns.unsorted(self.transposed_times(self.sorted_rows(weights)))
        algebra.log_in_place(sums)
        return np.maximum(sums, -2 * FLOOR, out=sums, where=sums == -np.inf) + tops

    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        row_lse = self.row_lse(v, eta)
        return row_lse, self.column_sums(rule(row_lse)) + (v - self.anchor)
