"""The truncated kernel sums only each row's largest entries, and bounds the rest.

In many dimensions no order of the columns keeps those entries together, so blocks would be mostly
empty. Each row's list holds costs, so it serves any eta that is small enough.
"""

import math

import numpy as np

from bench_ot._geometry.base import ROUGH_ERROR
from bench_ot._geometry.protocols import HasRows
from bench_ot._kernels.core.constants import FLUSH, MARGIN
from bench_ot._kernels.sweeps.truncated_rows import TruncatedRows
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, SparseRows, log_sum_exp, safe_log

SAMPLED_ROWS = 16
LEAST_DRIFT = 10.0  # new lists must stay valid while the potentials move this far
# A listed entry takes 6 times as long to sweep as a stored one, and 1/20 as long as a computed one.
USUAL_SHARE, USUAL_ENTRIES, LARGEST_SHARE = 0.025, 400, 0.1
ENTRY_SIZE = 2.5  # a listed entry takes as much memory as this many stored ones
SPARE = 3.0  # lists get room for this many times the entries that the sample predicts


class TruncatedKernel:
    def __init__(self, geometry: HasRows, index: int, entries: int, threads: int) -> None:
        self._geometry, self._index, self._threads = geometry, index, threads
        self._capacity = int(entries / ENTRY_SIZE)
        self._lists: TruncatedRows | None = None
        self._anchor = np.empty(
            0
        )  # the potentials at which the lists were built, in the cost's units
        self._too_large_at, self._margin = math.nan, MARGIN

    def _depth(self, g: Floats, eta: float) -> tuple[float, float]:
        """Returns how far above a row's least reduced cost to keep entries, and the share kept."""
        geometry, (n, k) = self._geometry, self._geometry.shape
        rows = range(0, n, 1 + n // SAMPLED_ROWS)
        gaps = np.vstack([geometry.block(i, i + 1, self._index) for i in rows]) - g
        gaps = (gaps - gaps.min(axis=1, keepdims=True)).ravel()
        usual = int(
            len(gaps) * min(USUAL_SHARE, USUAL_ENTRIES / k, self._capacity / (SPARE * n * k))
        )
        needed = eta * (self._margin + math.log(k) + LEAST_DRIFT)
        depth = max(needed, min(float(np.partition(gaps, usual)[usual]), FLUSH * 100 * eta))
        return depth, float(np.mean(gaps <= depth))

    def _rebuild(self, v: Floats, eta: float) -> bool:
        anchor, entries = eta * v, math.prod(self._geometry.shape)
        if not np.isfinite(anchor).any():
            return False
        depth, share = self._depth(anchor, eta)
        if share > LARGEST_SHARE or share * entries > self._capacity:
            return False
        if self._lists is None:
            capacity = min(self._capacity, int(SPARE * LARGEST_SHARE * entries))
            self._lists = TruncatedRows(self._geometry.rows, self._index, capacity, self._threads)
        lists, self._lists = (
            self._lists,
            None,
        )  # a rebuild that the deadline interrupts leaves no lists
        if lists.truncate(anchor, depth, deadline.poll):
            self._lists, self._anchor = lists, anchor
        else:
            self._too_large_at = eta
        return self._lists is not None

    def _accurate_row_lse(self, v: Floats, eta: float) -> tuple[Floats, Floats] | None:
        """Returns `row_lse` and the potentials' drift, or None if a row may drop too much."""
        if self._lists is None:
            return None
        drift = np.where(v > -np.inf, v - self._anchor / eta, -np.inf)
        if not drift.max() < np.inf:
            return None
        row_lse = self._lists.weigh(v, eta)
        dropped = self._lists.cuts / eta + log_sum_exp(drift)
        return (row_lse, drift) if (dropped <= row_lse - self._margin).all() else None

    def sweep(
        self, v: Floats, u: Floats | None, masses: bool, eta: float, error: float, exponent: float
    ) -> tuple[Floats, Floats | None] | None:
        """Computes what `AbsorbedKernel.sweep` does, or None if the lists would be too long."""
        if eta == self._too_large_at:
            return None
        self._margin = -math.log(error) if error >= ROUGH_ERROR else MARGIN
        found = self._accurate_row_lse(v, eta)
        if found is None and self._rebuild(v, eta):
            found = self._accurate_row_lse(v, eta)
        if found is None or self._lists is None:
            return None
        row_lse, drift = found
        if u is None:
            return row_lse, None
        log_rows = safe_log(u) if masses else u + exponent * row_lse
        shift = max(float(log_rows.max()), -1e300)
        self._masses = np.exp(np.maximum(log_rows - shift, -FLUSH)) * (log_rows > -np.inf)
        sums = safe_log(self._lists.column_sums(self._masses))
        dropped = drift + log_sum_exp(log_rows - shift - row_lse + self._lists.cuts / eta)
        flushed = math.log(2 * len(row_lse)) - FLUSH
        is_accurate = (sums > np.maximum(dropped, flushed) + self._margin) | (v == -np.inf)
        return row_lse, np.where(is_accurate, sums + shift, np.nan)

    def large_entries(self, threshold: float, limit: int) -> SparseRows | None:
        """Returns the large entries of the last sweep's softmax."""
        assert self._lists is not None
        return self._lists.large_entries(threshold, limit, self._masses)
