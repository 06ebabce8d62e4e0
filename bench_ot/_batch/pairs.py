"""Transport between chosen pairs of measures that lie on one cost."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bench_ot._batch import by_function, sharing
from bench_ot._batch.kernel_outcome import SolvedJob
from bench_ot._batch.measures import Measures, SortedMeasures
from bench_ot._batch.misses import Miss
from bench_ot._engine import connectivity
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Outcome
from bench_ot._engine.point_errors import PointErrors
from bench_ot._engine.run import Settings
from bench_ot._engine.score import Score
from bench_ot._engine.value_errors import ValueErrors
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.clouds.function import FunctionGeometry
from bench_ot._geometry.cost import Cost, cost_of, geometry_of
from bench_ot._geometry.line import Circle, Line
from bench_ot._geometry.meter import note_bypass
from bench_ot._geometry.protocols import Embedded, Separable
from bench_ot._kernels.core import algebra
from bench_ot._plans.rerouted import Infeasible
from bench_ot._plans.scaled import ScaledPlans
from bench_ot._problems.masses import LEAST_MASS
from bench_ot._problems.penalties import Lifted, Penalties
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._problems.reduction import Stranded, unless_all
from bench_ot._problems.transport import MASS_TOLERANCE, Transport
from bench_ot._problems.unbalanced import UnbalancedFormulation, UnbalancedTransport
from bench_ot._problems.unequal_mass import LARGEST_TOTAL, TOTALS_RANGE
from bench_ot._solvers.auto.policy import KERNEL_POLICY
from bench_ot._solvers.core import small
from bench_ot._solvers.core.small import Keep, SharedKernel
from bench_ot._support import deadline
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, safe_log
from bench_ot._support.deadline import BudgetSpent

# A pair's status is an index into this tuple. Journals hold these numbers.
STATUSES = (
    *("converged", "its plan's mass underflows to 0", "below float64's floor"),
    *("max_passes", "max_seconds", "stalled", "failed", "infeasible"),
)
CONVERGED, UNDERFLOWN, AT_FLOOR, _, OUT_OF_TIME, _, FAILED, INFEASIBLE = range(len(STATUSES))
EQUAL_WITHIN = 1e-15  # the relative error of a mass that was divided by its total
ROUGHEST_SWEEP = 1e-5
NAMED = 8  # misses in a complaint

Statuses = NDArray[np.uint8]


class Terms(NamedTuple):
    """Some pairs' values, with bounds on their errors."""

    values: Floats
    errors: Floats
    statuses: Statuses

    def at(self, places: Indices) -> "Terms":
        return Terms(self.values[places], self.errors[places], self.statuses[places])


@dataclass(frozen=True)
class Collection:
    """Source and target measures on one cost. A pair is an index into each."""

    geometry: Geometry
    sources: Measures
    targets: Measures
    eta: float
    rho: Penalties | None = None  # without it, every measure is divided by its total

    def __post_init__(self) -> None:
        self.geometry.at(self.eta)  # it raises if the cost has no such eta
        for axis, side in enumerate((self.sources, self.targets)):
            if side.first_empty:
                if self.rho is None:
                    raise ValueError(f"{side.first_empty} is empty: all its masses are zero")
                self.rho.check_empty(side.first_empty, axis, self.geometry)
        if self.rho is None:
            return
        self.rho.refuse_overflow(self.geometry, self.eta + sum(self.rho))
        totals = np.append(self.sources.totals, self.targets.totals)
        if totals[totals <= 1 / LARGEST_TOTAL].any() or totals.max() >= LARGEST_TOTAL:
            raise ValueError(f"with rho, every measure's total {TOTALS_RANGE}")
        if self.rho.are_infinite and np.ptp(np.log(totals)) > MASS_TOLERANCE:
            raise ValueError("rho is inf on both sides, but the measures have different totals")

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (cost_of(self.geometry), self.sources, self.targets, self.eta, self.rho)

    @cached_property
    def shared_kernel(self) -> SharedKernel | None:
        pair_entries = self.sources.usual_size * self.targets.usual_size
        return sharing.kernel_if_faster(self.geometry, self.eta, pair_entries)

    @cached_property
    def curve(self) -> Line | Circle | None:
        return small.curve_of(self.geometry, self.eta)

    @cached_property
    def along_curve(self) -> tuple[SortedMeasures, SortedMeasures]:
        """Each measure is sorted once, for all of its pairs."""
        assert self.curve is not None
        sources = self.sources.along(self.curve.x)
        is_same = self.targets is self.sources and self.geometry.is_symmetric()
        return sources, sources if is_same else self.targets.along(self.curve.y)

    @cached_property
    def is_well_connected(self) -> bool:
        """Whether a pair's steps and masses bound the error of its potentials."""
        geometry, sides = self.geometry, (self.sources, self.targets)
        sizes = [side.usual_size for side in sides]
        if sizes != list(geometry.shape):  # then each pair has only some of the points
            return all(side.masses.all() for side in sides) and connectivity.are_well_mixed(
                geometry, self.eta
            )
        return connectivity.is_well_connected(geometry, self.eta)

    def problem(self, source: int, target: int) -> Problem:
        (rows, a), (columns, b) = self.sources[source], self.targets[target]
        n, k = self.geometry.shape
        part = self.geometry.select(np.array([0]), unless_all(rows, n), unless_all(columns, k))
        if self.rho is None:
            return Transport(a, b, cost_of(part), eta=self.eta)
        a, b = a * self.sources.totals[source], b * self.targets.totals[target]
        return UnbalancedTransport(a, b, cost_of(part), eta=self.eta, rho=self.rho)

    def jobs(self, left: Indices, right: Indices) -> list[tuple[slice, by_function.Jobs]]:
        """Runs of the pairs, for the small kernel. There are none if it cannot read the cost."""
        geometry, pairs = self.geometry, (self.sources, self.targets, left, right)
        if (entries := geometry.entries) is not None:
            sides = self.sources.arrays, self.targets.arrays
            return [(slice(None), by_function.Jobs(entries, *sides, left, right))]
        if isinstance(geometry, FunctionGeometry) and by_function.suits_kernel(*pairs):
            return list(by_function.jobs(geometry, *pairs))
        return []

    def totals(self, left: Indices, right: Indices) -> tuple[Floats, Floats]:
        return self.sources.totals[left], self.targets.totals[right]

    def lifted(self, left: Indices, right: Indices, values: Floats) -> Lifted:
        """With a rho: some pairs' masses and objectives, from those of their plans of mass 1."""
        assert self.rho is not None
        log_a, log_b = (
            np.maximum(safe_log(totals), self.rho.log_empty_total(self.eta, axis))
            for axis, totals in enumerate(self.totals(left, right))
        )
        return self.rho.lifted(self.eta, log_a, log_b, values)

    def at_mass_one(self, left: Indices, right: Indices, objectives: Floats) -> Floats:
        """The inverse of `lifted`, for objectives without eta A B; inf where no plan has one."""
        assert self.rho is not None
        origin, price = self.lifted(left, right, np.zeros(len(left))), self.eta + sum(self.rho)
        values = (objectives - origin.net_objective) * np.exp(-origin.log_mass)
        values = -price * np.log1p(-values / price) if price < math.inf else values
        return np.where(np.isnan(values), np.inf, values)

    def _in_order(self, axis: int, index: int) -> tuple[Floats, Floats]:
        """A measure's distinct places that have mass, and those masses."""
        side = self.targets if axis else self.sources
        points, masses = side[index]
        points, masses = points[masses > 0], masses[masses > 0]
        places = points[:, None].astype(np.float64)
        if isinstance(self.geometry, Embedded):
            places = (self.geometry.targets if axis else self.geometry.sources)[points]
        places, inverse = np.unique(places, axis=0, return_inverse=True)
        total = side.totals[index] if self.rho else 1.0
        return places, total * algebra.sums_by(inverse.ravel(), masses, len(places))

    def are_equal(self, left: Indices, right: Indices) -> Mask:
        """Whether pairs differ only in rounding, and in the order of their points."""
        sources, targets = (cache(partial(self._in_order, axis)) for axis in (0, 1))

        def is_equal(source: int, target: int) -> bool:
            (x, a), (y, b) = sources(source), targets(target)
            return np.array_equal(x, y) and bool((np.abs(a - b) <= EQUAL_WITHIN * a).all())

        return np.array(list(map(is_equal, left.tolist(), right.tolist())), dtype=bool)


def _unpickled(cost: Cost, *rest: Any) -> Collection:
    return Collection(geometry_of(cost), *rest)


class PairBatch:
    """Solves pairs of a collection: in the small kernel, and its misses in the driver.

    `reports` has an entry for each pair, with NaN where a value is not known. With a rho, they are
    those of the plans of mass 1, and `lifted` scales them back.
    """

    def __init__(
        self,
        collection: Collection,
        left: Indices,
        right: Indices,
        goal: Goal,
        threads: int,
        keep: Keep = Keep.NOTHING,
        starts: Floats | None = None,
        baselines: Floats | None = None,
    ) -> None:
        """`starts` has a warm start for each pair: its column potentials less eta ln b.

        The caller will subtract `baselines` from the `objectives`, and the rest must be accurate.
        """
        self._collection, self._left, self._right = collection, left, right
        self._goal, self._threads, self._keep, self._starts = goal, threads, keep, starts
        self._baselines = baselines
        self.solutions = solutions = self._in_kernel()
        self.reports = solutions.reports() if solutions else small.Report.unsolved(len(left))
        self.by_kernel = solutions.are_solved if solutions else np.zeros(len(left), bool)
        self.statuses = np.where(self.by_kernel, CONVERGED, OUT_OF_TIME).astype(np.uint8)
        self.scores: dict[int, Score] = {}
        self._disjoint: list[int] = []  # the pairs between which no mass may move at all
        with contextlib.suppress(BudgetSpent):
            for index in np.flatnonzero(~self.by_kernel).tolist():
                deadline.poll()
                self._by_driver(index)

    def _jobs(self) -> small.Batch:
        collection, batch = self._collection, small.Batch(KERNEL_POLICY)
        if curve := collection.curve:
            batch.add_pairs_on_a_line(curve, *collection.along_curve, self._left, self._right)
            return batch
        eta, rho, baselines = collection.eta, collection.rho, self._baselines
        softness = rho.softness_for_kernels(eta) if rho else (0.0, 0.0)
        if rho and baselines is not None:
            baselines = collection.at_mass_one(self._left, self._right, baselines)
        for run, jobs in collection.jobs(self._left, self._right):
            starts = None if self._starts is None else self._starts[run].ravel()
            batch.add_pairs(
                *jobs, eta, softness, starts, None if baselines is None else baselines[run]
            )
        return batch

    def _in_kernel(self) -> small.Solutions | None:
        collection, goal = self._collection, self._goal
        try:
            if not (batch := self._jobs()):
                return None
        except BudgetSpent:
            return None
        is_separable = isinstance(collection.geometry, Separable)
        if collection.eta and is_separable and collection.is_well_connected:
            goal = goal.adjusted(is_connected=True)
        needs_plans = self._keep == Keep.PLANS or (goal.accuracy and goal.accuracy.potentials)
        shares = not needs_plans and len(batch) >= sharing.FEWEST_PAIRS
        shared = collection.shared_kernel if shares else None
        note_bypass()
        limits = goal.max_passes, goal.target.tol or 0.0, goal.accuracy
        solutions = small.solve(batch, self._keep, *limits, self._threads, shared)
        if isinstance(solutions.stop, KeyboardInterrupt):
            raise solutions.stop
        return solutions

    def _run(self, index: int) -> Outcome:
        collection, goal, init = self._collection, self._goal, None
        source, target = self._left[index], self._right[index]
        problem, masses = collection.problem(source, target), collection.targets[target][1]
        if self._starts is not None and problem.eta:
            potentials = self._starts[index] + problem.eta * safe_log(masses)
            init = formulation_of(problem).reduced.warm_start(potentials, is_lifted=False)
        if self._baselines is not None:
            product = collection.sources.totals[source] * collection.targets.totals[target]
            left_out = collection.eta * product if collection.rho else 0.0
            goal = goal.adjusted(baseline=self._baselines[index] + left_out)
        # No plan leaves here, and a value is off by about the residual's square in any case.
        error = min((goal.target.tol or 0.0) ** 2, ROUGHEST_SWEEP)
        settings = Settings(threads=self._threads, init=init, sweep_error=error)
        miss = Miss.of(self.solutions, index, len(masses)) if self.solutions else Miss()
        return miss.resume_in_batch(problem, goal, settings)

    def _by_driver(self, index: int) -> None:
        rho, reports = self._collection.rho, self.reports
        try:
            outcome = self._run(index)
            if outcome.info.status == "failed" and outcome.score:
                outcome.score.require_feasibility()
        except (Infeasible, Stranded):
            if rho and max(rho) < math.inf and not self._keep:  # so all the mass is destroyed
                self._disjoint.append(index)
                self.statuses[index] = CONVERGED
            else:
                self.statuses[index] = INFEASIBLE
                reports.objective[index] = reports.transport_cost[index] = math.inf
            return
        if (status := outcome.info.status) == "interrupted":
            raise KeyboardInterrupt
        self.statuses[index] = STATUSES.index(status) if status in STATUSES else FAILED
        reports.passes[index] = outcome.info.passes or 0.0
        if score := outcome.ready_score:
            self._note_errors(index, outcome)
            self._note_values(index, score)

    def _note_values(self, index: int, score: Score) -> None:
        valued, reports = score.recentred or score, self.reports
        formulation, objective = valued.formulation, valued.objective
        plans = score.feasible if formulation.is_exact and not self._keep else valued.plans
        if isinstance(formulation, UnbalancedFormulation):
            assert score.swept is not None and isinstance(plans, ScaledPlans)
            objective, plans = formulation.value_at_mass_one(score.swept.state), plans.plans
        reports.residual[index], reports.objective[index] = score.residual, objective
        if self._keep:
            self.scores[index] = score
        elif plans:  # the cost takes a pass, during which the time may run out
            self.statuses[index], ended = OUT_OF_TIME, self.statuses[index]
            reports.transport_cost[index] = formulation.reduced_cost(plans)
            self.statuses[index] = ended

    def _note_errors(self, index: int, outcome: Outcome) -> None:
        reports, accuracy, score = self.reports, outcome.accuracy, outcome.score
        reports.objective_error[index] = reports.cost_error[index] = 0.0
        reports.potential_error[index] = reports.marginal_error[index] = reports.step[index] = 0.0
        if not (accuracy and score and (errors := ValueErrors.of(score.recentred or score))):
            return
        if errors.mass:
            error = errors.objective_error(errors.allowed(accuracy))
            reports.objective_error[index] = error / errors.mass
        if accuracy.cost and outcome.converged and outcome.info.message:
            reports.cost_error[index] = math.inf
        reports.marginal_error[index], reports.step[index] = errors.marginal_error, errors.step
        reports.potential_error[index] = (
            PointErrors(score).potential_error(0) if accuracy.potentials else np.inf
        )

    @cached_property
    def lifted(self) -> Lifted:
        return self._collection.lifted(self._left, self._right, self.reports.objective)

    @property
    def plan_masses(self) -> Floats:
        return np.exp(self.lifted.log_mass) if self._collection.rho else np.ones(len(self._left))

    def objectives(self) -> Terms:
        """With a rho they lack eta A B, for totals A and B, which cancels in a divergence."""
        collection, values = self._collection, self.reports.objective
        errors = self.reports.objective_error
        if rho := collection.rho:
            values = np.where(np.isfinite(values), self.lifted.net_objective, values)
            errors = (errors + 2 * ROUNDING * collection.eta) * self.plan_masses
            if disjoint := self._disjoint:
                a, b = collection.totals(self._left[disjoint], self._right[disjoint])
                values[disjoint], errors[disjoint] = rho.rows * a + rho.columns * b, 0.0
        return Terms(values, errors + 2 * ROUNDING * np.abs(values), self.statuses)

    def plan_statuses(self) -> Statuses:
        """For a caller that reads the plans, to whom it matters if their mass underflows."""
        if not self._collection.rho:
            return self.statuses.copy()
        has_mass = np.minimum(*self._collection.totals(self._left, self._right)) > 0
        underflows = has_mass & (self.plan_masses < LEAST_MASS)
        return np.maximum(self.statuses, np.uint8(UNDERFLOWN) * underflows)

    def costs(self) -> Terms:
        values, errors = self.reports.transport_cost, self.reports.cost_error
        statuses, accuracy = self.plan_statuses(), self._goal.accuracy
        if accuracy:
            lost = np.flatnonzero((errors > accuracy.share * np.abs(values)) & (statuses == 0))
            is_equal = self._collection.are_equal(self._left[lost], self._right[lost])
            statuses[lost[~is_equal]] = AT_FLOOR
        masses = np.where(np.isfinite(values), self.plan_masses, 1.0)
        values, errors = masses * values, masses * errors
        values[self._disjoint] = errors[self._disjoint] = 0.0
        return Terms(values, errors, statuses)

    def score(self, index: int) -> Score:
        """The referee's score of a pair, if potentials were kept."""
        if index not in self.scores:
            assert self.solutions is not None
            problem = self._collection.problem(self._left[index], self._right[index])
            settings = Settings(threads=self._threads)
            job = SolvedJob(problem, self.solutions, index, self._goal, settings)
            self.scores[index] = job.score()
        return self.scores[index]


def complaint(count: int, total: int, plural: str, misses: Iterable[tuple[object, str]]) -> str:
    """Names the first few of `count` misses, each given as its index and its status."""
    named = [
        f"{index} ({status})" for (index, status), _ in zip(misses, range(NAMED), strict=False)
    ]
    more = f" and {count - len(named):,} more" if count > len(named) else ""
    return f"{count:,} of {total:,} {plural} did not converge: {', '.join(named)}{more}."
