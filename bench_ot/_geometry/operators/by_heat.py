"""Sweeps a surface by the steps of its heat kernel."""

from bench_ot._geometry.operators.log_sums import LogSumOperator
from bench_ot._geometry.surfaces.geometries import HeatSurface
from bench_ot._geometry.surfaces.heat_kernel import HeatKernel
from bench_ot._support.arrays import Floats


class HeatOperator(LogSumOperator):
    geometry: HeatSurface
    _own: HeatKernel | None = None

    def _kernel(self, eta: float) -> HeatKernel:
        own = self.geometry.eta or eta
        self.geometry.at(own)  # a cost that is swept outside a problem has not checked it
        kernel = self.geometry.kernels.at(eta, is_rough=eta > own)
        if eta == own:
            self._own = kernel  # so that it outlives the stages of eta-scaling
        return kernel

    def _lse(self, potentials: Floats, eta: float, *, transpose: bool) -> Floats:
        rows, columns = self.geometry.row_points, self.geometry.column_points
        if transpose:
            rows, columns = columns, rows
        error = max(self.allowed_error / 1000, self.factory.rounding)
        return rows.gather(
            self._kernel(eta).row_lse(columns.spread(potentials), error, self.threads)
        )
