"""One input's sweeps over each row's heavy entries alone, while a bound vouches for the rest.

In many dimensions no order of the columns keeps those entries together, so blocks would be mostly
empty. The lists hold costs, and serve at any eta that is small enough.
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
LEAST_DRIFT = 10.0  # that new lists must leave room for
# A listed entry takes six times as long to sweep as a stored one, and a twentieth as long as a new.
USUAL_SHARE, USUAL_ENTRIES, LARGEST_SHARE = 0.025, 400, 0.1
ENTRY_SIZE = 2.5  # in stored entries
SPARE = 3.0  # times the entries that the sample promises


class TruncatedKernel:
    def __init__(self, geometry: HasRows, index: int, entries: int, threads: int) -> None:
        self._geometry, self._index, self._threads = geometry, index, threads
        self._capacity = int(entries / ENTRY_SIZE)
        self._lists: TruncatedRows | None = None
        self._anchor = np.empty(0)  # in the cost's units
        self._too_large_at, self._margin = math.nan, MARGIN

    def _depth(self, g: Floats, eta: float) -> tuple[float, float]:
        """How far below a row's best to go, and the share of all entries that this lists."""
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

    def _draw_up(self, v: Floats, eta: float) -> bool:
        anchor, entries = eta * v, math.prod(self._geometry.shape)
        if not np.isfinite(anchor).any():
            return False
        depth, share = self._depth(anchor, eta)
        if share > LARGEST_SHARE or share * entries > self._capacity:
            return False
        if self._lists is None:
            capacity = min(self._capacity, int(SPARE * LARGEST_SHARE * entries))
            self._lists = TruncatedRows(self._geometry.rows, self._index, capacity, self._threads)
        lists, self._lists = self._lists, None  # half a list is none, should time run out
        if lists.draw_up(anchor, depth, deadline.poll):
            self._lists, self._anchor = lists, anchor
        else:
            self._too_large_at = eta
        return self._lists is not None

    def _vouched_rows(self, v: Floats, eta: float) -> tuple[Floats, Floats] | None:
        """The row log-sums and the potentials' drift, unless a row may have dropped too much."""
        if self._lists is None:
            return None
        drift = np.where(v > -np.inf, v - self._anchor / eta, -np.inf)
        if not drift.max() < np.inf:
            return None
        row_lse = self._lists.weigh(v, eta)
        dropped = self._lists.cuts / eta + log_sum_exp(drift)
        return (row_lse, drift) if (dropped <= row_lse - self._margin).all() else None

    def sweep(
        self, v: Floats, u: Floats | None, masses: bool, eta: float, error: float, tilt: float
    ) -> tuple[Floats, Floats | None] | None:
        """As `AbsorbedKernel.sweep` has it; None if lists would be too long."""
        if eta == self._too_large_at:
            return None
        self._margin = -math.log(error) if error >= ROUGH_ERROR else MARGIN
        found = self._vouched_rows(v, eta)
        if found is None and self._draw_up(v, eta):
            found = self._vouched_rows(v, eta)
        if found is None or self._lists is None:
            return None
        row_lse, drift = found
        if u is None:
            return row_lse, None
        log_rows = safe_log(u) if masses else u + tilt * row_lse
        shift = max(float(log_rows.max()), -1e300)
        self._masses = np.exp(np.maximum(log_rows - shift, -FLUSH)) * (log_rows > -np.inf)
        sums = safe_log(self._lists.column_sums(self._masses))
        dropped = drift + log_sum_exp(log_rows - shift - row_lse + self._lists.cuts / eta)
        flushed = math.log(2 * len(row_lse)) - FLUSH
        is_sure = (sums > np.maximum(dropped, flushed) + self._margin) | (v == -np.inf)
        return row_lse, np.where(is_sure, sums + shift, np.nan)

    def large_entries(self, threshold: float, limit: int) -> SparseRows | None:
        """For the last sweep."""
        assert self._lists is not None
        return self._lists.large_entries(threshold, limit, self._masses)
