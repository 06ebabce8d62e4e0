"""Sweeps a geometry row by row, through a kernel into which recent potentials are absorbed."""

import math
from functools import cached_property, partial

import numpy as np

from bench_ot._geometry.base import GibbsOperator, OperatorFactory
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.protocols import HasRows
from bench_ot._geometry.row_rules import PowerRule, RowRule
from bench_ot._kernels.core import algebra
from bench_ot._kernels.core.constants import FLUSH, MARGIN, SINGLE_ERROR
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.sweeps.absorbed import AbsorbedKernel
from bench_ot._kernels.sweeps.multi_input import MultiInputKernel
from bench_ot._kernels.sweeps.row_means import RowMeans
from bench_ot._support import deadline, memory
from bench_ot._support.arrays import Floats, Indices, SparseRows

DRIFT = 18.0  # how far potentials may move before a sparse kernel is rebuilt
SHARED_SPAN = 300.0  # the widest range of exponents for which inputs share one kernel
COPIED_ENTRIES = 2**16  # of a matrix, at a time
FEW_COLUMNS = 16  # fewer columns are summed directly in less time than a k-d tree needs
# Float32 falls short if the potentials move by less than it resolves, or if a column is too light
# for its range. The kernel moves to float64 once that has happened so many times.
SHORT_MOVE, SHORTFALLS = SINGLE_ERROR / 4, 2
SINGLE_FROM = 2**18  # a kernel with fewer entries stays in the cache, and gains nothing


class _InputKernel:
    """One input's kernel. `depth` is how far below its largest exponent a row is kept."""

    def __init__(self, rows: Rows, index: int, room: int, threads: int, *, is_single: bool) -> None:
        self._new = partial(AbsorbedKernel, rows, index, room, threads)
        self.absorbed, self.depth = self._new(is_single), MARGIN + math.log(rows.width) + DRIFT
        self.dense_at = math.nan  # the eta at which too few entries could be dropped
        self.repairs_in_a_row = self.nearly_dense_sweeps = self.shortfalls = 0

    def widen_if_needed(self) -> None:
        """Moves to float64 for good, once a run needs more digits or more range than float32's."""
        is_too_deep = self.depth > self.absorbed.most_depth
        if self.absorbed.is_single and (self.shortfalls >= SHORTFALLS or is_too_deep):
            self.absorbed = self._new()

    def adapt(self, eta: float, repaired_share: float) -> None:
        is_out_of_range = repaired_share > 0 and self.absorbed.depth == self.absorbed.most_depth
        self.shortfalls += is_out_of_range or 0 < self.absorbed.movement < SHORT_MOVE
        is_nearly_dense = 0.6 < self.absorbed.density < 1
        self.nearly_dense_sweeps = self.nearly_dense_sweeps + 1 if is_nearly_dense else 0
        if self.absorbed.density > 0.6:
            if self.nearly_dense_sweeps == 20:  # the run is long, so rebuild with full rows
                self.absorbed.forget()
            self.dense_at = eta
        self.repairs_in_a_row = self.repairs_in_a_row + 1 if repaired_share > 0.02 else 0
        if self.repairs_in_a_row >= 2 and self.depth < FLUSH:
            # Some columns stay very light, so the kernel must keep smaller entries.
            self.depth *= 2
            self.repairs_in_a_row = 0
            self.absorbed.forget()


class RowOperator(GibbsOperator):
    """Stores at most `entries` kernel entries. Three or more inputs share them if they can.

    `tiled` rows are computed many at a time.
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
    ) -> None:
        super().__init__(geometry, meter, factory)
        self._entries, self._is_tiled = entries, tiled
        self._absorbed_v: Floats | None = None  # the v for which the kernels can list their entries
        self._kernels: list[_InputKernel] = []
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
        is_absorbed = self._absorbed_v is not None and np.array_equal(self._absorbed_v, v)
        if not (self._entries and is_absorbed):
            self._apply_absorbed(v, mu, True, eta)
        plans = []
        for kernel in self._kernels:
            plan = kernel.absorbed.large_entries(threshold, limit, deadline.poll)
            if plan is None:
                return None
            plans.append(plan)
        return plans

    def _apply(self, v: Floats, rule: PowerRule | None, eta: float) -> tuple[Floats, Floats]:
        self.meter.charge(1)
        apply = self._apply_shared if self._can_share(v, eta) else self._apply_absorbed
        u, masses, exponent = (None, False, 1.0) if rule is None else rule.for_kernels()
        row_lse, log_columns, unreliable = apply(v, u, masses, eta, exponent)
        for index in unreliable:
            assert rule is not None
            potential = PowerRule(rule.log_weights[index], rule.exponent)(row_lse[index])
            columns = np.flatnonzero(np.isnan(log_columns[index]))
            self.meter.charge(len(columns) / v.size)
            lse = self._column_lse(index, columns, potential, eta)
            log_columns[index, columns] = v[index, columns] + lse
        return row_lse, log_columns

    @property
    def _is_matrix(self) -> bool:
        return isinstance(self.geometry, DenseGeometry)

    @cached_property
    def _may_transpose(self) -> bool:
        """A matrix is transposed by copying it. If there is room for that, the room is taken."""
        size = 8.0 * self.geometry.matrices * math.prod(self.geometry.shape) * self._is_matrix
        if fits := memory.fits(size):
            memory.hold(self, size)
        return fits

    def _column_lse(self, index: int, columns: Indices, u: Floats, eta: float) -> Floats:
        """Sums columns again from the cost, because they were too light to trust the kernel."""
        n, k = self.geometry.shape
        result, unused = np.empty(k), np.empty(n)
        depth = MARGIN + 8 + math.log(n)
        few = min(k / 32, FEW_COLUMNS) if self.geometry.rows.prunes else k / 32
        if len(columns) < few or self._is_tiled or not self._may_transpose:  # tiles skip no rows
            count = max(COPIED_ENTRIES // n, 8) if self._is_matrix else k
            for start in range(0, len(columns), count):
                part = self.geometry.select(np.array([index]), None, columns[start : start + count])
                kernel = AbsorbedKernel(part.transposed().rows, 0, 0, self.threads)
                kernel.sweep(u, None, False, eta, depth, result[start:], unused, deadline.poll)
            return result[: len(columns)]
        log_mask = np.full(k, -np.inf)
        log_mask[columns] = 0.0
        mirrored = self.transposed.geometry
        assert isinstance(mirrored, HasRows)
        kernel = AbsorbedKernel(mirrored.rows, index, 0, self.threads)
        kernel.sweep(u, log_mask, False, eta, depth, result, unused, deadline.poll)
        return result[columns]

    def _apply_absorbed(
        self, v: Floats, u: Floats | None, masses: bool, eta: float, exponent: float = 1.0
    ) -> tuple[Floats, Floats, list[int]]:
        inputs, (n, k) = len(v), self.geometry.shape
        if len(self._kernels) != inputs:
            room = self._entries // inputs
            is_single = self.factory.rounding >= SINGLE_ERROR and room > 0
            is_single &= inputs * n * k >= SINGLE_FROM
            self._kernels = [
                _InputKernel(self.geometry.rows, index, room, self.threads, is_single=is_single)
                for index in range(inputs)
            ]
        row_lse, log_columns, unreliable = np.empty((inputs, n)), np.empty((inputs, k)), []
        all_fit = inputs * n * k <= self._entries
        self._absorbed_v = None
        for index, kernel in enumerate(self._kernels):
            input_u = None if u is None else u[index]
            if not self._entries:
                kernel.absorbed.forget()
            kernel.widen_if_needed()
            count = kernel.absorbed.sweep(
                v[index],
                input_u,
                masses,
                eta,
                FLUSH if kernel.dense_at == eta and all_fit else kernel.depth,
                row_lse[index],
                log_columns[index],
                deadline.poll,
                exponent,
            )
            if self._entries:
                kernel.adapt(eta, count / k)
            if count:
                unreliable.append(index)
        self._absorbed_v = v if masses or exponent < 1 else None
        return row_lse, log_columns, unreliable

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
        self, v: Floats, u: Floats | None, masses: bool, eta: float, exponent: float
    ) -> tuple[Floats, Floats, list[int]]:
        if self._shared is None or self._shared_eta != eta:
            self._shared, self._kernels = None, []
            self._shared = MultiInputKernel(self.geometry.rows, eta, self.threads, deadline.poll)
            self._shared_eta = eta
        row_tops, self._absorbed_v = self._shared.row_tops, None
        scalings, top = algebra.exp_rows(v, -FLUSH)
        weights, shift, power = u, -top, 1.0 if masses else 1 - exponent
        if u is not None and not masses:
            weights, shift = algebra.exp_rows(u + exponent * row_tops, -FLUSH)
            shift -= power * top
        rows, columns = self._shared.apply(scalings, weights, power, deadline.poll)
        is_unreliable = np.zeros(v.shape, dtype=bool)
        if weights is not None:
            total = weights / np.maximum(rows, math.exp(-FLUSH)) if masses else weights
            if 0 < power < 1:  # a weight that was flushed counts as 1 here
                total = (weights + 1) * np.maximum(rows, math.exp(-FLUSH)) ** -power
            lost = (total.sum(axis=1, keepdims=True) + len(row_tops)) * math.exp(-FLUSH)
            is_unreliable = columns <= lost * math.exp(MARGIN)
            algebra.log_in_place(columns)
            columns += v + shift
        algebra.log_in_place(rows)
        rows += top + row_tops
        if not is_unreliable.any():
            return rows, columns, []
        columns[is_unreliable] = np.nan
        return rows, columns, np.flatnonzero(is_unreliable.any(axis=1)).tolist()
