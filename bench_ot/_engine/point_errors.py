"""How far a score's plans and potentials may be from the optimum's, at any one point."""

import math
from functools import cached_property

import numpy as np

from bench_ot._engine import links
from bench_ot._engine.accuracy import times
from bench_ot._engine.misfit import Misfit
from bench_ot._geometry.meter import Meter
from bench_ot._problems.masses import LEAST_MASS
from bench_ot._problems.problem import problem_of
from bench_ot._solvers.auto import compiled, jacobian
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import ROUNDING, Floats

FAINT = 1e-250  # a lighter point's potential does not widen a range
NO_BOTTLENECK = 16.0  # a point that is no more times lighter than others carries no more misfit
FEW_UNKNOWNS = 256  # for so many, Newton's step takes less time than going to the floor


def smooth_error(
    eta: float, span: float, step: Floats | float, passing: Floats | float
) -> Floats | float:
    """Of potentials whose links are sure. `passing` is the misfit over the narrowest cut."""
    return (span + eta) * step + eta * passing


class PointErrors(Misfit):
    @property
    def _contracted(self) -> float:
        """Where marginals are soft, each plain step takes a known share off the error in v."""
        return times(self.step, 1 - self._formulation.coupling(self._eta)) or math.inf

    def plan_error(self, enough: float) -> float:
        """In any row of the plans, as a share of its mass. A light one may carry others' misfit."""
        if self._contracted <= enough:
            return self._contracted
        error = times(self.misfit, self._lightest)
        # A barycenter's columns that are lighter than all its rows have no say.
        if not self._formulation.has_barycenter or error > max(self.step, enough):
            error /= NO_BOTTLENECK
            if error > max(self.step, enough):
                error = min(error, times(self.total, self._cut))
            error = max(error, self.step)
        return min(error, self._contracted)

    @property
    def _faintest_digits(self) -> float:
        """The rounding in the entries of the point whose potential is the largest."""
        point, has_mass = self._swept.point, self._reduced.mu > 0
        rows = np.abs(point.row_lse).max(where=has_mass, initial=0.0)
        return ROUNDING * float(max(rows, np.abs(point.v).max(where=point.q > 0, initial=0.0)))

    @cached_property
    def _by_newton(self) -> tuple[float, float] | None:
        if not jacobian.is_small(self._reduced):
            return None
        task = Task(problem_of(self._formulation), self._eta, Meter(), 1, store=False)
        return jacobian.Eliminated(task, self._swept.point).errors()

    def plan_floor(self, enough: float) -> float:
        """The part of `plan_error` that no step can take away."""
        error = times(self.score.floor, self._lightest)
        if error > enough:
            error = self._by_newton[1] if self._by_newton else 0.0
        return max(error, self._faintest_digits)

    @cached_property
    def _is_in_one_piece(self) -> bool:
        if self._formulation.has_barycenter or self._formulation.coupling(self._eta) < 1:
            return True
        return self._has_sure_links or links.join_all(self.score, 10 * self.score.floor)

    @cached_property
    def is_at_a_kink(self) -> bool:
        """Whether that is plain before the floor, which a large problem is slow to reach."""
        if jacobian.is_small(self._reduced) or self._asymmetry < math.inf or self._is_in_one_piece:
            return False
        is_balanced = self._swept.point.residual < self._formulation.least_imbalance
        return is_balanced or links.stranded(self.score) == 0

    def potential_error(self, enough: float) -> float:
        """At any point, in the cost's units. No effort is spent on a bound below `enough`."""
        own, floor = self._reduced, self._eta * self._faintest_digits
        error = self._eta * min(self._contracted, self._asymmetry)
        if self._has_sure_links and not self.is_at_floor:
            passing = times(self.total, self._cut)
            error = min(error, float(smooth_error(self._eta, self.span, self.step, passing)))
        if error + floor > enough:
            bound = compiled.potential_error(self._formulation, self._eta, self._swept.point.v)
            error = min(error, math.inf if bound is None else max(bound, self._eta * self.step))
        if error + floor <= enough or not (own.m * own.k <= FEW_UNKNOWNS or self.is_at_floor):
            return error + floor
        if self._by_newton:
            return min(self._eta * self._by_newton[0], error + floor)
        if not self.is_at_floor:
            return error + floor
        return floor if self._is_in_one_piece else math.inf

    @cached_property
    def potential_range(self) -> float:
        """The least of those of any input's duals, with their entropy or without."""
        point, rows = self._swept.point, self._rows > FAINT
        g, columns = point.v, point.q > FAINT
        if not self._formulation.has_barycenter:
            g = g - np.log(np.maximum(self._given[1], LEAST_MASS))
        u = self._formulation.row_potentials(point, self._eta)
        ranges = [
            x.max(axis=1, where=kept, initial=-np.inf) - x.min(axis=1, where=kept, initial=np.inf)
            for x, kept in ((point.row_lse, rows), (u, rows), (g, columns), (point.v, columns))
        ]
        return self._eta * max(float(np.min(ranges)), 0.0)
