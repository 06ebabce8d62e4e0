"""Sweeps a separable grid by a convolution along each axis."""

import math

from bench_ot._geometry.operators.by_rows import RowOperator
from bench_ot._geometry.operators.log_sums import LogSumOperator
from bench_ot._geometry.protocols import HasRows, Separable
from bench_ot._geometry.row_rules import PowerRule, RowRule
from bench_ot._kernels.sweeps.convolution import Convolution
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, SparseRows


class ConvolutionOperator(LogSumOperator):
    geometry: Separable
    _eta = math.nan

    def _convolution(self, eta: float) -> Convolution:
        if eta != self._eta:
            grid, rates = self.geometry, self.geometry.rates(eta)
            self._kernel = Convolution(grid.sides, rates, grid.metric.code.norm, self.threads)
            self._eta = eta
        return self._kernel

    def _lse(self, potentials: Floats, eta: float, *, transpose: bool) -> Floats:
        rows, columns = self.geometry.row_points, self.geometry.column_points
        if transpose:
            rows, columns = columns, rows
        return rows.gather(self._convolution(eta)(columns.spread(potentials), deadline.poll))

    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        """Fuses the row and column sums if the rule allows, which saves the logarithms between."""
        if not isinstance(rule, PowerRule) or rule.exponent == 1:
            return super().sweep(v, rule, eta)
        self.meter.charge(1)
        rows, columns = self.geometry.row_points, self.geometry.column_points
        log_weights = rows.spread(rule.log_weights)
        masses = log_weights if rule.masses is None else rows.spread(rule.masses, 0.0)
        row_lse, log_columns = self._convolution(eta).sweep(
            columns.spread(v), masses, log_weights, rule.exponent, deadline.poll
        )
        return rows.gather(row_lse), columns.gather(log_columns)

    def large_entries_work(self, eta: float) -> float:
        return max(self.geometry.shape[1] // 16, 0.5)

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        if not isinstance(self.geometry, HasRows):
            return None
        by_rows = RowOperator(self.geometry, self.meter, self.factory, 0)
        return by_rows.large_entries(v, mu, eta, threshold, limit)
