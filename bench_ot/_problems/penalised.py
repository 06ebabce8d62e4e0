"""What unbalanced transport and unbalanced barycenters share: KL penalties on the marginals."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._plans.base import Plans
from bench_ot._plans.gibbs import GibbsPlans
from bench_ot._plans.rerouted import Infeasible, rerouted
from bench_ot._plans.rounded import ExactMarginalPlans, RoundedPlans, with_rows
from bench_ot._plans.scaled import ScaledPlans, of_mass_one
from bench_ot._problems.penalties import Penalties, kl
from bench_ot._problems.semi_dual import Linearisation
from bench_ot._problems.sweep import Sweep
from bench_ot._problems.unequal_mass import Masses, UnequalMass, as_unequal
from bench_ot._support.arrays import ROUNDING, Floats, safe_log, weighted_sum

WIDEST = 300.0  # the kernel expands a soft mean about the mean while exponents are below this


class Penalised(UnequalMass):
    rho: Penalties

    def __init__(self, cost: Any, eta: float, rho: Any) -> None:
        super().__init__(cost, eta)
        self.rho = Penalties.of(rho, self.eta)

    def _masses(self, values: Any, name: str, axis: int) -> Masses:
        masses = Masses(
            values, name, self.geometry.shape[axis], self.rho.log_empty_total(self.eta, axis)
        )
        if masses.is_empty:
            self.rho.check_empty(name, axis, self.geometry)
        return masses

    def _exponents(self, eta: float) -> tuple[float, float]:
        """The rows' power, eta / (eta + rho_a), and the columns' softness, eta / rho_b."""
        return self.rho.powers(eta)[0], self.rho.softness(eta)[1]

    def coupling(self, eta: float) -> float:
        return self.rho.coupling(eta)

    def describe(self) -> str:
        return f"{super().describe()}, rho={self.rho}"

    @abstractmethod
    def wanted(self, state: Sweep) -> Floats:
        """The column marginals that the penalty implies at v, times the inputs' weights."""

    @abstractmethod
    def _column_reference(self, plans: Plans) -> Floats:
        """The masses against which the plans' column marginals are penalised, (k,)."""

    @abstractmethod
    def _entropy_extras(self, plans: Plans) -> Floats:
        """The terms of each input's regulariser other than <X, ln X>, divided by eta."""

    def _input_shares(self, state: Sweep) -> Floats | None:
        return None

    def linearised(self, state: Sweep) -> Linearisation:
        state = as_unequal(state)
        power, softness = self._exponents(state.eta)
        return Linearisation(state.rows, state.next_q, self._input_shares(state), power, softness)

    def plans_at(self, operator: GibbsOperator, state: Sweep, eta: float) -> Plans:
        state = as_unequal(state)
        totals = np.maximum(state.rows.sum(axis=1, keepdims=True), 1e-300)
        u = self.row_potentials(state, eta) - np.log(totals)
        plans = GibbsPlans(operator, u, state.v, eta, state.rows / totals, state.q / totals)
        power = self.rho.powers(eta)[0]
        plans.sweep_error += power * self._mean_error(self.reduced.mu, state.row_lse, power)
        return ScaledPlans(plans, totals[:, 0] * math.exp(min(state.log_mass, 700.0)))

    @staticmethod
    def _mean_error(masses: Floats, values: Floats, rate: float) -> float:
        """The rounding error of a soft mean, to which even points with no mass in the plan add."""
        size = float(weighted_sum(masses, np.abs(values)).max())
        return 4 * ROUNDING * (min(size, WIDEST / rate) if rate else size)

    def mass_of(self, plans: Plans) -> float:
        return float(self.reduced.weights @ plans.rows.sum(axis=1))

    def _marginals(self, plans: Plans) -> list[tuple[float, Floats, Floats]]:
        """For each side: its rho, the plans' marginals, and the masses that they should match."""
        return [
            (self.rho.rows, plans.rows, self.reduced.mu),
            (self.rho.columns, plans.columns, self._column_reference(plans)),
        ]

    def residual(self, plans: Plans) -> float:
        """Only a side whose rho is infinite has a constraint to violate."""
        exact = [sums - masses for rho, sums, masses in self._marginals(plans) if rho == math.inf]
        errors = sum(self.reduced.weights @ np.abs(error).sum(axis=1) for error in exact)
        return float(errors / max(self.mass_of(plans), errors, 1e-300))

    def value(self, plans: Plans) -> float:
        weights, eta = self.reduced.weights, self.eta
        terms = [plans.objectives(eta), eta * self._entropy_extras(plans)]
        noise = plans.noise(weights) + plans.sweep_error
        for rho, sums, masses in self._marginals(plans):
            if rho < math.inf:  # a penalty is flat at its minimum, so noise enters by its square
                terms.append(rho * (kl(sums, masses) + 16 * noise**2 * sums.sum(axis=1)))
        return float(weights @ (np.sum(terms, 0) + 16 * ROUNDING * np.abs(terms).sum(axis=0)))

    def _rounded(self, plans: ScaledPlans, columns: Floats, factors: Floats) -> Plans | None:
        """Rounds as for balanced plans. Penalised rows keep their marginal, up to a factor."""
        normalised = plans.plans
        rows = self.reduced.mu if self.rho.rows == math.inf else normalised.rows
        if not normalised.geometry.forbids:
            return ScaledPlans(RoundedPlans(normalised, rows, columns), factors)
        try:
            found = rerouted(normalised, rows, columns, columns_may_move=self.has_barycenter)
        except Infeasible:
            if self.rho.are_infinite:
                raise
            return None
        return ScaledPlans(found, factors)

    def _with_exact_columns(self, plans: ScaledPlans) -> Plans | None:
        columns, inputs = self._column_reference(plans), len(plans.factors)
        if not columns.any():
            return plans
        factors = np.full(inputs, 1.0 if self.rho.rows == math.inf else columns.sum())
        columns = columns / columns.sum()
        options = [self._rounded(plans, columns, factors)]
        # If the rows are only penalised, scaling the columns is enough, and uses no new pair.
        if self.rho.rows < math.inf and isinstance(plans.plans, GibbsPlans):
            scaled = plans.plans.with_columns(safe_log(columns))
            options.append(
                scaled
                and ExactMarginalPlans(ScaledPlans(scaled, factors), 1, np.outer(factors, columns))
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
            return ExactMarginalPlans(scaled, 0, self.reduced.mu)
        return with_rows(plans, self.reduced.mu)
