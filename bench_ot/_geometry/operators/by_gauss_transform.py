"""Sweeps clouds in up to three dimensions by fast Gauss transforms."""

import itertools
from collections.abc import Sequence

from bench_ot._geometry.base import Geometry, OperatorFactory
from bench_ot._geometry.gauss_transform.blocks import BlockedTransform
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.operators.log_sums import LogSumOperator
from bench_ot._support.arrays import Floats, stacked


class GaussTransformOperator(LogSumOperator):
    """Serves only the eta of its transforms. Each input has a transform, or all share one."""

    def __init__(
        self,
        geometry: Geometry,
        meter: Meter,
        factory: OperatorFactory,
        transforms: Sequence[BlockedTransform],
    ) -> None:
        super().__init__(geometry, meter, factory)
        self._transforms = transforms

    def _lse(self, potentials: Floats, eta: float, *, transpose: bool) -> Floats:
        pairs = zip(itertools.cycle(self._transforms), potentials)
        return stacked([transform.lse(v, transpose=transpose) for transform, v in pairs])

    def row_means(self, v: Floats, values: Floats | None, eta: float) -> tuple[Floats, Floats]:
        self.meter.charge(1)
        return self._transforms[0].means(v, values)
