"""What balanced transport and barycenters share: marginals that are hard constraints."""

import copy
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.matrices.small_matrices import reduced_geometry
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.protocols import HasComponents
from bench_ot._kernels.core import algebra
from bench_ot._plans.base import Plans
from bench_ot._plans.rerouted import rerouted
from bench_ot._plans.rounded import RoundedPlans
from bench_ot._plans.sparse import FEASIBLE, SparsePlans, completed_plans, is_of_a_large_flow
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.reduction import refuse_unequal_components
from bench_ot._problems.semi_dual import Linearisation, SemiDual
from bench_ot._problems.sweep import ExactDual, Sweep
from bench_ot._support.arrays import ROUNDING, Floats, weighted_sum

MASS_ROUNDING = 1e-8  # a marginal error below this share of a point's mass counts as rounding
MOST_RECENTRED = 2**22  # the most entries for which the reduced cost is built


class ExactRows(Formulation):
    """A problem whose row marginals must equal its inputs' masses."""

    has_exact_rows = True

    @abstractmethod
    def linear_term(self, v: Floats) -> float:
        """The columns' term of the dual value."""

    @abstractmethod
    def _gain(self, progress: float) -> float:
        """The guaranteed gain of the Sinkhorn step, from the last result of `algebra.balance`."""

    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        reduced, threads = self.reduced, operator.threads
        row_lse, log_q = operator.sweep(v, reduced.exact_rows, eta)
        q, target, step, residual, progress = algebra.balance(
            log_q, reduced.weights, reduced.beta, reduced.log_beta, threads
        )
        mean_lse = algebra.expectation(reduced.weights, reduced.mu, row_lse, threads)
        dual = reduced.negentropy - mean_lse + self.linear_term(v)
        return Sweep(v, row_lse, log_q, q, target, step, residual, dual, self._gain(progress))

    def row_potentials(self, state: Sweep, eta: float) -> Floats:
        return self.reduced.log_mu - np.where(self.reduced.mu > 0, state.row_lse, 0.0)


class ExactMarginals(ExactRows):
    """Its plans' column marginals are constrained too, so at eta = 0 it is a linear programme."""

    @property
    @abstractmethod
    def constraint(self) -> Floats | None:
        """The weights under which the inputs' potentials sum to 0, if they must."""

    @abstractmethod
    def _feasible_columns(self, plans: Plans) -> Floats:
        """The column marginal to which these plans are rounded."""

    def exact_dual(self, g: Floats) -> ExactDual:
        reduced = self.reduced
        f = reduced.geometry.c_transform(g)
        f[reduced.mu == 0] = 0.0
        terms, sizes = reduced.mu * f, np.abs(g)
        value = reduced.weights @ terms.sum(axis=1) + self.linear_term(g)
        size = reduced.weights @ np.abs(terms, out=terms).sum(axis=1) + self.linear_term(sizes)
        if self.constraint is not None:  # the constraint holds only up to rounding
            size += (self.constraint @ sizes).max()
        return ExactDual(f, g, float(value), 2 * ROUNDING * float(size))

    def exact_error(self, plans: SparsePlans, dual: ExactDual) -> float:
        """Prices rounding in a marginal at its potential, and larger errors at the largest cost."""
        reduced, columns = self.reduced, self._feasible_columns(plans)
        priced = [
            np.add(
                algebra.priced_error(plans.rows[a], reduced.mu[a], dual.f[a], MASS_ROUNDING),
                algebra.priced_error(plans.columns[a], columns, dual.g[a], MASS_ROUNDING),
            )
            for a in range(reduced.m)
        ]
        error, lost = reduced.weights @ priced
        error += 4 * ROUNDING * reduced.weights @ plans.magnitudes
        return float(error + (lost and lost * max(map(abs, plans.geometry.loose_range))))

    def residual(self, plans: Plans) -> float:
        return float(self.reduced.weights @ self._errors(plans))

    def _errors(self, plans: Plans) -> Floats:
        rows, columns = map(np.ascontiguousarray, (plans.rows, plans.columns))
        by_columns = algebra.distances(columns, self._feasible_columns(plans)[None])
        return algebra.distances(rows, self.reduced.mu) + by_columns

    def feasible(self, plans: Plans) -> Plans | None:
        rows, columns = self.reduced.mu, self._feasible_columns(plans)
        if isinstance(plans, SparsePlans) and self._errors(plans).max() <= FEASIBLE:
            return plans
        if plans.geometry.forbids:
            if is_of_a_large_flow(plans):
                return None
            return rerouted(plans, rows, columns, columns_may_move=self.has_barycenter)
        if isinstance(plans, SparsePlans):
            return completed_plans(plans, rows, columns)
        return RoundedPlans(plans, rows, columns)


class Balanced(ExactMarginals, SemiDual):
    """Its semi-dual is a weighted sum of log-sum-exps, with a linear term or a linear constraint.

    The methods that use both potentials, or have published step sizes, need that form.
    """

    def _set_masses(
        self, measures: Sequence[Floats], weights: Floats, column_masses: Floats | None = None
    ) -> None:
        if isinstance(self.geometry, HasComponents) and self.geometry.forbids:
            rows, columns = self.geometry.components()
            sides = {"a": (rows, measures[0]), "b": (columns, column_masses)}
            inputs = {f"measure {a}": (rows, mu) for a, mu in enumerate(measures) if weights[a]}
            refuse_unequal_components(inputs if column_masses is None else sides)
        super()._set_masses(measures, weights, column_masses)

    @abstractmethod
    def column_target(self, columns: Floats) -> Floats:
        """The marginal that these column marginals should all equal."""

    @abstractmethod
    def column_step(self, log_columns: Floats) -> tuple[Floats, float]:
        """The best change of v at a fixed u, for plans of mass 1, and its gain in the dual."""

    def linearised(self, state: Sweep) -> Linearisation:
        if self.constraint is None:
            return Linearisation(self.reduced.mu, state.target)
        weights = np.broadcast_to(self.constraint[:, None], state.v.shape)
        return Linearisation(self.reduced.mu, state.target, weights)

    def best_columns(self, column_lse: Floats, eta: float) -> Floats:
        return self.column_step(column_lse)[0]

    def _feasible_columns(self, plans: Plans) -> Floats:
        return self.column_target(plans.columns)

    def recentred(self, g: Floats) -> "Balanced | None":
        reduced = self.reduced
        if reduced.m * reduced.n * reduced.k > MOST_RECENTRED:
            return None
        other = copy.copy(self)
        other.reduced = copy.copy(reduced)
        other.reduced.geometry, f = reduced_geometry(reduced.geometry, g)
        before = reduced.offsets or Offsets(0 * f, 0 * g)
        other.reduced.offsets = Offsets(before.rows + f, before.columns + g, before.error)
        return other

    def offsets_value(self, offsets: Offsets | None) -> float:
        if offsets is None:
            return 0.0
        rows = self.reduced.weights @ weighted_sum(self.reduced.mu, offsets.rows)
        return float(rows + self.linear_term(offsets.columns))
