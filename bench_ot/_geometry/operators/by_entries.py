"""Sweeps over a geometry that lists its pairs: a plain log-sum-exp of each row's and column's."""

from collections.abc import Callable

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.protocols import HasSparseRows
from bench_ot._kernels.sweeps import sparse_rows
from bench_ot._support.arrays import Floats, SparseRows


class EntryOperator(GibbsOperator):
    geometry: HasSparseRows

    def _softmax(self, rows: SparseRows, v: Floats, eta: float) -> tuple[Floats, Floats]:
        shares = np.empty(len(rows[2]))
        return sparse_rows.softmax(*rows, v, eta, shares, self.threads), shares

    def _lse(self, geometry: HasSparseRows, v: Floats, eta: float) -> Floats:
        return np.array([self._softmax(geometry.compressed(a), x, eta)[0] for a, x in enumerate(v)])

    def row_lse(self, v: Floats, eta: float) -> Floats:
        self.meter.charge(1)
        return self._lse(self.geometry, v, eta)

    def sweep(self, v: Floats, mu: Floats, log_mu: Floats, eta: float) -> tuple[Floats, Floats]:
        row_lse = np.where(mu > 0, self.row_lse(v, eta), 0.0)
        return row_lse, v + self._lse(self.geometry.transposed(), log_mu - row_lse, eta)

    def marginals(self, u: Floats, v: Floats, eta: float) -> tuple[Floats, Floats]:
        return u + self.row_lse(v, eta), v + self._lse(self.geometry.transposed(), u, eta)

    def answered(
        self, v: Floats, answer: Callable[[Floats], Floats], eta: float
    ) -> tuple[Floats, Floats]:
        row_lse = self.row_lse(v, eta)
        return row_lse, v + self._lse(self.geometry.transposed(), answer(row_lse), eta)

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        self.meter.charge(1)
        plans = []
        for index, potentials in enumerate(v):
            pointers, columns, _ = rows = self.geometry.compressed(index)
            _, shares = self._softmax(rows, potentials, eta)
            kept = (shares > threshold) & np.repeat(mu[index] > 0, np.diff(pointers))
            if np.count_nonzero(kept) > limit:
                return None
            plans.append((np.r_[0, np.cumsum(kept)][pointers], columns[kept], shares[kept]))
        return plans
