"""Sweeps a cost whose blocks are slow to get, so that each is read just once."""

import math
from collections.abc import Iterator

import numpy as np

from bench_ot._geometry.operators.log_sums import BlockOperator
from bench_ot._geometry.row_rules import PowerRule, RowRule
from bench_ot._kernels.core import algebra
from bench_ot._kernels.core.constants import FLUSH, MARGIN
from bench_ot._support.arrays import Floats, SparseRows, safe_log, weighted_sum
from bench_ot._support.pairs import Pairs

LOWEST = -1e300  # below every finite exponent


def _gibbs_rows(block: Floats, v: Floats, eta: float) -> tuple[Floats, Floats]:
    """Returns exp(v - C / eta - top), and each row's top."""
    exponents = block * (-1 / eta)
    exponents += v
    kernel, tops = algebra.exp_rows(exponents, -FLUSH)
    return kernel, tops[:, 0]


class OneReadOperator(BlockOperator):
    def _kernels(self, v: Floats, eta: float) -> Iterator[tuple[int, slice, Floats, Floats]]:
        """Yields an input, some rows, and their `_gibbs_rows`. Inputs on one cost share a block."""
        matrices = self.geometry.matrices
        for matrix in range(matrices):
            for rows, block in self.geometry.blocks(matrix):
                for index in range(matrix, len(v), matrices):
                    yield index, rows, *_gibbs_rows(block, v[index], eta)

    def row_lse(self, v: Floats, eta: float) -> Floats:
        self.meter.charge(1)
        row_lse = np.empty((len(v), self.geometry.shape[0]))
        for index, rows, kernel, tops in self._kernels(v, eta):
            row_lse[index, rows] = tops + safe_log(kernel.sum(axis=1))
        return row_lse

    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        if not isinstance(rule, PowerRule):
            return self.sweep_in_two_passes(v, rule, eta)
        self.meter.charge(1)
        n = self.geometry.shape[0]
        row_lse, columns, peaks = np.empty((len(v), n)), np.zeros(v.shape), np.full(len(v), LOWEST)
        for index, rows, kernel, tops in self._kernels(v, eta):
            row_lse[index, rows] = found = tops + safe_log(kernel.sum(axis=1))
            u = PowerRule(rule.log_weights[index, rows], rule.exponent)(found)
            logs = np.where(found > -np.inf, u + tops, -np.inf)
            peak = max(peaks[index], logs.max())
            columns[index] *= math.exp(peaks[index] - peak)
            columns[index] += np.exp(logs - peak) @ kernel
            peaks[index] = peak
        log_columns = safe_log(columns) + peaks[:, None]
        is_light = (columns < n * math.exp(MARGIN - FLUSH)) & (v > -np.inf)
        for index in np.flatnonzero(is_light.any(axis=1)).tolist():
            # What was flushed may matter to these columns, so they are summed as rows.
            light = np.flatnonzero(is_light[index])
            self.meter.charge(len(light) / v.size)
            part = self.geometry.select(np.array([index]), None, light).transposed()
            sums = self.factory(part).row_lse(rule(row_lse)[[index]], eta)
            log_columns[index, light] = v[index, light] + sums[0]
        return row_lse, log_columns

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        self.meter.charge(1)
        found, counts = [list[Pairs]() for _ in v], np.zeros(len(v))
        for index, rows, kernel, _ in self._kernels(v, eta):
            kernel *= (mu[index, rows, None] > 0) / np.maximum(kernel.sum(axis=1)[:, None], 1.0)
            found[index].append(Pairs.of_array(kernel, kernel > threshold, rows.start))
            counts[index] += len(found[index][-1].rows)
            if counts[index] > limit:
                return None
        starts = np.arange(self.geometry.shape[0] + 1)
        return [
            (np.searchsorted(rows, starts), columns.astype(np.intc), values)
            for rows, columns, values in map(Pairs.joined, found)
        ]

    def row_means(self, v: Floats, values: Floats | None, eta: float) -> tuple[Floats, Floats]:
        self.meter.charge(1)
        n = self.geometry.shape[0]
        row_lse, means = np.empty(n), np.empty((n, 1 if values is None else values.shape[1]))
        for rows, block in self.geometry.blocks(0):
            kernel, tops = _gibbs_rows(block, v, eta)
            sums = kernel.sum(axis=1)
            row_lse[rows] = tops + safe_log(sums)
            moments = weighted_sum(kernel, block)[:, None] if values is None else kernel @ values
            means[rows] = moments / np.maximum(sums, 1.0)[:, None]
        return row_lse, means
