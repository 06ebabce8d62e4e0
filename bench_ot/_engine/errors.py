"""How far a score's values, plans and potentials may be from the optimum's."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bench_ot._engine import links
from bench_ot._engine.accuracy import UNDERFLOW, VALUES, Accuracy, times
from bench_ot._engine.score import Score
from bench_ot._geometry.meter import Meter
from bench_ot._kernels import errors
from bench_ot._problems.masses import LEAST_MASS
from bench_ot._problems.problem import problem_of
from bench_ot._problems.relaxed import Relaxed
from bench_ot._problems.row_wise import RowWise
from bench_ot._solvers.auto import compiled, jacobian, symmetric
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import ROUNDING, Floats, safe_log

SAMPLED_ROWS = 7
DUST = 4 * ROUNDING  # of the mass, which rounding may have put on the wrong side of any gap
FAINT = 1e-250  # a lighter point's potential does not widen a range
ITERATIVE_FLOOR = 1e-11  # of a column's mass; below it, large problems take hundreds of passes
FEW_DIGITS = 1e3  # a misfit that is too large by less is mended sooner than it is explained
NO_BOTTLENECK = 16.0  # a point that is no more times lighter than others carries no more misfit
FEW_UNKNOWNS = 256  # for so many, Newton's step takes less time than going to the floor


def can_refine(score: Score) -> bool:
    formulation = score.formulation
    return isinstance(formulation, RowWise) and formulation.has_concave_dual


def smooth_error(
    eta: float, span: float, step: Floats | float, passing: Floats | float
) -> Floats | float:
    """Of potentials whose links are sure. `passing` is the misfit over the narrowest cut."""
    return (span + eta) * step + eta * passing


class Errors:
    """For a score at a positive eta whose plans are those of its potentials."""

    def __init__(self, score: Score) -> None:
        assert score.swept is not None and score.plans is not None
        self.score, self._swept, self._plans = score, score.swept, score.plans
        self._formulation, self._eta = score.formulation, score.eta
        self._reduced, point = score.formulation.reduced, score.swept.point
        self._rounding = score.floor - score.sweep_error
        self._rows = score.formulation.row_shares(point)
        self.total, self._priced, self.misfit, self.step = errors.misfit_of(
            point.q, point.goals, point.v, point.step, self._reduced.weights, 4 * score.floor
        )
        if score.is_at_floor or (
            self.step < ITERATIVE_FLOOR and not jacobian.is_small(self._reduced)
        ):
            self.misfit = self.step = 0.0
        self.is_at_floor = not (self.misfit or self.step)

    @classmethod
    def of(cls, score: Score) -> "Errors | None":
        """None for a solver's own plans, and at eta = 0."""
        if not score.swept or score.plans is not score.swept.plans or score.formulation.is_exact:
            return None
        return cls(score)

    @cached_property
    def span(self) -> float:
        """The most that mass may have to pay. Forbidden pairs can force it a long way round."""
        geometry = self._reduced.geometry
        return geometry.span * (min(geometry.shape) if geometry.forbids else 1)

    @property
    def mass(self) -> float:
        return self._formulation.scale * self._formulation.mass_of(self._plans)

    # Values. They are those of plans of mass 1, until they are compared with the objective.

    @cached_property
    def _asymmetry(self) -> float:
        """Bounds the error of the potentials in a symmetric problem; inf in any other."""
        formulation = self._formulation
        rows = symmetric.rows_of_columns(formulation, self._eta)
        if rows is None or formulation.geometry.asymmetry() > 1e-5:
            return math.inf
        point = self._swept.point
        return float(np.ptp(formulation.row_potentials(point, self._eta)[0, rows] - point.v[0]))

    @cached_property
    def _stranded(self) -> float:
        return self.total if (found := links.stranded(self.score)) is None else found

    @cached_property
    def _has_sure_links(self) -> bool:
        own = self._reduced
        return links.are_sure(own.geometry, self._eta, self.span) and bool(own.mu.all())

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
        misfits = own.weights @ np.abs(point.q - point.goals)
        return 2 * own.geometry.mean_detour(misfits / misfits.sum())

    def _detours(self, thoroughly: bool) -> float:
        if not (stranded := self.stranded(thoroughly=thoroughly)):
            return 0.0
        coupling = self._formulation.coupling(self._eta)
        return stranded * errors.detour(self._eta, self._detour_span, self.step, coupling)

    @cached_property
    def _in_cost(self) -> float:
        error = errors.cost_error(self._eta, self.span, self.total, self._priced)
        if self._formulation.has_barycenter and self._formulation.coupling(self._eta) < 1:
            error += self.total * self.span / 2  # one input's plan may grow or shrink as a whole
        if offsets := self._reduced.offsets:
            error += self.total * float(np.ptp(offsets.columns, axis=1).max())
        return error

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
            costs += part.mean_costs(0, point.v[a], self._eta).repeat(counts).tolist()
        return sorted(costs)[SAMPLED_ROWS // 2] / 2

    def _costs(self) -> Iterator[float]:
        """Ever better lower bounds on the cost's size, which takes a pass to find."""
        if not isinstance(self._formulation, Relaxed):  # the plan's entropy is its rows' at least
            assert self.score.objective is not None
            yield max(self.score.objective - self._eta * self._reduced.negentropy, 0.0)
        yield self._sampled_cost
        yield self._cost

    def _costs_more_than(self, size: float) -> bool:
        return any(size <= bound for bound in self._costs())

    def _cost_excess(self, share: float, thoroughly: bool) -> float:
        error = self._in_cost + self._detours(thoroughly)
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

    def are_roughly_right(self, accuracy: Accuracy) -> bool:
        """At the floor: whether rounding leaves two digits of a value, or is nothing beside a cost."""
        error = self._in_cost + self._detours(True)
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
        if accuracy.cost and not self._costs_more_than((error + DUST * self.span) / accuracy.share):
            cost, error = self._cost, (error + DUST * self._usual_cost) * (self._asymmetry == math.inf)
        floor = self.objective_floor * accuracy.objective
        return accuracy.remark((cost, error), (self.score.objective, floor))

    # At each point.

    @cached_property
    def _given(self) -> tuple[Floats, ...]:
        """The masses that may have to pass through each point."""
        own, masses = self._reduced, self._formulation.column_masses
        if masses is not None and not self._formulation.has_barycenter:
            return own.mu[0], masses.ravel()[own.columns] / masses.sum()
        rows = own.weights[:, None] * self._rows
        return (rows[own.mu > 0],)

    @cached_property
    def _cut(self) -> float:
        if self._formulation.has_barycenter:
            return self._lightest
        return float(min(links.narrowest_cut(self._reduced.geometry, x) for x in self._given))

    @cached_property
    def _lightest(self) -> float:
        return float(min(masses.min() for masses in self._given))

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
