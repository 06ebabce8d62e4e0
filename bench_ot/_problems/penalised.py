"""What unbalanced transport and unbalanced barycenters share: marginals under a KL penalty."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._plans.base import Plans
from bench_ot._plans.gibbs import GibbsPlans
from bench_ot._plans.rerouted import Infeasible, rerouted
from bench_ot._plans.rounded import PinnedPlans, RoundedPlans, with_rows
from bench_ot._plans.scaled import ScaledPlans, of_mass_one
from bench_ot._problems.penalties import Penalties, kl
from bench_ot._problems.sweep import Sweep
from bench_ot._problems.unequal_mass import Masses, UnequalMass, relaxed
from bench_ot._support.arrays import ROUNDING, Floats, safe_log, weighted_sum

WIDEST = 300.0  # the kernel takes a soft mean about the plain one while exponents stay within this


class Penalised(UnequalMass):
    has_penalties = True

    def __init__(self, cost: Any, eta: float, rho: Any) -> None:
        super().__init__(cost, eta)
        self.rho = Penalties.of(rho, self.eta)

    def _masses(self, values: Any, name: str, axis: int) -> Masses:
        masses = Masses(values, name, self.geometry.shape[axis], self.rho.log_blank(self.eta, axis))
        if masses.is_blank:
            self.rho.refuse_blank(name, axis, self.geometry)
        return masses

    def coupling(self, eta: float) -> float:
        return self.rho.coupling(eta)

    def describe(self) -> str:
        return f"{super().describe()}, rho={self.rho}"

    @abstractmethod
    def wanted(self, point: Sweep) -> Floats:
        """The columns' masses at their potentials, times the inputs' weights."""

    @abstractmethod
    def _wanted_columns(self, plans: Plans) -> Floats:
        """What the plans' columns are penalised against, (k,)."""

    @abstractmethod
    def _reference_terms(self, plans: Plans) -> Floats:
        """What each input's regulariser has besides <X, ln X>, over eta."""

    def plans_at(self, operator: GibbsOperator, point: Sweep, eta: float) -> Plans:
        point = relaxed(point)
        totals = np.maximum(point.rows.sum(axis=1, keepdims=True), 1e-300)
        u = self.row_potentials(point, eta) - np.log(totals)
        plans = GibbsPlans(operator, u, point.v, eta, point.rows / totals, point.q / totals)
        tilt = self.rho.tilts(eta)[0]
        plans.sweep_error += tilt * self._mean_error(self.reduced.mu, point.row_lse, tilt)
        return ScaledPlans(plans, totals[:, 0] * math.exp(min(point.log_mass, 700.0)))

    @staticmethod
    def _mean_error(masses: Floats, values: Floats, rate: float) -> float:
        """The rounding in a soft mean, from points whose own share of the plan may be nothing."""
        size = float(weighted_sum(masses, np.abs(values)).max())
        return 4 * ROUNDING * (min(size, WIDEST / rate) if rate else size)

    def mass_of(self, plans: Plans) -> float:
        return float(self.reduced.weights @ plans.rows.sum(axis=1))

    def _misfits(self, plans: Plans) -> list[Floats]:
        wanted = (plans.rows, self.reduced.mu), (plans.columns, self._wanted_columns(plans))
        return [np.abs(sums - masses).sum(axis=1) for sums, masses in wanted]

    def residual(self, plans: Plans) -> float:
        """Only an exact side can be missed."""
        sides = zip(self._misfits(plans), self.rho, strict=True)
        errors = sum(self.reduced.weights @ misfit for misfit, rho in sides if rho == math.inf)
        return float(errors / max(self.mass_of(plans), errors, 1e-300))

    def value(self, plans: Plans) -> float:
        weights, eta = self.reduced.weights, self.eta
        terms = [plans.objectives(eta), eta * self._reference_terms(plans)]
        noise = plans.noise(weights) + plans.sweep_error
        sides = (plans.rows, self.reduced.mu), (plans.columns, self._wanted_columns(plans))
        for rho, (sums, masses) in zip(self.rho, sides, strict=True):
            if rho < math.inf:  # a penalty is flat at its least, where noise enters by its square
                terms.append(rho * (kl(sums, masses) + 16 * noise**2 * sums.sum(axis=1)))
        return float(weights @ (np.sum(terms, 0) + 16 * ROUNDING * np.abs(terms).sum(axis=0)))

    def _rounded(self, plans: ScaledPlans, columns: Floats, factors: Floats) -> Plans | None:
        """As a balanced plan is. Soft rows keep their marginal, but for a factor."""
        unit = plans.plans
        rows = self.reduced.mu if self.rho.rows == math.inf else unit.rows
        if not unit.geometry.forbids:
            return ScaledPlans(RoundedPlans(unit, rows, columns), factors)
        try:
            found = rerouted(unit, rows, columns, columns_may_move=self.has_barycenter)
        except Infeasible:
            if self.rho.are_infinite:
                raise
            return None
        return ScaledPlans(found, factors)

    def _with_exact_columns(self, plans: ScaledPlans) -> Plans | None:
        columns, inputs = self._wanted_columns(plans), len(plans.factors)
        if not columns.any():
            return plans
        factors = np.full(inputs, 1.0 if self.rho.rows == math.inf else columns.sum())
        columns = columns / columns.sum()
        options = [self._rounded(plans, columns, factors)]
        # Where the rows are free to follow, the columns can be scaled, and no new pair is used.
        if self.rho.rows < math.inf and isinstance(plans.plans, GibbsPlans):
            scaled = plans.plans.with_columns(safe_log(columns))
            options.append(
                scaled and PinnedPlans(ScaledPlans(scaled, factors), 1, np.outer(factors, columns))
            )
        return min(filter(None, options), key=self.value, default=None)

    def feasible(self, plans: Plans) -> Plans | None:
        if max(self.rho) < math.inf:
            return plans
        if (scaled := of_mass_one(plans)) is None:
            return None
        if self.rho.columns == math.inf:
            return self._with_exact_columns(scaled)
        if isinstance(scaled.plans, GibbsPlans):
            return PinnedPlans(scaled, 0, self.reduced.mu)
        return with_rows(plans, self.reduced.mu)
