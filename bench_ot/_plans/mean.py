"""A weighted mean of Gibbs plans, kept as their potentials instead of an n x k array."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._plans.base import Plans, x_ln_x
from bench_ot._plans.gibbs import GibbsPlans
from bench_ot._support.arrays import ROUNDING, Floats
from bench_ot._support.pairs import Pairs


@dataclass(frozen=True)
class GibbsTerm:
    """The term weight * exp(u_i + v_j - C_ij / eta). If u is None, a sweep from v sets it."""

    weight: float
    u: Floats | None
    v: Floats
    eta: float


@dataclass(frozen=True)
class GibbsMean:
    """The first `count` terms of a list that only grows, summed and scaled to mass 1."""

    terms: list[GibbsTerm]
    count: int


class MeanPlans(Plans):
    """`realise` gives a term's plans. Only the terms that `earlier` lacks are swept.

    `objectives` at this `eta` are summed in the same sweeps, so they take no further pass.
    """

    bound_is_loose = True

    def __init__(
        self,
        operator: GibbsOperator,
        mean: GibbsMean,
        realise: Callable[[GibbsOperator, GibbsTerm], GibbsPlans],
        eta: float,
        earlier: "MeanPlans | None" = None,
    ) -> None:
        self._mean, self._realise, self._eta = mean, realise, eta
        self._new_operator, n = operator.factory, operator.geometry.shape[0]
        done, sums, self._noise = earlier.shared_prefix(mean) if earlier else (0, 0.0, 0.0)
        for term in mean.terms[done : mean.count]:
            plans = realise(operator, term)
            noise = plans.noise(np.ones(len(plans.rows))) + ROUNDING * math.sqrt(mean.count)
            self._noise = max(self._noise, noise)
            objectives = plans.objectives(eta)[:, None]
            sums = sums + term.weight * np.hstack([plans.rows, plans.columns, objectives])
        self._sums, self.sweep_error = np.asarray(sums), 2 * operator.error
        self._mass = self._sums[:, :n].sum(axis=1)
        scaled = self._sums / self._mass[:, None]
        super().__init__(operator.geometry, scaled[:, :n], scaled[:, n:-1])

    def shared_prefix(self, mean: GibbsMean) -> tuple[int, Floats | float, float]:
        """Returns how many of `mean`'s first terms are summed here, with their sums and noise."""
        if self._mean.terms is mean.terms and self._mean.count <= mean.count:
            return self._mean.count, self._sums, self._noise
        return 0, 0.0, 0.0

    def _terms(self) -> list[GibbsTerm]:
        return self._mean.terms[: self._mean.count]

    def _total(self, quantity: Callable[[GibbsPlans], Floats]) -> Floats:
        operator = self._new_operator(self.geometry)
        parts = (term.weight * quantity(self._realise(operator, term)) for term in self._terms())
        return np.asarray(sum(parts))

    def costs(self) -> Floats:
        return self._total(GibbsPlans.costs) / self._mass

    def objectives(self, eta: float) -> Floats:
        # By convexity, the mean of the objectives bounds the objective of the mean.
        sums = self._sums[:, -1] if eta == self._eta else self._total(lambda p: p.objectives(eta))
        weight = sum(term.weight for term in self._terms())
        return sums / self._mass - eta * np.log(self._mass / weight)

    def dense(self, index: int) -> Floats:
        return self._total(lambda plans: plans.dense(index)) / self._mass[index]

    def sparse(self, index: int) -> Pairs:
        operator, total = self._new_operator(self.geometry), Pairs.none()
        for term in self._terms():
            part = self._realise(operator, term).sparse(index)
            total = Pairs.joined([total, part.holding(term.weight * part.values)]).summed()
        return total.holding(total.values / self._mass[index])

    def at(self, index: int, costs: Pairs) -> Floats:
        return self._total(lambda plans: plans.at(index, costs)) / self._mass[index]

    def apply(self, index: int, values: Floats, *, transpose: bool = False) -> Floats:
        total = self._total(lambda plans: plans.apply(index, values, transpose=transpose))
        return total / self._mass[index]

    def noise(self, weights: Floats) -> float:
        return self._noise

    def rounded_bound(self, rows: Floats, columns: Floats, eta: float) -> Floats:
        # Rounding moves at most this much mass, and the objective is continuous in that.
        geometry = self.geometry
        moved = np.maximum(self.rows - rows, 0).sum(1)
        moved += np.maximum(self.columns - columns, 0).sum(1)
        lipschitz = np.ptp(geometry.loose_range) + eta * math.log(math.prod(geometry.shape))
        mixing = [-x_ln_x(share) - x_ln_x(1 - share) for share in np.minimum(moved, 0.5)]
        return self.objectives(eta) + lipschitz * moved + eta * np.array(mixing)
