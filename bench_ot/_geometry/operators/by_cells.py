"""Sweeps large clouds cell by cell. It stores no kernel, and skips the negligible blocks."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.clouds.cells import CellPair
from bench_ot._geometry.protocols import HasCells
from bench_ot._geometry.row_rules import PowerRule, RowRule
from bench_ot._kernels.core import algebra
from bench_ot._kernels.core.constants import FLUSH, MARGIN
from bench_ot._kernels.core.simd import threads_for
from bench_ot._kernels.sweeps.cell_pass import GREATEST_DEPTH, CellPass
from bench_ot._support import deadline, memory
from bench_ot._support.arrays import ROUNDING, Floats, Indices, log_sum_exp

FLOAT32_ERROR = 1e-7  # of the marginals, if the kernel's values are rounded to float32
PRODUCT_ERROR = 1e-8  # what a float32 matrix product adds to that, for each eta in its terms
LIGHT = 4.0  # a column whose log mass is this far below the mean is still summed accurately
RUN_WORK, RUNS_A_THREAD, READ_ENTRIES = 2**24, 4, 2**20  # between two polls of the deadline
BLOCK_SHARE = 1 / 64  # of the memory limit, for a block of costs that is read
# The bytes for each point and cell, in the bounds and the sums of the solver and of the referee,
# and the share of a run's memory that those may take.
CELL_BYTES, CELLS_SHARE = 28, 0.4


class Precision(NamedTuple):
    single: bool  # whether the kernel's values are float32
    multiplies: bool  # whether their exponents are too, from a matrix product
    error: float  # an estimate of the marginals' error from that
    margin: float  # a sum is trusted if all that was skipped is below e^-margin of it
    depth: float  # how far below its row's log-sum-exp an entry may be skipped


class CellOperator(GibbsOperator):
    """It uses float32 as far as its factory allows."""

    geometry: HasCells
    _mean_costs: tuple[Floats, float, Floats] | None = None  # with the last sweep's v and eta

    @cached_property
    def pairs(self) -> list[CellPair]:
        each = CELL_BYTES * self.geometry.matrices * sum(self.geometry.shape)
        pairs = self.geometry.cell_pairs(int(CELLS_SHARE * memory.in_force().size / each))
        memory.hold(self, sum(terms.nbytes for pair in pairs for terms in pair.terms))
        return pairs

    def pair(self, index: int) -> CellPair:
        return self.pairs[index % len(self.pairs)]

    def precision(self, eta: float, rounding: float) -> Precision:
        """The fastest whose error is about `rounding` at most."""
        log_k = math.log(self.geometry.shape[1])
        if rounding < FLOAT32_ERROR:
            return Precision(False, False, 0.0, MARGIN, MARGIN + log_k + LIGHT)
        scale = max(pair.product_scale(eta) for pair in self.pairs)
        error, margin = FLOAT32_ERROR + PRODUCT_ERROR * scale, -math.log(FLOAT32_ERROR)
        multiplies, depth = error <= rounding, min(margin + log_k + LIGHT, GREATEST_DEPTH)
        return Precision(True, multiplies, error if multiplies else FLOAT32_ERROR, margin, depth)

    @cached_property
    def _threads(self) -> int:
        return threads_for(self.threads, self.geometry.pass_work)

    def new_pass(self, index: int, v: Floats, eta: float, precision: Precision) -> CellPass:
        pair, depth = self.pair(index), precision.depth
        if pair.norm is not None:  # the bounds are rounded too
            depth += 16 * ROUNDING * self.geometry.span / eta
        v, threads = pair.columns.sorted(v, -np.inf), self._threads if pair.norm else 1
        order = pair.visiting_order(eta * v)
        return CellPass(pair.starts, pair.terms, order, v, eta, depth, precision.single, threads)

    def run(self, index: int, cell_pass: CellPass, precision: Precision) -> None:
        pair = self.pair(index)
        if pair.norm is None:
            entries = min(READ_ENTRIES, BLOCK_SHARE * memory.in_force().size / 8)
            for batch in pair.batches(entries, 1):
                deadline.poll()
                [(_, start, stop)] = batch.tolist()
                rows, columns = pair.rows.order[start:stop], pair.columns.order
                cell_pass.read_from(self.geometry.costs_between(index, rows, columns), start)
                cell_pass.visit(batch)
            return
        cell_pass.compute_from(pair.points(for_floats=precision.multiplies))
        entries = RUN_WORK / (1 + self.geometry.dimension / 8)
        for batch in pair.batches(entries, RUNS_A_THREAD * self._threads):
            deadline.poll()
            cell_pass.visit(batch)

    def _rows(self, index: int, v: Floats, eta: float, precision: Precision) -> Floats:
        """One input's `row_lse`, and in float64 its rows' mean costs."""
        found = self.new_pass(index, v, eta, precision)
        self.run(index, found, precision)
        return self.pair(index).rows.unsorted(np.array([found.row_lse, found.mean_costs]))

    def row_lse(self, v: Floats, eta: float) -> Floats:
        self.meter.charge(1)
        precision = self.precision(eta, self.factory.rounding)
        return np.array([self._rows(index, x, eta, precision)[0] for index, x in enumerate(v)])

    def row_means(self, v: Floats, values: Floats | None, eta: float) -> tuple[Floats, Floats]:
        if values is not None:
            return super().row_means(v, values, eta)
        self.meter.charge(1)
        row_lse, costs = self._rows(0, v, eta, self.precision(eta, 0.0))
        return row_lse, costs[:, None]

    def _sweep_input(
        self, index: int, v: Floats, rule: PowerRule, eta: float, precision: Precision
    ) -> tuple[Floats, Floats, Floats]:
        pair, found = self.pair(index), self.new_pass(index, v, eta, precision)
        found.sum_columns(pair.rows.sorted(rule.log_weights[index]), rule.exponent, math.inf)
        self.run(index, found, precision)
        factors, top = algebra.exp_rows(np.array([found.shifts]), -FLUSH)
        sums = pair.columns.unsorted(factors @ np.asarray(found.column_sums))
        algebra.log_in_place(sums)
        row_lse, costs = pair.rows.unsorted(np.array([found.row_lse, found.mean_costs]))
        return row_lse, costs, (sums + top)[0]

    def repair(
        self, log_columns: Floats, u: Floats, v: Floats, eta: float, precision: Precision
    ) -> list[Indices]:
        """Sums again, in place, the columns that are too light to trust. Returns each input's."""
        log_columns[v == -np.inf] = -np.inf
        least = log_sum_exp(log_columns) - precision.depth + precision.margin
        light = [np.flatnonzero(row) for row in (log_columns < least) & (v > -np.inf)]
        operators = self.factory.with_rounding(precision.error)
        for index, columns in enumerate(light):
            if len(columns):
                self.meter.charge(len(columns) / v.size)
                cost = self.geometry.select(np.array([index]), None, columns).transposed()
                sums = operators(cost).row_lse(u[[index]], eta)[0]
                log_columns[index, columns] = v[index, columns] + sums
        return light

    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        if not isinstance(rule, PowerRule):
            return self.sweep_in_two_passes(v, rule, eta)
        self.meter.charge(1)
        precision = self.precision(eta, self.factory.rounding)
        inputs = (self._sweep_input(index, x, rule, eta, precision) for index, x in enumerate(v))
        row_lse, costs, log_columns = map(np.array, zip(*inputs, strict=True))
        self.repair(log_columns, rule(row_lse), v, eta, precision)
        self._mean_costs = None if precision.single else (v, eta, costs)
        return row_lse, log_columns

    def mean_costs_at(self, v: Floats, eta: float) -> Floats | None:
        found = self._mean_costs
        return found[2] if found and found[1] == eta and np.array_equal(found[0], v) else None
