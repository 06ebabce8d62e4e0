"""Transport between chosen pairs of measures that lie on one cost."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bench_ot._batch import many, sharing, whole
from bench_ot._batch.measures import Measures
from bench_ot._engine import links
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Outcome
from bench_ot._engine.point_errors import PointErrors
from bench_ot._engine.run import Settings
from bench_ot._engine.score import Score
from bench_ot._engine.value_errors import ValueErrors
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.cost import Cost, cost_of, geometry_of
from bench_ot._geometry.protocols import Embedded, Separable
from bench_ot._kernels.core import algebra
from bench_ot._kernels.small.batch import MEASURES, Batch, Keep
from bench_ot._kernels.small.simd_batch import SharedKernel
from bench_ot._plans.rerouted import Infeasible
from bench_ot._plans.scaled import ScaledPlans
from bench_ot._problems.masses import LEAST_MASS
from bench_ot._problems.penalties import Lifted, Penalties
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._problems.reduction import Stranded, unless_all
from bench_ot._problems.transport import MASS_TOLERANCE, Transport
from bench_ot._problems.unbalanced import UnbalancedFormulation, UnbalancedTransport
from bench_ot._problems.unequal_mass import LARGEST_TOTAL, TOTALS_RANGE
from bench_ot._solvers.core import small
from bench_ot._support import deadline
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, safe_log
from bench_ot._support.deadline import BudgetSpent

# A pair's status is its place here. Journals hold these numbers.
STATUSES = (
    *("converged", "its plan's mass underflows to 0", "below float64's floor"),
    *("max_passes", "max_seconds", "stalled", "failed", "infeasible"),
)
CONVERGED, UNDERFLOWN, AT_FLOOR, _, OUT_OF_TIME, _, FAILED, INFEASIBLE = range(len(STATUSES))
EQUAL_WITHIN = 1e-15  # of a mass, by dividing it by its total
ROUGHEST_SWEEP = 1e-5
UNDERFLOW = 1500.0  # exp(-UNDERFLOW) times any total is 0
NAMED = 8  # misses in a complaint


class Terms(NamedTuple):
    """Some pairs' values, with bounds on their errors."""

    values: Floats
    errors: Floats
    statuses: NDArray[np.uint8]

    def at(self, places: Indices) -> "Terms":
        return Terms(self.values[places], self.errors[places], self.statuses[places])


@dataclass(frozen=True)
class Collection:
    geometry: Geometry
    sources: Measures
    targets: Measures
    eta: float
    rho: Penalties | None = None  # without it, every measure is divided by its total

    def __post_init__(self) -> None:
        for axis, side in enumerate((self.sources, self.targets)):
            if side.blank:
                if self.rho is None:
                    raise ValueError(f"{side.blank} is empty: all its masses are zero")
                self.rho.refuse_blank(side.blank, axis, self.geometry)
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
        own_entries = self.sources.usual_size * self.targets.usual_size
        return sharing.kernel_if_faster(self.geometry, self.eta, own_entries)

    @cached_property
    def has_sure_links(self) -> bool:
        """Whether a pair's steps and masses bound the error of its potentials."""
        geometry, sides = self.geometry, (self.sources, self.targets)
        sizes = [side.usual_size for side in sides]
        if sizes != list(geometry.shape):  # then each pair has only some of the points
            return all(side.masses.all() for side in sides) and links.are_well_mixed(
                geometry, self.eta
            )
        return links.are_sure(geometry, self.eta)

    def problem(self, source: int, target: int) -> Problem:
        (rows, a), (columns, b) = self.sources[source], self.targets[target]
        n, k = self.geometry.shape
        part = self.geometry.select(np.array([0]), unless_all(rows, n), unless_all(columns, k))
        if self.rho is None:
            return Transport(a, b, cost_of(part), eta=self.eta)
        a, b = a * self.sources.totals[source], b * self.targets.totals[target]
        return UnbalancedTransport(a, b, cost_of(part), eta=self.eta, rho=self.rho)

    def lifted(self, left: Indices, right: Indices, values: Floats) -> Lifted:
        """With a rho: from the objectives of some pairs' plans of mass 1."""
        assert self.rho is not None
        totals = self.sources.totals[left], self.targets.totals[right]
        return self.rho.lifted_from_totals(self.eta, totals, values)

    def at_mass_one(self, left: Indices, right: Indices, owns: Floats) -> Floats:
        """With a rho: the inverse of `lifted`'s `own`; inf where no plan has that value."""
        assert self.rho is not None
        origin, price = self.lifted(left, right, np.zeros(len(left))), self.eta + sum(self.rho)
        values = (owns - origin.own) * np.exp(-origin.log_mass)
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


class Solved:
    """`verdicts` has a row for each pair, with NaN for a measure that is not known.

    With a rho, they are those of the plans of mass 1, and `Collection.lifted` gives the rest.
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
        """`starts` has a row for each pair: its column potentials less eta ln b.

        `baselines` will be taken off the `objectives`, and the rest must be right.
        """
        self._collection, self._left, self._right = collection, left, right
        self._goal, self._threads, self._keep, self._starts = goal, threads, keep, starts
        self._baselines = baselines
        self.batch = self._in_kernel()
        self.verdicts = (
            self.batch.verdicts.copy() if self.batch else np.zeros((len(left), MEASURES))
        )
        self.is_whole = self.verdicts[:, small.IS_MET] > 0  # whether the kernel solved it
        self.verdicts[~self.is_whole, small.RESIDUAL :] = np.nan
        self.statuses = np.where(self.is_whole, CONVERGED, OUT_OF_TIME).astype(np.uint8)
        self.scores: dict[int, Score] = {}
        with contextlib.suppress(BudgetSpent):
            for index in np.flatnonzero(~self.is_whole).tolist():
                deadline.poll()
                self._by_driver(index)

    def _in_kernel(self) -> Batch | None:
        own, goal, batch = self._collection, self._goal, Batch()
        if (entries := own.geometry.entries) is None:
            return None
        measures, pairs = (own.sources.arrays, own.targets.arrays), (self._left, self._right)
        starts, baselines = None if self._starts is None else self._starts.ravel(), self._baselines
        softness = own.rho.softness_for_kernels(own.eta) if own.rho else (0.0, 0.0)
        if own.rho and baselines is not None:
            baselines = own.at_mass_one(*pairs, baselines)
        batch.add_pairs(entries, *measures, *pairs, own.eta, softness, starts, baselines)
        if own.eta and isinstance(own.geometry, Separable) and own.has_sure_links:
            goal = goal.reading(is_linked=True)
        shares = self._keep != Keep.PLANS and len(self._left) >= sharing.FEWEST_PAIRS
        shares &= not (goal.accuracy and goal.accuracy.potentials)  # whose error needs a plan
        with contextlib.suppress(BudgetSpent):
            many.run(batch, goal, self._keep, self._threads, own.shared_kernel if shares else None)
        return batch

    def _run(self, index: int) -> Outcome:
        own, pair, goal = self._collection, (self._left[index], self._right[index]), self._goal
        problem, masses, init = own.problem(*pair), own.targets[pair[1]][1], None
        if self._starts is not None and problem.eta:
            potentials = self._starts[index] + problem.eta * safe_log(masses)
            init = formulation_of(problem).reduced.warm_start(potentials, is_lifted=False)
        if self._baselines is not None:
            product = own.sources.totals[pair[0]] * own.targets.totals[pair[1]] if own.rho else 0.0
            goal = goal.reading(baseline=self._baselines[index] + own.eta * product)
        # No plan leaves here, and a value is off by about the residual's square in any case.
        error = min((goal.target.tol or 0.0) ** 2, ROUGHEST_SWEEP)
        settings = Settings(threads=self._threads, init=init, sweep_error=error)
        head = many.HeadStart.of(self.batch, index, len(masses)) if self.batch else many.HeadStart()
        return many.by_driver(head, problem, goal, settings)

    def _destroys_all(self, index: int) -> bool:
        """For measures with no allowed pair: whether both sides are soft, which settles it."""
        eta, rho = self._collection.eta, self._collection.rho
        if rho is None or max(rho) == math.inf or self._keep:
            return False
        self.verdicts[index, small.RESIDUAL :] = 0.0
        self.verdicts[index, small.OBJECTIVE] = UNDERFLOW * (eta + sum(rho))
        self.statuses[index] = CONVERGED
        return True

    def _by_driver(self, index: int) -> None:
        try:
            outcome = self._run(index)
        except Stranded:
            if self._destroys_all(index):
                return
            outcome = None
        if outcome is None or outcome.info.message.startswith(Infeasible.__name__):
            self.statuses[index] = INFEASIBLE
            self.verdicts[index, [small.OBJECTIVE, small.TRANSPORT_COST]] = math.inf
            return
        if (status := outcome.info.status) == "interrupted":
            raise KeyboardInterrupt
        self.statuses[index] = STATUSES.index(status) if status in STATUSES else FAILED
        self.verdicts[index, small.PASSES] = outcome.info.passes or 0.0
        if (score := outcome.ready_score) is None:
            return
        valued = score.sharper or score
        own, objective = valued.formulation, valued.objective
        plans = score.feasible if own.is_exact and not self._keep else valued.plans
        if isinstance(own, UnbalancedFormulation):
            assert score.swept is not None and isinstance(plans, ScaledPlans)
            objective, plans = own.value_at_mass_one(score.swept.point), plans.plans
        self.verdicts[index, [small.RESIDUAL, small.OBJECTIVE]] = score.residual, objective
        self._note_errors(index, outcome)
        if self._keep:
            self.scores[index] = score
        elif plans:
            self.statuses[index], ended = OUT_OF_TIME, self.statuses[index]  # should this be cut
            self.verdicts[index, small.TRANSPORT_COST] = own.reduced_cost(plans)
            self.statuses[index] = ended

    def _note_errors(self, index: int, outcome: Outcome) -> None:
        verdict, accuracy, score = self.verdicts[index], outcome.accuracy, outcome.score
        verdict[small.OBJECTIVE_ERROR :] = 0.0
        if not (accuracy and score and (errors := ValueErrors.of(score.sharper or score))):
            return
        if errors.mass:
            error = errors.objective_error(errors.allowed(accuracy))
            verdict[small.OBJECTIVE_ERROR] = error / errors.mass
        if accuracy.cost and outcome.converged and outcome.info.message:
            verdict[small.COST_ERROR] = math.inf
        verdict[small.MISFIT], verdict[small.STEP] = errors.misfit, errors.step
        verdict[small.POTENTIAL_ERROR] = (
            PointErrors(score).potential_error(0) if accuracy.potentials else np.inf
        )

    @cached_property
    def _lifted(self) -> Lifted:
        return self._collection.lifted(self._left, self._right, self.verdicts[:, small.OBJECTIVE])

    @property
    def masses(self) -> Floats:
        """Of the plans."""
        return np.exp(self._lifted.log_mass) if self._collection.rho else np.ones(len(self._left))

    def objectives(self) -> Terms:
        """With a rho, they are `Lifted.own`."""
        values, errors = self.verdicts[:, [small.OBJECTIVE, small.OBJECTIVE_ERROR]].T
        if self._collection.rho:
            values = np.where(np.isfinite(values), self._lifted.own, values)
            errors = (errors + 2 * ROUNDING * self._collection.eta) * self.masses
        return Terms(values, errors + 2 * ROUNDING * np.abs(values), self.statuses)

    def with_underflows(self, statuses: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """For a reader of the plans. One without masses or allowed pairs is meant to be empty."""
        own = self._collection
        if not own.rho:
            return statuses
        has_mass = (own.sources.totals[self._left] > 0) & (own.targets.totals[self._right] > 0)
        has_mass &= self.verdicts[:, small.OBJECTIVE] != UNDERFLOW * (own.eta + sum(own.rho))
        return np.maximum(statuses, np.uint8(UNDERFLOWN) * (has_mass & (self.masses < LEAST_MASS)))

    def costs(self) -> Terms:
        values, errors = self.verdicts[:, [small.TRANSPORT_COST, small.COST_ERROR]].T
        statuses, accuracy = self.with_underflows(self.statuses.copy()), self._goal.accuracy
        if accuracy:
            lost = np.flatnonzero((errors > accuracy.share * np.abs(values)) & (statuses == 0))
            is_equal = self._collection.are_equal(self._left[lost], self._right[lost])
            statuses[lost[~is_equal]] = AT_FLOOR
        masses = np.where(np.isfinite(values), self.masses, 1.0)
        return Terms(masses * values, masses * errors, statuses)

    def score(self, index: int) -> Score:
        """If potentials were kept."""
        if index not in self.scores:
            assert self.batch is not None
            problem = self._collection.problem(self._left[index], self._right[index])
            kept = self.batch.details[self.batch.starts[index] : self.batch.starts[index + 1]]
            self.scores[index] = whole.score_of(problem, kept, self._goal, self._threads)
        return self.scores[index]


def complaint(count: int, total: int, plural: str, misses: Iterable[tuple[object, str]]) -> str:
    """`misses` are the first few, or all: each one's index and status."""
    named = [
        f"{index} ({status})" for (index, status), _ in zip(misses, range(NAMED), strict=False)
    ]
    more = f" and {count - len(named):,} more" if count > len(named) else ""
    return f"{count:,} of {total:,} {plural} did not converge: {', '.join(named)}{more}."
