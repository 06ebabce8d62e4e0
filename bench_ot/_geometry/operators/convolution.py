"""Sweeps over a separable geometry: a convolution along each axis."""

import math
from collections.abc import Callable

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.operators.by_rows import RowOperator
from bench_ot._geometry.protocols import HasRows, Separable
from bench_ot._kernels.sweeps.convolution import Convolution
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, SparseRows


class ConvolutionOperator(GibbsOperator):
    geometry: Separable
    _eta = math.nan

    def _convolution(self, eta: float) -> Convolution:
        self.meter.charge(1)
        if eta != self._eta:
            grid = self.geometry
            # Past 1e280 nothing moves anyway, and the kernel's stand-in for -inf is close.
            rates = [min(max(unit / eta, 1e-280), 1e280) for unit in grid.unit_costs]
            self._latest = Convolution(grid.sides, rates, grid.metric, self.threads)
            self._eta = eta
        return self._latest

    def row_lse(self, v: Floats, eta: float) -> Floats:
        rows, columns = self.geometry.row_points, self.geometry.column_points
        return rows.gather(self._convolution(eta)(columns.spread(v), deadline.poll))

    def sweep(self, v: Floats, mu: Floats, log_mu: Floats, eta: float) -> tuple[Floats, Floats]:
        rows, columns = self.geometry.row_points, self.geometry.column_points
        row_lse, log_q = self._convolution(eta).sweep(
            columns.spread(v), rows.spread(mu, 0.0), rows.spread(log_mu), 0.0, deadline.poll
        )
        return rows.gather(row_lse), columns.gather(log_q)

    def tilted(self, v: Floats, log_mu: Floats, tilt: float, eta: float) -> tuple[Floats, Floats]:
        rows, columns = self.geometry.row_points, self.geometry.column_points
        row_lse, log_q = self._convolution(eta).sweep(
            columns.spread(v), log_mu, rows.spread(log_mu), tilt, deadline.poll
        )
        return rows.gather(row_lse), columns.gather(log_q)

    def marginals(self, u: Floats, v: Floats, eta: float) -> tuple[Floats, Floats]:
        rows, columns = self.geometry.row_points, self.geometry.column_points
        convolve, u, v = self._convolution(eta), rows.spread(u), columns.spread(v)
        return (
            rows.gather(u + convolve(v, deadline.poll)),
            columns.gather(v + convolve(u, deadline.poll)),
        )

    def answered(
        self, v: Floats, answer: Callable[[Floats], Floats], eta: float
    ) -> tuple[Floats, Floats]:
        rows, columns = self.geometry.row_points, self.geometry.column_points
        convolve = self._convolution(eta)
        row_lse = rows.gather(convolve(columns.spread(v), deadline.poll))
        log_q = columns.gather(convolve(rows.spread(answer(row_lse)), deadline.poll))
        log_q += v
        return row_lse, log_q

    def entries_price(self, eta: float) -> float:
        return max(self.geometry.shape[1] // 16, 0.5)

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        if not isinstance(self.geometry, HasRows):
            return None
        by_rows = RowOperator(self.geometry, self.meter, self.threads, 0)
        return by_rows.large_entries(v, mu, eta, threshold, limit)
