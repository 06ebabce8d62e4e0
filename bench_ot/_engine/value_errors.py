"""How far a score's cost and objective may be from the optimum's."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bench_ot._engine import connectivity
from bench_ot._engine.accuracy import UNDERFLOW, VALUES, Accuracy, excess_of
from bench_ot._engine.marginal_errors import MarginalErrors
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.protocols import Separable
from bench_ot._kernels.core import errors
from bench_ot._problems.masses import LEAST_MASS
from bench_ot._support.arrays import ROUNDING, weighted_sum

SAMPLED_ROWS = 7
FEW_CELLS = 4096  # on grids up to this size, the full cost is quicker to find than a sample's
MASS_ROUNDING = 4 * ROUNDING  # rounding may put this share of the mass on the wrong side of a gap
UNSOLVED = 0.01  # an input with this marginal error is unsolved, even if its weight hides that
SMALL_EXCESS = 1e3  # a smaller excess is quicker to remove by more steps than by a finer bound


class ValueErrors(MarginalErrors):
    """The bounds are for plans of mass 1, except those on the objective."""

    @cached_property
    def _imbalance(self) -> float:
        return self.total if (found := connectivity.imbalance(self.score)) is None else found

    def stranded(self, *, tightly: bool) -> float:
        """The mass that may have to move along pairs that the plan does not use."""
        if not self.total or self._swept.state.residual < self._formulation.least_imbalance:
            return 0.0
        if self._has_no_gaps and (self.total < self._lightest or self.total < self._narrowest_cut):
            return 0.0
        if not tightly:
            return self.total
        return 0.0 if self._is_symmetric else min(self._imbalance, self.total)

    @cached_property
    def _detour_span(self) -> float:
        reduced, state = self._reduced, self._swept.state
        if reduced.geometry.forbids:  # with soft marginals, mass that has no path is destroyed
            return self.span if self._formulation.coupling(self._eta) == 1 else math.inf
        by_input = np.abs(state.q - state.wanted_q)
        if by_input.sum(axis=1).max() > UNSOLVED:
            return self.span
        deviations = reduced.weights @ by_input
        return 2 * reduced.geometry.half_mean_cost_bound(deviations / deviations.sum())

    def _detours(self, tightly: bool) -> float:
        if not (stranded := self.stranded(tightly=tightly)):
            return 0.0
        coupling = self._formulation.coupling(self._eta)
        return stranded * errors.detour(self._eta, self._detour_span, self.step, coupling)

    @cached_property
    def _cost_error(self) -> float:
        error = errors.cost_error(self._eta, self.span, self.total, self._priced)
        error += errors.avoidable_error(self._eta, self._priced_rounding, self._rounding)
        if offsets := self._reduced.offsets:
            state = self._swept.state
            rounding = 4 * MASS_ROUNDING * state.wanted_q
            deviations = (np.abs(state.q - state.wanted_q) - rounding).clip(0.0).sum(axis=1)
            error += float(self._reduced.weights @ (deviations * np.ptp(offsets.columns, axis=1)))
        return error

    def _growth(self, share: float) -> float:
        """A soft barycenter's plans may grow or shrink, though by no more than about the step."""
        is_soft = self._formulation.coupling(self._eta) < 1
        may_grow = self._formulation.has_barycenter and is_soft and 2 * self.step > share
        return self.total * self.span / 2 if may_grow else 0.0

    @cached_property
    def _cost(self) -> float:
        mass = self._formulation.mass_of(self._plans)
        return abs(self._formulation.reduced_cost(self._plans)) / mass if mass else math.inf

    @cached_property
    def _sampled_cost(self) -> float:
        """Half the median cost of a few rows, which the mean cost is hardly ever below."""
        reduced, state = self._reduced, self._swept.state
        if reduced.offsets or reduced.geometry.may_be_negative:
            return 0.0
        totals = (reduced.weights[:, None] * self._rows).cumsum()
        draws = np.searchsorted(totals, totals[-1] * (np.arange(SAMPLED_ROWS) + 0.5) / SAMPLED_ROWS)
        inputs, rows = np.divmod(draws, reduced.n)
        costs = list[float]()
        for a in np.unique(inputs).tolist():
            chosen, counts = np.unique(rows[inputs == a], return_counts=True)
            part = reduced.geometry.select(np.array([a]), chosen, None)
            means = part.mean_costs(0, state.v[a], self._eta, CpuOperators())
            costs += means.repeat(counts).tolist()
        return sorted(costs)[SAMPLED_ROWS // 2] / 2

    def _costs(self) -> Iterator[float]:
        """Ever better lower bounds on the cost's size, which takes a pass to find."""
        if self._formulation.has_exact_rows:
            # The plan's entropy is at least that of its row marginal.
            assert self.score.objective is not None
            yield max(self.score.objective - self._eta * self._reduced.negentropy, 0.0)
        reduced = self._reduced
        if not (isinstance(reduced.geometry, Separable) and reduced.m * reduced.n <= FEW_CELLS):
            yield self._sampled_cost
        yield self._cost

    def _costs_more_than(self, size: float) -> bool:
        return any(size <= bound for bound in self._costs())

    def _cost_excess(self, share: float, tightly: bool) -> float:
        error = self._cost_error + self._growth(share) + self._detours(tightly)
        if tightly and 2 * self._symmetric_error <= share:
            return 0.0
        for count, size in enumerate(self._costs()):
            excess = excess_of(error, share * size)
            if excess <= 1 or (count and excess < SMALL_EXCESS and not tightly):
                break
        return excess

    def _objective_bound(self, tightly: bool) -> float:
        error = errors.objective_error(self._eta, self.span, self.total, self.step)
        if tightly:
            error = min(error, 2 * self._eta * self.total * self._symmetric_error or 0.0)
        return self.mass * (error + self._detours(tightly))

    @property
    def objective_floor(self) -> float:
        return self.mass * self._eta * (self._rounding / 2 + self.score.sweep_error)

    def objective_error(self, enough: float) -> float:
        """It includes rounding, and stops at the first bound below `enough`."""
        rough = self._objective_bound(False)
        return self.objective_floor + (rough if rough <= enough else self._objective_bound(True))

    def allowed(self, accuracy: Accuracy) -> float:
        """The objective's allowed error. As much again is left for rounding and the baseline."""
        assert self.score.objective is not None
        return accuracy.share / 2 * abs(self.score.objective - accuracy.baseline)

    def _excess(self, accuracy: Accuracy, tightly: bool) -> float:
        found = max(
            excess_of(self.marginal_error, accuracy.marginal_error),
            excess_of(self.step, accuracy.step),
        )
        if accuracy.objective:
            found = max(found, excess_of(self._objective_bound(tightly), self.allowed(accuracy)))
        return max(found, self._cost_excess(accuracy.share, tightly) if accuracy.cost else 0.0)

    def excess(self, accuracy: Accuracy) -> float:
        """The factor by which the marginal error is too large for this accuracy."""
        if (rough := self._excess(accuracy, False)) <= 1:
            return rough
        is_worth_it = rough >= SMALL_EXCESS or self.is_at_floor or self._reduced.geometry.forbids
        return self._excess(accuracy, True) if is_worth_it or self._is_symmetric else rough

    @property
    def _usual_cost(self) -> float:
        return self._reduced.geometry.typical_spread or self.span

    @cached_property
    def _offsets_size(self) -> float:
        """The total size of the terms that the offsets add to the cost, which may cancel."""
        if not (offsets := self._reduced.offsets):
            return 0.0
        sides = (self._rows, offsets.rows), (self._swept.state.q, offsets.columns)
        return float(sum(self._reduced.weights @ weighted_sum(x, np.abs(c)) for x, c in sides))

    def are_roughly_right(self, accuracy: Accuracy) -> bool:
        """At the floor: whether the values keep two digits, or err little beside a usual cost."""
        error = self._cost_error + self._growth(accuracy.share) + self._detours(True)
        least = accuracy.share / VALUES * (self._eta + self._usual_cost)
        return error <= least or self.excess(accuracy._replace(share=100 * accuracy.share)) <= 1

    def are_light_points_harmless(self, accuracy: Accuracy) -> bool:
        """Whether the columns that are far from their own masses are too light to count."""
        state = self._swept.state
        deviations = np.abs(state.q - state.wanted_q) * (np.abs(state.step) > accuracy.point_share)
        error = self.span / 2 * float(self._reduced.weights @ deviations.sum(axis=1))
        return not error or self._costs_more_than(error / accuracy.share)

    def remark(self, accuracy: Accuracy) -> str:
        """What a result says when float64 cannot hold what would be read from it."""
        if self.mass < LEAST_MASS and all(x.any() for x in self._formulation.given_masses):
            return UNDERFLOW
        assert self.score.objective is not None
        cost, error = math.inf, errors.cost_error(self._eta, self.span, self._rounding, 0.0)
        most = error + MASS_ROUNDING * (self.span + self._offsets_size)
        if accuracy.cost and not self._costs_more_than(most / accuracy.share):
            error = (error + MASS_ROUNDING * self._usual_cost) * (not self._is_symmetric)
            cost, error = self._cost, error + MASS_ROUNDING * self._offsets_size
        floor = self.objective_floor * accuracy.objective
        return accuracy.remark((cost, error), (self.score.objective, floor))
