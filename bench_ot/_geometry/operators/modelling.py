"""The passes that leave a model of the kernel behind."""

import math
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.operators.by_cells import CellOperator, Precision
from bench_ot._geometry.operators.kernel_model import InputModel, KernelModel
from bench_ot._geometry.protocols import HasCells
from bench_ot._geometry.row_rules import PowerRule, RowRule
from bench_ot._kernels.sweeps.sparse_low_rank import SparseLowRank
from bench_ot._support import memory
from bench_ot._support.arrays import Floats, Indices, log_sum_exp
from bench_ot._support.pairs import Pairs

LANES, ROW_ENTRIES = 32, 48  # a row lists about so many entries, if there is room
LEAST_TOP = 0.005  # if no entry has this share of its row, the row is too flat to gain from a list
COLUMN_SHARE = 0.02  # an entry with this share of its column is listed too
ROW_ROOM, COLUMN_ROOM, LEAST_ROOM = 64, 24, 16  # the most entries for each point, on average
ENTRY_BYTES = 12
# Entries are skipped below this many times the allowed error over the number of columns, since few
# come near their tile's bound. But the pass goes deep enough for all but this share of the columns.
SKIPPED, LIGHT_SHARE, MARGIN, MOST_DEPTH = 10.0, 0.1, 3.0, 32.0
LIGHT_ENTRIES = 8  # for each column that is too light for the pass to model
POOLED = 50.0  # a pooled row's potential stays at its ceiling unless its sum grows by e^POOLED


class Forecast(NamedTuple):
    """What the next pass is expected to find. It decides which entries are listed."""

    rows: Floats  # the marginals, (m, n) and (m, k), with totals of 1
    columns: Floats
    row_lse: Floats | None = None


class ModellingOperator(GibbsOperator):
    """Each sweep is one pass by cells, which replaces `model`.

    A rule that couples the rows must cap each input's potentials at a common level. The pass takes
    that level from the forecast, and the model corrects it.
    """

    model: KernelModel
    geometry: HasCells

    def __init__(self, cells: CellOperator, forecast: Forecast) -> None:
        super().__init__(cells.geometry, cells.meter, cells.factory)
        self.cells, self.forecast = cells, forecast
        self.rounding = 0.0  # the error that the next pass may have, from float32 and skipping
        self.reach = 0.0  # how far from its anchor the next model should hold
        self.rounding_error = 0.0  # an estimate of the last pass's error from float32

    def row_lse(self, v: Floats, eta: float) -> Floats:
        self.cells.factory = self.factory.with_rounding(self.rounding)
        return self.cells.row_lse(v, eta)

    def _capped(self, v: Floats, rule: RowRule, eta: float) -> tuple[PowerRule, Floats]:
        if isinstance(rule, PowerRule):
            return rule, np.full(len(v), math.inf)
        row_lse = self.row_lse(v, eta) if self.forecast.row_lse is None else self.forecast.row_lse
        u = rule(row_lse)
        levels = u.max(axis=1)
        return PowerRule(u + row_lse + POOLED * (u == levels[:, None]), 0.0), levels

    def _next_precision(self, eta: float) -> Precision:
        exact, columns = self.cells.precision(eta, self.rounding), self.forecast.columns
        if not exact.single:
            return exact._replace(margin=exact.depth - MOST_DEPTH + MARGIN)
        light = np.quantile(columns[:, :: 1 + columns.shape[1] // 256], LIGHT_SHARE)
        depth = math.log(columns.shape[1] / (SKIPPED * self.rounding)) + self.reach
        depth = min(max(depth, MARGIN + 1 - math.log(light + 1e-300)), MOST_DEPTH)
        return exact._replace(depth=depth, margin=MARGIN)

    @property
    def skipping_error(self) -> float:
        """Bounds what the last pass's skipping took from a row's sum."""
        return self.geometry.shape[1] * math.exp(-self._precision.depth)

    def _room(self, inputs: int) -> int:
        n, k = self.geometry.shape
        each, wanted = ENTRY_BYTES * inputs * n, ROW_ROOM + COLUMN_ROOM * k // n
        factors = 16 * inputs * (n + k) * len(self.cells.pair(0).columns)
        return max(int((memory.room(each * wanted + factors) - factors) / each), LEAST_ROOM)

    def _input(
        self, index: int, v: Floats, rule: tuple[PowerRule, Floats], eta: float, room: int
    ) -> InputModel:
        pair, (power_rule, ceilings) = self.cells.pair(index), rule
        found = self.cells.new_pass(index, v, eta, self._precision)
        log_weights = pair.rows.sorted(power_rule.log_weights[index])
        found.sum_columns(log_weights, power_rule.exponent, ceilings[index])
        thresholds = COLUMN_SHARE * np.maximum(self.forecast.columns[index], 1e-15)
        # Above this rank among its lanes' peaks, a row has about that many entries.
        rank = math.ceil(LANES * -math.expm1(-min(ROW_ENTRIES, room / 2) / LANES))
        found.list_entries(
            pair.rows.sorted(self.forecast.rows[index]),
            pair.columns.sorted(thresholds, np.inf).astype(np.float32),
            *(rank, LEAST_TOP, room),
        )
        self.cells.run(index, found, self._precision)
        entries = found.spans, found.entry_columns, found.entry_values
        factors = found.row_sums, found.column_sums
        softmax = SparseLowRank(pair.starts, entries, *factors, self.threads)
        return InputModel(softmax, pair.rows, pair.rows.unsorted(np.asarray(found.row_lse)))

    def _light_entries(
        self, index: int, model: InputModel, light: Indices, u: Floats, log_mass: float, eta: float
    ) -> Pairs:
        """The largest entries of some columns, scaled so that each column has that mass."""
        self.meter.charge(len(light) / self.forecast.columns.size)
        cost = self.geometry.select(np.array([index]), None, light).transposed()
        found = cost.cheapest(0, np.maximum(eta * u, -1e300), LIGHT_ENTRIES, self.threads).pairs
        columns, rows, costs = found.where(u[found.columns] > -np.inf)
        exponents, tops = u[rows] - costs / eta, np.full(len(light), -np.inf)
        np.maximum.at(tops, columns, exponents)
        exponents -= tops[columns]
        exponents -= np.log(np.bincount(columns, np.exp(exponents)))[columns]
        shares = np.exp(np.minimum(exponents + log_mass - (u + model.row_lse)[rows], 0.0))
        places = self.cells.pair(index).columns.places
        return Pairs(model.rows.places[rows], places[light[columns]], shares)

    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        vars(self).pop("model", None)  # so that its memory is free for the next
        capped = self._capped(v, rule, eta)
        self.meter.charge(1)
        self._precision = self._next_precision(eta)
        self.rounding_error, room = self._precision.error, self._room(len(v))
        inputs = [self._input(index, x, capped, eta, room) for index, x in enumerate(v)]
        columns, anchor = self.cells.pair(0).columns, v.copy()
        model = KernelModel(self, columns, anchor, inputs)
        u = rule(model.anchor_lse)
        log_columns = model.column_sums(u)
        light = self.cells.repair(log_columns, u, v, eta, self._precision)
        # Such a column is modelled at the potential that would make it just heavy enough to trust.
        levels = log_sum_exp(log_columns)[:, 0] - self._precision.depth + self._precision.margin
        for a, (chosen, level) in enumerate(zip(light, levels, strict=True)):
            if len(chosen):
                entries = self._light_entries(a, inputs[a], chosen, u[a], level, eta)
                inputs[a] = inputs[a]._replace(light=entries)
                anchor[a, chosen] += level - log_columns[a, chosen]
        self.model = KernelModel(self, columns, anchor, inputs)
        memory.hold(self.model, ENTRY_BYTES * sum(x.softmax.size for x in inputs))
        return model.anchor_lse, log_columns
