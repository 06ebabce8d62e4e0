"""Sweeps a geometry through a copy whose points are in a better order."""

import numpy as np

from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.line import unpermuted
from bench_ot._geometry.row_rules import PowerRule, RowRule
from bench_ot._support.arrays import Floats, Indices, Ints, SparseRows


class PermutedOperator(GibbsOperator):
    """Delegates to `inner`, whose geometry has the rows and columns in the given orders."""

    def __init__(
        self, geometry: Geometry, inner: GibbsOperator, rows: Indices, columns: Indices
    ) -> None:
        super().__init__(geometry, inner.meter, inner.factory)
        self._inner, self._rows, self._columns = inner, rows, columns

    def _permute_rows(self, values: Floats) -> Floats:
        return values.take(self._rows, axis=-1)

    def _permute_columns(self, values: Floats) -> Floats:
        return values.take(self._columns, axis=-1)

    def row_lse(self, v: Floats, eta: float) -> Floats:
        return unpermuted(self._inner.row_lse(self._permute_columns(v), eta), self._rows)

    def _permuted_rule(self, rule: RowRule) -> RowRule:
        if isinstance(rule, PowerRule):
            return rule.of_rows(self._rows)
        return lambda row_lse: self._permute_rows(rule(unpermuted(row_lse, self._rows)))

    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        v, rule = self._permute_columns(v), self._permuted_rule(rule)
        row_lse, log_columns = self._inner.sweep(v, rule, eta)
        return unpermuted(row_lse, self._rows), unpermuted(log_columns, self._columns)

    def row_means(self, v: Floats, values: Floats | None, eta: float) -> tuple[Floats, Floats]:
        values = None if values is None else values[self._columns]
        row_lse, means = self._inner.row_means(self._permute_columns(v), values, eta)
        return unpermuted(row_lse, self._rows), unpermuted(means.T, self._rows).T

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        arguments = self._permute_columns(v), self._permute_rows(mu), eta, threshold, limit
        plans = self._inner.large_entries(*arguments)
        return plans and [self._unpermuted_plan(*plan) for plan in plans]

    def _unpermuted_plan(self, pointers: Indices, columns: Ints, values: Floats) -> SparseRows:
        starts, lengths = (unpermuted(x, self._rows) for x in (pointers[:-1], np.diff(pointers)))
        ends = np.r_[0, np.cumsum(lengths)]
        entries = np.repeat(starts - ends[:-1], lengths) + np.arange(ends[-1])
        return ends, self._columns[columns[entries]].astype(np.intc), values[entries]
