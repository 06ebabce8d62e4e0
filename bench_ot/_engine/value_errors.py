"""How far a score's cost and objective may be from the optimum's."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bench_ot._engine import links
from bench_ot._engine.accuracy import UNDERFLOW, VALUES, Accuracy, times
from bench_ot._engine.misfit import Misfit
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.protocols import Separable
from bench_ot._kernels.core import errors
from bench_ot._problems.masses import LEAST_MASS
from bench_ot._problems.unequal_mass import UnequalMass
from bench_ot._support.arrays import ROUNDING, weighted_sum

SAMPLED_ROWS = 7
FEW_CELLS = 4096  # of all the inputs on a grid, whose whole cost is found sooner than a sample's
DUST = 4 * ROUNDING  # of the mass, which rounding may have put on the wrong side of any gap
UNSOLVED = 0.01  # the misfit of an input whose weight hides that its plan is far from right
FEW_DIGITS = 1e3  # a misfit that is too large by less is mended sooner than it is explained


class ValueErrors(Misfit):
    """They are those of plans of mass 1, until they are compared with the objective."""

    @cached_property
    def _stranded(self) -> float:
        return self.total if (found := links.stranded(self.score)) is None else found

    def stranded(self, *, thoroughly: bool) -> float:
        """The misfit that may have to take pairs which are not in use."""
        if not self.total or self._swept.point.residual < self._formulation.least_imbalance:
            return 0.0
        if self._has_sure_links and (self.total < self._lightest or self.total < self._cut):
            return 0.0
        if not thoroughly:
            return self.total
        return 0.0 if self._asymmetry < math.inf else min(self._stranded, self.total)

    @cached_property
    def _detour_span(self) -> float:
        own, point = self._reduced, self._swept.point
        if own.geometry.forbids:  # where it has no way at all, soft mass is destroyed
            return self.span if self._formulation.coupling(self._eta) == 1 else math.inf
        by_input = np.abs(point.q - point.goals)
        if by_input.sum(axis=1).max() > UNSOLVED:
            return self.span
        misfits = own.weights @ by_input
        return 2 * own.geometry.mean_detour(misfits / misfits.sum())

    def _detours(self, thoroughly: bool) -> float:
        if not (stranded := self.stranded(thoroughly=thoroughly)):
            return 0.0
        coupling = self._formulation.coupling(self._eta)
        return stranded * errors.detour(self._eta, self._detour_span, self.step, coupling)

    @cached_property
    def _in_cost(self) -> float:
        error = errors.cost_error(self._eta, self.span, self.total, self._priced)
        error += errors.avoidable_error(self._eta, self._dust, self._rounding)
        if offsets := self._reduced.offsets:
            point = self._swept.point
            misfits = (np.abs(point.q - point.goals) - 4 * DUST * point.goals).clip(0.0).sum(axis=1)
            error += float(self._reduced.weights @ (misfits * np.ptp(offsets.columns, axis=1)))
        return error

    def _growth(self, share: float) -> float:
        """A soft barycenter's plans may grow or shrink, though by no more than about the step."""
        own = self._formulation
        may_grow = own.has_barycenter and own.coupling(self._eta) < 1 and 2 * self.step > share
        return self.total * self.span / 2 if may_grow else 0.0

    @cached_property
    def _cost(self) -> float:
        mass = self._formulation.mass_of(self._plans)
        return abs(self._formulation.reduced_cost(self._plans)) / mass if mass else math.inf

    @cached_property
    def _sampled_cost(self) -> float:
        """Half of the median of a few rows', which their mean is hardly ever below."""
        own, point = self._reduced, self._swept.point
        if own.offsets or own.geometry.may_be_negative:
            return 0.0
        totals = (own.weights[:, None] * self._rows).cumsum()
        draws = np.searchsorted(totals, totals[-1] * (np.arange(SAMPLED_ROWS) + 0.5) / SAMPLED_ROWS)
        inputs, rows = np.divmod(draws, own.n)
        costs = list[float]()
        for a in np.unique(inputs).tolist():
            chosen, counts = np.unique(rows[inputs == a], return_counts=True)
            part = own.geometry.select(np.array([a]), chosen, None)
            costs += (
                part.mean_costs(0, point.v[a], self._eta, CpuOperators()).repeat(counts).tolist()
            )
        return sorted(costs)[SAMPLED_ROWS // 2] / 2

    def _costs(self) -> Iterator[float]:
        """Ever better lower bounds on the cost's size, which takes a pass to find."""
        if not isinstance(
            self._formulation, UnequalMass
        ):  # the plan's entropy is its rows' at least
            assert self.score.objective is not None
            yield max(self.score.objective - self._eta * self._reduced.negentropy, 0.0)
        own = self._reduced
        is_quick = isinstance(own.geometry, Separable) and own.m * own.n <= FEW_CELLS
        if not is_quick:
            yield self._sampled_cost
        yield self._cost

    def _costs_more_than(self, size: float) -> bool:
        return any(size <= bound for bound in self._costs())

    def _cost_excess(self, share: float, thoroughly: bool) -> float:
        error = self._in_cost + self._growth(share) + self._detours(thoroughly)
        if thoroughly and 2 * self._asymmetry <= share:
            return 0.0
        for count, size in enumerate(self._costs()):
            excess = times(error, share * size)
            if excess <= 1 or (count and excess < FEW_DIGITS and not thoroughly):
                break
        return excess

    def _in_objective(self, thoroughly: bool) -> float:
        error = errors.objective_error(self._eta, self.span, self.total, self.step)
        if thoroughly:
            error = min(error, 2 * self._eta * self.total * self._asymmetry or 0.0)
        return self.mass * (error + self._detours(thoroughly))

    @property
    def objective_floor(self) -> float:
        return self.mass * self._eta * (self._rounding / 2 + self.score.sweep_error)

    def objective_error(self, enough: float) -> float:
        """With rounding. No effort is spent on a bound below `enough`."""
        rough = self._in_objective(False)
        return self.objective_floor + (rough if rough <= enough else self._in_objective(True))

    def allowed(self, accuracy: Accuracy) -> float:
        """In the objective. As much again is left for rounding, and for the baseline's terms."""
        assert self.score.objective is not None
        return accuracy.share / 2 * abs(self.score.objective - accuracy.baseline)

    def _excess(self, accuracy: Accuracy, thoroughly: bool) -> float:
        found = max(times(self.misfit, accuracy.misfit), times(self.step, accuracy.step))
        if accuracy.objective:
            found = max(found, times(self._in_objective(thoroughly), self.allowed(accuracy)))
        return max(found, self._cost_excess(accuracy.share, thoroughly) if accuracy.cost else 0.0)

    def excess(self, accuracy: Accuracy) -> float:
        """How many times too large the misfit is."""
        if (rough := self._excess(accuracy, False)) <= 1:
            return rough
        is_worth_it = rough >= FEW_DIGITS or self.is_at_floor or self._reduced.geometry.forbids
        return self._excess(accuracy, True) if is_worth_it or self._asymmetry < math.inf else rough

    @property
    def _usual_cost(self) -> float:
        return self._reduced.geometry.typical_spread or self.span

    @cached_property
    def _offsets_size(self) -> float:
        """Of the terms that they add to the cost, which may cancel."""
        if not (offsets := self._reduced.offsets):
            return 0.0
        sides = (self._rows, offsets.rows), (self._swept.point.q, offsets.columns)
        return float(sum(self._reduced.weights @ weighted_sum(x, np.abs(c)) for x, c in sides))

    def are_roughly_right(self, accuracy: Accuracy) -> bool:
        """At the floor: whether rounding leaves a value two digits, or is nothing beside a cost."""
        error = self._in_cost + self._growth(accuracy.share) + self._detours(True)
        least = accuracy.share / VALUES * (self._eta + self._usual_cost)
        return error <= least or self.excess(accuracy._replace(share=100 * accuracy.share)) <= 1

    def are_light_points_harmless(self, accuracy: Accuracy) -> bool:
        """Whether the columns that are far from their own masses are too light to count."""
        point = self._swept.point
        misfits = np.abs(point.q - point.goals) * (np.abs(point.step) > accuracy.point_share)
        error = self.span / 2 * float(self._reduced.weights @ misfits.sum(axis=1))
        return not error or self._costs_more_than(error / accuracy.share)

    def remark(self, accuracy: Accuracy) -> str:
        """What a result says when float64 cannot hold what would be read from it."""
        if self.mass < LEAST_MASS and all(x.any() for x in self._formulation.given_masses):
            return UNDERFLOW
        assert self.score.objective is not None
        cost, error = math.inf, errors.cost_error(self._eta, self.span, self._rounding, 0.0)
        most = error + DUST * (self.span + self._offsets_size)
        if accuracy.cost and not self._costs_more_than(most / accuracy.share):
            error = (error + DUST * self._usual_cost) * (self._asymmetry == math.inf)
            cost, error = self._cost, error + DUST * self._offsets_size
        floor = self.objective_floor * accuracy.objective
        return accuracy.remark((cost, error), (self.score.objective, floor))
