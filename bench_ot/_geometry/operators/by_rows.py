"""Sweeps over any geometry with rows, through a kernel with a recent potential absorbed in it."""

import math

import numpy as np

from bench_ot._geometry.base import GibbsOperator, OperatorFactory
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.operators.truncated_kernel import TruncatedKernel
from bench_ot._geometry.protocols import HasRows
from bench_ot._geometry.row_rules import PowerRule, RowRule
from bench_ot._kernels.core import algebra
from bench_ot._kernels.core.constants import FLUSH, MARGIN
from bench_ot._kernels.sweeps.absorbed import AbsorbedKernel
from bench_ot._kernels.sweeps.multi_input import MultiInputKernel
from bench_ot._kernels.sweeps.row_means import RowMeans
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, SparseRows

DRIFT = 18.0  # how far potentials may move before a sparse kernel is rebuilt
SHARED_SPAN = 300.0
FEW_COLUMNS = 16  # that are summed whole in less time than a tree over the rows takes to aim


class _Absorption:
    """One input's absorbed kernel, and how deep below its peak a row is kept."""

    def __init__(self, kernel: AbsorbedKernel, depth: float, lists: TruncatedKernel | None) -> None:
        self.kernel, self.lists, self.is_listed = kernel, lists, False
        self.depth = depth
        self.dense_at = math.nan  # the eta at which dropping entries proved not worth it
        self.repairs_in_a_row = self.nearly_dense_sweeps = 0

    def review(self, eta: float, repaired_share: float) -> None:
        self.nearly_dense_sweeps = (
            self.nearly_dense_sweeps + 1 if 0.6 < self.kernel.density < 1 else 0
        )
        if self.kernel.density > 0.6:
            if self.nearly_dense_sweeps == 20:  # whole rows are swept faster, and this run is long
                self.kernel.forget()
            self.dense_at = eta
        self.repairs_in_a_row = self.repairs_in_a_row + 1 if repaired_share > 0.02 else 0
        if self.repairs_in_a_row >= 2 and self.depth < FLUSH:
            # Some columns stay very light, and only a deeper kernel sees them.
            self.depth *= 2
            self.repairs_in_a_row = 0
            self.kernel.forget()


class RowOperator(GibbsOperator):
    """At most `entries` kernel entries are stored. Three or more inputs share them if they can.

    `tiled` rows are made many at a time. `truncated` ones keep their large entries one by one.
    """

    geometry: HasRows

    def __init__(
        self,
        geometry: HasRows,
        meter: Meter,
        factory: OperatorFactory,
        entries: int,
        *,
        tiled: bool = False,
        truncated: bool = False,
    ) -> None:
        super().__init__(geometry, meter, factory)
        self._entries, self._is_tiled, self._is_truncated = entries, tiled, truncated
        self._latest: Floats | None = None  # the potentials that the kernels hold, with masses
        self._absorptions: list[_Absorption] = []
        self._shared: MultiInputKernel | None = None
        self._shared_eta = self._unshared_eta = math.nan

    def row_lse(self, v: Floats, eta: float) -> Floats:
        return self._apply(v, None, eta)[0]

    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        if isinstance(rule, PowerRule):
            return self._apply(v, rule, eta)
        row_lse = self.row_lse(v, eta)  # any other rule needs all the rows first, and two passes
        return row_lse, self._apply(v, PowerRule.of_potentials(rule(row_lse)), eta)[1]

    def row_means(self, v: Floats, values: Floats | None, eta: float) -> tuple[Floats, Floats]:
        self.meter.charge(1)
        found = RowMeans(self.geometry.rows, 0, v, eta, values, self.threads).run(deadline.poll)
        return found.row_lse, found.means

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        self.meter.charge(1)
        if not (self._entries and self._latest is not None and np.array_equal(self._latest, v)):
            self._apply_absorbed(v, mu, True, eta)
        plans = []
        for absorption in self._absorptions:
            if absorption.lists and absorption.is_listed:
                plan = absorption.lists.large_entries(threshold, limit)
            else:
                plan = absorption.kernel.large_entries(threshold, limit, deadline.poll)
            if plan is None:
                return None
            plans.append(plan)
        return plans

    def _apply(self, v: Floats, rule: PowerRule | None, eta: float) -> tuple[Floats, Floats]:
        self.meter.charge(1)
        apply = self._apply_shared if self._can_share(v, eta) else self._apply_absorbed
        u, masses, exponent = (None, False, 1.0) if rule is None else rule.for_kernels()
        row_lse, log_columns, doubtful = apply(v, u, masses, eta, exponent)
        for index in doubtful:
            assert rule is not None
            potential = PowerRule(rule.log_weights[index], rule.exponent)(row_lse[index])
            columns = np.flatnonzero(np.isnan(log_columns[index]))
            self.meter.charge(len(columns) / v.size)
            lse = self._column_lse(index, columns, potential, eta)
            log_columns[index, columns] = v[index, columns] + lse
        return row_lse, log_columns

    def _column_lse(self, index: int, columns: Indices, u: Floats, eta: float) -> Floats:
        """Sums columns that were too light for the kernel to vouch for, from the cost itself."""
        n, k = self.geometry.shape
        result, unused = np.empty(k), np.empty(n)
        depth = MARGIN + 8 + math.log(n)
        few = min(k / 32, FEW_COLUMNS) if self.geometry.rows.prunes else k / 32
        if len(columns) < few or self._is_tiled:  # tiles cannot skip rows
            rows = self.geometry.select(np.array([index]), None, columns).transposed().rows
            kernel = AbsorbedKernel(rows, 0, 0, self.threads)
            kernel.sweep(u, None, False, eta, depth, result, unused, deadline.poll)
            return result[: len(columns)]
        wanted = np.full(k, -np.inf)
        wanted[columns] = 0.0
        mirrored = self.transposed.geometry
        assert isinstance(mirrored, HasRows)
        kernel = AbsorbedKernel(mirrored.rows, index, 0, self.threads)
        kernel.sweep(u, wanted, False, eta, depth, result, unused, deadline.poll)
        return result[columns]

    def _apply_absorbed(
        self, v: Floats, u: Floats | None, masses: bool, eta: float, tilt: float = 1.0
    ) -> tuple[Floats, Floats, list[int]]:
        inputs, (n, k) = len(v), self.geometry.shape
        if len(self._absorptions) != inputs:
            room = self._entries // inputs
            self._absorptions = [
                _Absorption(
                    AbsorbedKernel(self.geometry.rows, index, room, self.threads),
                    MARGIN + math.log(k) + DRIFT,
                    TruncatedKernel(self.geometry, index, room, self.threads)
                    if self._is_truncated and room
                    else None,
                )
                for index in range(inputs)
            ]
        row_lse, log_columns, doubtful = np.empty((inputs, n)), np.empty((inputs, k)), []
        all_fit = inputs * n * k <= self._entries
        self._latest = None
        for index, absorption in enumerate(self._absorptions):
            own_u = None if u is None else u[index]
            listed = absorption.lists and absorption.lists.sweep(
                v[index], own_u, masses, eta, self.allowed_error, tilt
            )
            absorption.is_listed = bool(listed)
            if listed:
                row_lse[index] = listed[0]
                if listed[1] is not None:
                    log_columns[index] = listed[1]
                    doubtful += [index] * bool(np.isnan(listed[1]).any())
                continue
            if not self._entries:
                absorption.kernel.forget()
            count = absorption.kernel.sweep(
                v[index],
                own_u,
                masses,
                eta,
                FLUSH if absorption.dense_at == eta and all_fit else absorption.depth,
                row_lse[index],
                log_columns[index],
                deadline.poll,
                tilt,
            )
            if self._entries:
                absorption.review(eta, count / k)
            if count:
                doubtful.append(index)
        self._latest = v if masses or tilt < 1 else None
        return row_lse, log_columns, doubtful

    def _can_share(self, v: Floats, eta: float) -> bool:
        cost = self.geometry
        n, k = cost.shape
        if len(v) < 3 or cost.matrices > 1 or n * k > self._entries or eta == self._unshared_eta:
            return False
        # Either bound keeps every row sum above e^-SHARED_SPAN, far above what is flushed.
        narrow = not cost.forbids and cost.range[1] - cost.range[0] <= SHARED_SPAN * eta
        if narrow or (v.min(axis=1) > v.max(axis=1) - SHARED_SPAN).all():
            return True
        self._shared, self._unshared_eta = None, eta
        return False

    def _apply_shared(
        self, v: Floats, u: Floats | None, masses: bool, eta: float, tilt: float
    ) -> tuple[Floats, Floats, list[int]]:
        if self._shared is None or self._shared_eta != eta:
            self._shared, self._absorptions = None, []
            self._shared = MultiInputKernel(self.geometry.rows, eta, self.threads, deadline.poll)
            self._shared_eta = eta
        row_tops, self._latest = self._shared.row_tops, None
        scalings, top = algebra.exp_rows(v, -FLUSH)
        weights, shift, pull = u, -top, 1.0 if masses else 1 - tilt
        if u is not None and not masses:
            weights, shift = algebra.exp_rows(u + tilt * row_tops, -FLUSH)
            shift -= pull * top
        rows, columns = self._shared.apply(scalings, weights, pull, deadline.poll)
        doubtful = np.zeros(v.shape, dtype=bool)
        if weights is not None:
            total = weights / np.maximum(rows, math.exp(-FLUSH)) if masses else weights
            if 0 < pull < 1:  # a weight that was flushed counts as 1 here
                total = (weights + 1) * np.maximum(rows, math.exp(-FLUSH)) ** -pull
            lost = (total.sum(axis=1, keepdims=True) + len(row_tops)) * math.exp(-FLUSH)
            doubtful = columns <= lost * math.exp(MARGIN)
            algebra.log_in_place(columns)
            columns += v + shift
        algebra.log_in_place(rows)
        rows += top + row_tops
        if not doubtful.any():
            return rows, columns, []
        columns[doubtful] = np.nan
        return rows, columns, np.flatnonzero(doubtful.any(axis=1)).tolist()
