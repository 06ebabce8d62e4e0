"""Picks the fastest operator at each eta, for the squared cost in up to three dimensions."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from bench_ot._geometry.base import ROUGH_ERROR, Geometry, GibbsOperator, OperatorFactory, SweepWork
from bench_ot._geometry.gauss_transform.blocks import BlockedTransform, WorkModel
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.operators.by_gauss_transform import GaussTransformOperator
from bench_ot._geometry.row_rules import RowRule
from bench_ot._support.arrays import Floats, SparseRows

ROUGH_GAIN = 2.0  # the speed-up that repays a rough operator's set-up, which sorts the points again


class Candidates(NamedTuple):
    """The data for a Gauss transform, and the operators that compete with it."""

    clouds: Callable[[], Sequence[tuple[Floats, Floats]]]  # each input's sources and targets
    direct: Callable[[], GibbsOperator]  # makes the operator that sums pair by pair
    storable: float  # how many entries that operator may store
    for_block: Callable[[Floats, Floats], GibbsOperator]  # makes one for parts of the clouds
    by_cells: GibbsOperator | None = None
    convolution: GibbsOperator | None = None
    convolution_work: Callable[[float], float] = lambda eta: math.inf  # the work of its sweep


class LeastWorkOperator(GibbsOperator):
    def __init__(
        self, geometry: Geometry, meter: Meter, factory: OperatorFactory, candidates: Candidates
    ) -> None:
        super().__init__(geometry, meter, factory)
        self._candidates, self._eta, self._entries_work = candidates, math.nan, 0.0
        self._chosen: GibbsOperator | None = None

    @cached_property
    def _direct(self) -> GibbsOperator:
        return self._candidates.direct()

    def _choose(self, eta: float) -> GibbsOperator:
        candidates, self.error, self._entries_work = self._candidates, 0.0, 0.0
        models = [WorkModel(x, y, eta, self.allowed_error) for x, y in candidates.clouds()]
        direct = [model.direct_work(candidates.storable / len(models)) for model in models]
        by_cells = [model.cells_work(single=self.factory.rounding > 0) for model in models]
        cells = candidates.by_cells if sum(by_cells) < sum(direct) else None
        entries_work, direct = 3 * sum(direct), by_cells if cells else direct
        by_convolution, transforms = candidates.convolution_work(eta), []
        for model, work in zip(models, direct, strict=True):
            # A sweep takes two transforms. With several inputs, the others may repay a slow one.
            limit = min(work, by_convolution) / 2 * (1 if len(models) == 1 else 2)
            if transform := BlockedTransform.best(model, limit, candidates.for_block, self.threads):
                transforms.append(transform)
        by_transforms = 2 * sum(transform.work for transform in transforms)
        self._work = min(sum(direct), by_convolution)
        if len(transforms) == len(models) and by_transforms < self._work:
            self._work = by_transforms
            self.error, self._entries_work = self.allowed_error, entries_work / by_transforms
            return GaussTransformOperator(self.geometry, self.meter, self.factory, transforms)
        if candidates.convolution and by_convolution < sum(direct):
            self._entries_work = entries_work / by_convolution
            return candidates.convolution
        return cells or self._direct

    def _at(self, eta: float) -> GibbsOperator:
        if eta != self._eta or self._chosen is None:
            self._chosen = None  # so that its memory is free for the next
            self._chosen, self._eta = self._choose(eta), eta
        return self._chosen

    def row_lse(self, v: Floats, eta: float) -> Floats:
        return self._at(eta).row_lse(v, eta)

    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        return self._at(eta).sweep(v, rule, eta)

    def row_means(self, v: Floats, values: Floats | None, eta: float) -> tuple[Floats, Floats]:
        return self._at(eta).row_means(v, values, eta)

    def mean_costs_at(self, v: Floats, eta: float) -> Floats | None:
        return self._at(eta).mean_costs_at(v, eta)

    def rough(self, eta: float) -> GibbsOperator | None:
        if self.allowed_error >= ROUGH_ERROR or not self.large_entries_work(eta):
            return None
        factory = self.factory.allowing(ROUGH_ERROR)
        other = LeastWorkOperator(self.geometry, self.meter, factory, self._candidates)
        return other if other.large_entries_work(eta) >= ROUGH_GAIN * self._entries_work else None

    def sweep_work(self, eta: float) -> SweepWork:
        self._at(eta)
        return SweepWork(0.0, self._work / self.geometry.matrices)

    def large_entries_work(self, eta: float) -> float:
        self._at(eta)
        return self._entries_work

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        return self._direct.large_entries(v, mu, eta, threshold, limit)
