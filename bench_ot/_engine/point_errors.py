"""How far a score's plans and potentials may be from the optimum's, at any one point."""

import math
from functools import cached_property

import numpy as np

from bench_ot._engine import connectivity
from bench_ot._engine.accuracy import excess_of
from bench_ot._engine.marginal_errors import MarginalErrors
from bench_ot._geometry.meter import Meter
from bench_ot._problems.masses import LEAST_MASS
from bench_ot._problems.problem import problem_of
from bench_ot._solvers.auto import compiled, jacobian, policy
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import ROUNDING, Floats

NEGLIGIBLE_MASS = 1e-250  # the potentials of lighter points are left out of the range
NO_BOTTLENECK = 16.0  # only a point this many times lighter than others is a bottleneck
FEW_UNKNOWNS = 256  # up to here, one Newton step is quicker than solving to the floor


def smooth_error(
    eta: float, span: float, step: Floats | float, passing: Floats | float
) -> Floats | float:
    """Of a connected plan's potentials. `passing` is the marginal error over the narrowest cut."""
    return (span + eta) * step + eta * passing


class PointErrors(MarginalErrors):
    @property
    def _contraction_bound(self) -> float:
        """With soft marginals the Sinkhorn step is a contraction, which bounds the error in v."""
        return excess_of(self.step, 1 - self._formulation.coupling(self._eta)) or math.inf

    def plan_error(self, enough: float) -> float:
        """The relative l1 error of any row. A light row may carry the errors of heavy ones."""
        if self._contraction_bound <= enough:
            return self._contraction_bound
        error = excess_of(self.marginal_error, self._lightest)
        # A barycenter's columns do not count if they are lighter than all its rows.
        if not self._formulation.has_barycenter or error > max(self.step, enough):
            error /= NO_BOTTLENECK
            if error > max(self.step, enough):
                error = min(error, excess_of(self.total, self._narrowest_cut))
            error = max(error, self.step)
        return min(error, self._contraction_bound)

    @property
    def _entry_rounding(self) -> float:
        """The relative rounding in the plan's entries where a potential is largest."""
        state, has_mass = self._swept.state, self._reduced.mu > 0
        rows = np.abs(state.row_lse).max(where=has_mass, initial=0.0)
        return ROUNDING * float(max(rows, np.abs(state.v).max(where=state.q > 0, initial=0.0)))

    @cached_property
    def _newton_bounds(self) -> tuple[float, float] | None:
        if not policy.eliminates(self._reduced):
            return None
        task = Task(problem_of(self._formulation), self._eta, Meter(), 1, store=False)
        return jacobian.Eliminated(task, self._swept.state).errors()

    def plan_floor(self, enough: float) -> float:
        """The part of `plan_error` that no step can take away."""
        error = excess_of(self.score.floor, self._lightest)
        if error > enough:
            error = self._newton_bounds[1] if self._newton_bounds else 0.0
        return max(error, self._entry_rounding)

    @cached_property
    def _has_one_component(self) -> bool:
        if self._formulation.has_barycenter or self._formulation.coupling(self._eta) < 1:
            return True
        return self._has_no_gaps or connectivity.is_connected(self.score, 10 * self.score.floor)

    @cached_property
    def is_at_a_kink(self) -> bool:
        """Whether a large plan falls into balanced components, whose constants are then free."""
        if policy.eliminates(self._reduced) or self._is_symmetric or self._has_one_component:
            return False
        is_balanced = self._swept.state.residual < self._formulation.least_imbalance
        return is_balanced or connectivity.imbalance(self.score) == 0

    def potential_error(self, enough: float) -> float:
        """At any point, in the cost's units. It stops at the first bound below `enough`."""
        reduced, floor = self._reduced, self._eta * self._entry_rounding
        error = self._eta * min(self._contraction_bound, self._symmetric_error)
        if self._has_no_gaps and not self.is_at_floor:
            passing = excess_of(self.total, self._narrowest_cut)
            error = min(error, float(smooth_error(self._eta, self.span, self.step, passing)))
        if error + floor > enough:
            bound = compiled.potential_error(self._formulation, self._eta, self._swept.state.v)
            error = min(error, math.inf if bound is None else max(bound, self._eta * self.step))
        is_small = reduced.m * reduced.k <= FEW_UNKNOWNS
        if error + floor <= enough or not (is_small or self.is_at_floor):
            return error + floor
        if self._newton_bounds:
            return min(self._eta * self._newton_bounds[0], error + floor)
        if not self.is_at_floor:
            return error + floor
        return floor if self._has_one_component else math.inf

    @cached_property
    def potential_range(self) -> float:
        """The smallest range of any input's potentials, with or without their log-masses."""
        state, rows = self._swept.state, self._rows > NEGLIGIBLE_MASS
        g, columns = state.v, state.q > NEGLIGIBLE_MASS
        if not self._formulation.has_barycenter:
            g = g - np.log(np.maximum(self._masses[1], LEAST_MASS))
        u = self._formulation.row_potentials(state, self._eta)
        ranges = [
            x.max(axis=1, where=kept, initial=-np.inf) - x.min(axis=1, where=kept, initial=np.inf)
            for x, kept in ((state.row_lse, rows), (u, rows), (g, columns), (state.v, columns))
        ]
        return self._eta * max(float(np.min(ranges)), 0.0)
