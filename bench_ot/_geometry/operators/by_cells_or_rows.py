"""Sweeps a large cloud through a stored kernel if that fits in memory, and otherwise by cells."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bench_ot._geometry.base import GibbsOperator, OperatorFactory, SweepWork
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.operators.by_cells import CellOperator
from bench_ot._geometry.protocols import HasCells
from bench_ot._geometry.row_rules import RowRule
from bench_ot._kernels.core.simd import padded
from bench_ot._support.arrays import Floats, SparseRows

SAMPLED_ROWS, STORED_DEPTH = 16, 60.0  # about how deep a stored kernel keeps its rows
# A kernel is stored if this share of it fits. The rest takes 3 times as long as it does by cells.
LEAST_STORED = 0.7
BUILD_PASSES, STORED_ENTRY_WORK = 3.0, 0.25


class CellsOrRowsOperator(GibbsOperator):
    """`by_rows` makes the operator that stores up to `storable` entries, and that reads rows."""

    geometry: HasCells

    def __init__(
        self,
        geometry: HasCells,
        meter: Meter,
        factory: OperatorFactory,
        by_rows: Callable[[], GibbsOperator],
        storable: float,
    ) -> None:
        super().__init__(geometry, meter, factory)
        self._new_by_rows, self._storable = by_rows, storable
        self._by_cells = CellOperator(geometry, meter, factory)
        self._eta, self._stores = math.nan, False

    @cached_property
    def _by_rows(self) -> GibbsOperator:
        return self._new_by_rows()

    def _kept_share(self, v: Floats, eta: float) -> float:
        """Estimates the share of its blocks that a stored kernel keeps."""
        (n, k), geometry = self.geometry.shape, self.geometry
        exponents = np.full((SAMPLED_ROWS, padded(k)), -np.inf)
        for place, row in enumerate(exponents):
            i = place * n // SAMPLED_ROWS
            row[:k] = v - geometry.block(i, i + 1)[0] / eta
        tops = exponents.reshape(SAMPLED_ROWS, -1, padded(1)).max(axis=2)
        return float(np.mean(tops > tops.max(axis=1, keepdims=True) - STORED_DEPTH))

    def _at(self, v: Floats, eta: float) -> GibbsOperator:
        if eta != self._eta and self._storable:
            share = self._storable / (LEAST_STORED * len(v) * math.prod(self.geometry.shape))
            self._eta, self._stores = eta, share >= 1 or share >= self._kept_share(v[0], eta)
        chosen = self._by_rows if self._stores else self._by_cells
        chosen.factory = self.factory
        return chosen

    def sweep_work(self, eta: float) -> SweepWork:
        entries, work = math.prod(self.geometry.shape), self.geometry.pass_work
        if self._storable < LEAST_STORED * self.geometry.matrices * entries:
            return SweepWork(0.0, work)
        return SweepWork(BUILD_PASSES * work, STORED_ENTRY_WORK * entries)

    def row_lse(self, v: Floats, eta: float) -> Floats:
        return self._at(v, eta).row_lse(v, eta)

    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        return self._at(v, eta).sweep(v, rule, eta)

    def mean_costs_at(self, v: Floats, eta: float) -> Floats | None:
        return self._by_cells.mean_costs_at(v, eta)

    def row_means(self, v: Floats, values: Floats | None, eta: float) -> tuple[Floats, Floats]:
        return (self._by_cells if values is None else self._by_rows).row_means(v, values, eta)

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        return self._by_rows.large_entries(v, mu, eta, threshold, limit)
