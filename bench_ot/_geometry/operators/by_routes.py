"""Sweeps over clouds in few dimensions, each along its route."""

from collections.abc import Callable, Sequence

import numpy as np

from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.gauss_transform.blocks import BlockedTransform
from bench_ot._geometry.meter import Meter
from bench_ot._support.arrays import Floats, stacked


class RouteOperator(GibbsOperator):
    """For the one eta of its routes. There is one for each input, or one for all."""

    def __init__(
        self, geometry: Geometry, meter: Meter, threads: int, routes: Sequence[BlockedTransform]
    ) -> None:
        super().__init__(geometry, meter, threads)
        self._routes = routes

    def _sums(self, potentials: Floats, *, back: bool = False) -> Floats:
        routes = self._routes
        return stacked(
            [routes[a % len(routes)].lse(own, back=back) for a, own in enumerate(potentials)]
        )

    def row_lse(self, v: Floats, eta: float) -> Floats:
        self.meter.charge(1)
        return self._sums(v)

    def sweep(self, v: Floats, mu: Floats, log_mu: Floats, eta: float) -> tuple[Floats, Floats]:
        row_lse = self.row_lse(v, eta)
        log_q = self._sums(log_mu - np.maximum(row_lse, -1e300), back=True)
        log_q += v
        return row_lse, log_q

    def marginals(self, u: Floats, v: Floats, eta: float) -> tuple[Floats, Floats]:
        return u + self.row_lse(v, eta), v + self._sums(u, back=True)

    def answered(
        self, v: Floats, answer: Callable[[Floats], Floats], eta: float
    ) -> tuple[Floats, Floats]:
        row_lse = self.row_lse(v, eta)
        return row_lse, v + self._sums(answer(row_lse), back=True)

    def row_means(self, v: Floats, values: Floats | None, eta: float) -> tuple[Floats, Floats]:
        self.meter.charge(1)
        return self._routes[0].means(v, values)
