"""The squared cost in up to three dimensions: at each eta, the operator that takes least work."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from bench_ot._geometry.base import ROUGH_ERROR, Geometry, GibbsOperator
from bench_ot._geometry.gauss_transform.blocks import BlockedTransform, Ways, WorkModel
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.operators.by_routes import RouteOperator
from bench_ot._support.arrays import Floats, SparseRows

ROUGH_GAIN = 2.0  # it costs a second sorting of the points, and a sweep or two


class Options(NamedTuple):
    """What a geometry offers besides bridges."""

    clouds: Callable[[], Sequence[tuple[Floats, Floats]]]  # sources and targets, by input
    by_pairs: Callable[[], GibbsOperator]
    storable: float  # entries, by that operator
    pairwise: Callable[[Floats, Floats], GibbsOperator]  # for pieces of the clouds
    own: GibbsOperator | None = None
    own_work: Callable[[float], float] = lambda eta: math.inf  # of a sweep at an eta


class LeastWorkOperator(GibbsOperator):
    def __init__(self, geometry: Geometry, meter: Meter, threads: int, options: Options) -> None:
        super().__init__(geometry, meter, threads)
        self._options, self._eta, self._price = options, math.nan, 0.0
        self._chosen: GibbsOperator | None = None

    @cached_property
    def _by_pairs(self) -> GibbsOperator:
        return self._options.by_pairs()

    def _choose(self, eta: float) -> GibbsOperator:
        options, self.error, self._price = self._options, 0.0, 0.0
        surveys = [WorkModel(x, y, eta, self.allowed_error) for x, y in options.clouds()]
        direct = [each.pairwise_work(options.storable / len(surveys)) for each in surveys]
        own, routes = options.own_work(eta), []
        for survey, work in zip(surveys, direct, strict=True):
            # A sweep crosses twice. One input's loss may be made good by the others.
            limit = min(work, own) / 2 * (1 if len(surveys) == 1 else 2)
            if route := BlockedTransform.best(survey, Ways(options.pairwise, self.threads), limit):
                routes.append(route)
        bridged = 2 * sum(route.work for route in routes)
        if len(routes) == len(surveys) and bridged < min(sum(direct), own):
            self.error, self._price = self.allowed_error, 3 * sum(direct) / bridged
            return RouteOperator(self.geometry, self.meter, self.threads, routes)
        if options.own and own < sum(direct):
            self._price = 3 * sum(direct) / own
            return options.own
        return self._by_pairs

    def _at(self, eta: float) -> GibbsOperator:
        if eta != self._eta or self._chosen is None:
            self._chosen = None  # so that its memory is free for the next
            self._chosen, self._eta = self._choose(eta), eta
        return self._chosen

    def row_lse(self, v: Floats, eta: float) -> Floats:
        return self._at(eta).row_lse(v, eta)

    def sweep(self, v: Floats, mu: Floats, log_mu: Floats, eta: float) -> tuple[Floats, Floats]:
        return self._at(eta).sweep(v, mu, log_mu, eta)

    def marginals(self, u: Floats, v: Floats, eta: float) -> tuple[Floats, Floats]:
        return self._at(eta).marginals(u, v, eta)

    def answered(
        self, v: Floats, answer: Callable[[Floats], Floats], eta: float
    ) -> tuple[Floats, Floats]:
        return self._at(eta).answered(v, answer, eta)

    def tilted(self, v: Floats, log_mu: Floats, tilt: float, eta: float) -> tuple[Floats, Floats]:
        return self._at(eta).tilted(v, log_mu, tilt, eta)

    def row_means(self, v: Floats, values: Floats | None, eta: float) -> tuple[Floats, Floats]:
        return self._at(eta).row_means(v, values, eta)

    def rough(self, eta: float) -> GibbsOperator | None:
        if self.allowed_error >= ROUGH_ERROR or not self.entries_price(eta):
            return None
        other = LeastWorkOperator(self.geometry, self.meter, self.threads, self._options)
        price = other.allowing(ROUGH_ERROR).entries_price(eta)
        return other if price >= ROUGH_GAIN * self._price else None

    def entries_price(self, eta: float) -> float:
        self._at(eta)
        return self._price

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        return self._by_pairs.large_entries(v, mu, eta, threshold, limit)
