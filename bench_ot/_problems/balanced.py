"""What transport and barycenters share: exact rows, and columns that must meet one target."""

import copy
from abc import abstractmethod

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.matrices.small_matrices import less_potentials
from bench_ot._geometry.offsets import Offsets
from bench_ot._kernels.core import algebra
from bench_ot._plans.base import Plans
from bench_ot._plans.gibbs import GibbsPlans
from bench_ot._plans.rerouted import rerouted
from bench_ot._plans.rounded import RoundedPlans
from bench_ot._plans.sparse import FEASIBLE, SparsePlans, completed
from bench_ot._problems.semi_dual import Response, SemiDual
from bench_ot._problems.sweep import ExactDual, Sweep
from bench_ot._support.arrays import ROUNDING, Floats, weighted_sum

OWN_ROUNDING = 1e-8  # of a point's mass; the heaviest of millions takes the rounding of all
MOST_RECENTRED = 2**22  # entries


class Balanced(SemiDual):
    """Its semi-dual is a weighted sum of log-sum-exps, plus a linear term or on a constraint.

    The methods that use both potentials, or have published step sizes, rest on that form.
    """

    @property
    @abstractmethod
    def constraint(self) -> Floats | None:
        """The weights under which the inputs' potentials sum to 0, if they must."""

    @abstractmethod
    def linear_term(self, v: Floats) -> float:
        """What the columns add to the dual value."""

    @abstractmethod
    def column_target(self, columns: Floats) -> Floats:
        """What these column marginals should all equal."""

    @abstractmethod
    def column_step(self, log_columns: Floats) -> tuple[Floats, float]:
        """The best change of v at a fixed u, for plans of mass 1, and what it gains."""

    @abstractmethod
    def _gain(self, progress: float) -> float:
        """The plain step's gain, from the last of what `algebra.balance` returns."""

    def response(self, point: Sweep) -> Response:
        if self.constraint is None:
            return Response(self.reduced.mu, point.target)
        weights = np.broadcast_to(self.constraint[:, None], point.v.shape)
        return Response(self.reduced.mu, point.target, weights)

    def best_columns(self, column_lse: Floats, eta: float) -> Floats:
        return self.column_step(column_lse)[0]

    def _feasible_columns(self, plans: Plans) -> Floats:
        return self.column_target(plans.columns)

    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        own, threads = self.reduced, operator.threads
        row_lse, log_q = operator.sweep(v, own.exact_rows, eta)
        q, target, step, residual, progress = algebra.balance(
            log_q, own.weights, own.beta, own.log_beta, threads
        )
        dual = own.negentropy - algebra.expectation(own.weights, own.mu, row_lse, threads)
        dual += self.linear_term(v)
        return Sweep(v, row_lse, log_q, q, target, step, residual, dual, self._gain(progress))

    def row_potentials(self, point: Sweep, eta: float) -> Floats:
        return self.reduced.log_mu - np.where(self.reduced.mu > 0, point.row_lse, 0.0)

    def exact_dual(self, g: Floats) -> ExactDual:
        own = self.reduced
        f = own.geometry.c_transform(g)
        f[own.mu == 0] = 0.0
        terms, sizes = own.mu * f, np.abs(g)
        value = own.weights @ terms.sum(axis=1) + self.linear_term(g)
        size = own.weights @ np.abs(terms, out=terms).sum(axis=1) + self.linear_term(sizes)
        if self.constraint is not None:  # which holds no better than that
            size += (self.constraint @ sizes).max()
        return ExactDual(f, g, float(value), 2 * ROUNDING * float(size))

    def exact_error(self, plans: SparsePlans, dual: ExactDual) -> float:
        """A point's rounding is priced at its potential, and mass beyond that at the worst cost."""
        own, columns = self.reduced, self._feasible_columns(plans)
        misfits = [
            np.add(
                algebra.priced_misfit(plans.rows[a], own.mu[a], dual.f[a], OWN_ROUNDING),
                algebra.priced_misfit(plans.columns[a], columns, dual.g[a], OWN_ROUNDING),
            )
            for a in range(own.m)
        ]
        error, lost = own.weights @ misfits
        error += 4 * ROUNDING * own.weights @ plans.magnitudes
        return float(error + (lost and lost * max(map(abs, plans.geometry.range))))

    def plans_at(self, operator: GibbsOperator, point: Sweep, eta: float) -> GibbsPlans:
        u = self.row_potentials(point, eta)
        return GibbsPlans(operator, u, point.v, eta, self.reduced.mu, point.q)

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
            return rerouted(plans, rows, columns, columns_may_move=self.has_barycenter)
        if isinstance(plans, SparsePlans):
            parts = zip(plans.entries, rows, strict=True)
            return SparsePlans(plans.geometry, [completed(x, mu, columns) for x, mu in parts])
        return RoundedPlans(plans, rows, columns)

    def recentred(self, g: Floats) -> "Balanced | None":
        own = self.reduced
        if own.m * own.n * own.k > MOST_RECENTRED:
            return None
        other, reduced = copy.copy(self), copy.copy(own)
        other.reduced, (reduced.geometry, f) = reduced, less_potentials(own.geometry, g)
        before = own.offsets or Offsets(0 * f, 0 * g)
        reduced.offsets = Offsets(before.rows + f, before.columns + g, before.error)
        return other

    def offsets_value(self, offsets: Offsets | None) -> float:
        if offsets is None:
            return 0.0
        rows = self.reduced.weights @ weighted_sum(self.reduced.mu, offsets.rows)
        return float(rows + self.linear_term(offsets.columns))
