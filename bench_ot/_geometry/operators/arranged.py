"""Sweeps a geometry through a copy whose points are in a better order."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.row_rules import PowerRule, RowRule
from bench_ot._support.arrays import Floats, Indices, Ints, SparseRows


def _restored(values: NDArray[Any], order: Indices, axis: int = -1) -> NDArray[Any]:
    given = np.empty_like(values)
    np.moveaxis(given, axis, 0)[order] = np.moveaxis(values, axis, 0)
    return given


class ArrangedOperator(GibbsOperator):
    """`inner` sweeps these rows and columns, in this order."""

    def __init__(
        self, geometry: Geometry, inner: GibbsOperator, rows: Indices, columns: Indices
    ) -> None:
        super().__init__(geometry, inner.meter, inner.factory)
        self._inner, self._rows, self._columns = inner, rows, columns

    def _by_rows(self, values: Floats) -> Floats:
        return values.take(self._rows, axis=-1)

    def _by_columns(self, values: Floats) -> Floats:
        return values.take(self._columns, axis=-1)

    def row_lse(self, v: Floats, eta: float) -> Floats:
        return _restored(self._inner.row_lse(self._by_columns(v), eta), self._rows)

    def _arranged_rule(self, rule: RowRule) -> RowRule:
        if isinstance(rule, PowerRule):
            return rule.of_rows(self._rows)
        return lambda row_lse: self._by_rows(rule(_restored(row_lse, self._rows)))

    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        row_lse, log_columns = self._inner.sweep(
            self._by_columns(v), self._arranged_rule(rule), eta
        )
        return _restored(row_lse, self._rows), _restored(log_columns, self._columns)

    def row_means(self, v: Floats, values: Floats | None, eta: float) -> tuple[Floats, Floats]:
        values = None if values is None else values[self._columns]
        row_lse, means = self._inner.row_means(self._by_columns(v), values, eta)
        return _restored(row_lse, self._rows), _restored(means, self._rows, axis=0)

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        arguments = self._by_columns(v), self._by_rows(mu), eta, threshold, limit
        plans = self._inner.large_entries(*arguments)
        return plans and [self._restored_rows(*plan) for plan in plans]

    def _restored_rows(self, pointers: Indices, columns: Ints, values: Floats) -> SparseRows:
        starts, lengths = (_restored(x, self._rows) for x in (pointers[:-1], np.diff(pointers)))
        ends = np.r_[0, np.cumsum(lengths)]
        entries = np.repeat(starts - ends[:-1], lengths) + np.arange(ends[-1])
        return ends, self._columns[columns[entries]].astype(np.intc), values[entries]
