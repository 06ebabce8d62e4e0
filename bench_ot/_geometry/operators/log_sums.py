"""Sweeps made of two log-sum-exps, one along the rows and one along the columns."""

from abc import abstractmethod

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.row_rules import RowRule
from bench_ot._support.arrays import Floats, log_sum_exp


class LogSumOperator(GibbsOperator):
    """A sweep is charged as one pass, whatever its rule."""

    @abstractmethod
    def _lse(self, potentials: Floats, eta: float, *, transpose: bool) -> Floats:
        """Returns a new array with each row's log-sum-exp, or with `transpose` each column's."""

    def row_lse(self, v: Floats, eta: float) -> Floats:
        self.meter.charge(1)
        return self._lse(v, eta, transpose=False)

    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        row_lse = self.row_lse(v, eta)
        log_columns = self._lse(rule(row_lse), eta, transpose=True)
        log_columns += v
        return row_lse, log_columns


class BlockOperator(LogSumOperator):
    """Works on any geometry, by summing the cost's blocks in NumPy."""

    def _lse(self, potentials: Floats, eta: float, *, transpose: bool) -> Floats:
        geometry = self.geometry.transposed() if transpose else self.geometry
        sums = np.empty((len(potentials), geometry.shape[0]))
        for index, potential in enumerate(potentials):
            for rows, block in geometry.blocks(index % geometry.matrices):
                sums[index, rows] = log_sum_exp(potential - block / eta)[:, 0]
        return sums
