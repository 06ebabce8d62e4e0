"""Sweeps a sparse cost by a log-sum-exp over the stored entries of each row and column."""

import numpy as np

from bench_ot._geometry.operators.log_sums import LogSumOperator
from bench_ot._geometry.protocols import HasSparseRows
from bench_ot._geometry.row_rules import PowerRule, RowRule
from bench_ot._kernels.sweeps import sparse_rows
from bench_ot._support.arrays import Floats, SparseRows


class EntryOperator(LogSumOperator):
    geometry: HasSparseRows

    def _softmax(self, rows: SparseRows, v: Floats, eta: float) -> tuple[Floats, Floats]:
        softmax = np.empty(len(rows[2]))
        return sparse_rows.softmax(*rows, v, eta, softmax, self.threads), softmax

    def _lse(self, potentials: Floats, eta: float, *, transpose: bool) -> Floats:
        geometry = self.geometry.transposed() if transpose else self.geometry
        sums = [self._softmax(geometry.compressed(a), x, eta)[0] for a, x in enumerate(potentials)]
        return np.array(sums)

    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        row_lse, log_columns = super().sweep(v, rule, eta)
        if isinstance(rule, PowerRule) and rule.masses is not None:
            row_lse = np.where(rule.masses > 0, row_lse, 0.0)  # such a row may have no entry
        return row_lse, log_columns

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        self.meter.charge(1)
        plans = []
        for index, potentials in enumerate(v):
            pointers, columns, _ = rows = self.geometry.compressed(index)
            _, softmax = self._softmax(rows, potentials, eta)
            kept = (softmax > threshold) & np.repeat(mu[index] > 0, np.diff(pointers))
            if np.count_nonzero(kept) > limit:
                return None
            plans.append((np.r_[0, np.cumsum(kept)][pointers], columns[kept], softmax[kept]))
        return plans
