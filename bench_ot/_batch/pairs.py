"""Transport between chosen pairs of measures that lie on one cost."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bench_ot._batch import many, sharing, whole
from bench_ot._batch.measures import Measures
from bench_ot._engine.contest import Settings
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Outcome
from bench_ot._engine.score import Score
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.cost import Cost, cost_of, geometry_of
from bench_ot._geometry.meter import note_bypass
from bench_ot._kernels.batch import Batch, Keep
from bench_ot._kernels.lanes import SharedKernel
from bench_ot._plans.scaled import ScaledPlans
from bench_ot._problems.penalties import Lifted, Penalties
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._problems.reduction import Stranded, unless_all
from bench_ot._problems.relaxed import LARGEST_TOTAL, TOTALS_RANGE
from bench_ot._problems.transport import MASS_TOLERANCE, Transport
from bench_ot._problems.unbalanced import UnbalancedFormulation, UnbalancedTransport
from bench_ot._solvers.core import small
from bench_ot._solvers.exact.course import Infeasible
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, safe_log
from bench_ot._support.deadline import BudgetSpent

# A pair's status is its place here. Journals hold these numbers.
STATUSES = ("converged", "max_passes", "max_seconds", "stalled", "failed", "infeasible")
CONVERGED, OUT_OF_TIME, INFEASIBLE = map(STATUSES.index, ("converged", "max_seconds", "infeasible"))
ROUGHEST_SWEEP = 1e-5
UNDERFLOW = 1500.0  # exp(-UNDERFLOW) times any total is 0
NAMED = 8  # misses in a complaint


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
    ) -> None:
        """`starts` has a row for each pair: its column potentials less eta ln b."""
        self._collection, self._left, self._right = collection, left, right
        self._goal, self._threads, self._keep, self._starts = goal, threads, keep, starts
        self.verdicts = np.zeros((len(left), 6))
        self.batch = self._in_kernel()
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
        note_bypass()
        measures = own.sources.arrays, own.targets.arrays
        starts = None if self._starts is None else self._starts.ravel()
        softness = own.rho.softness_for_kernels(own.eta) if own.rho else (0.0, 0.0)
        batch.add_pairs(entries, *measures, self._left, self._right, own.eta, softness, starts)
        shares = self._keep != Keep.PLANS and len(self._left) >= sharing.FEWEST_PAIRS
        shared, limits = own.shared_kernel if shares else None, (goal.target.tol, goal.max_passes)
        with contextlib.suppress(BudgetSpent):
            batch.run(limits[0] or 0.0, limits[1], self._keep, self._threads, deadline.poll, shared)
        self.verdicts = batch.verdicts
        return batch

    def _run(self, index: int) -> Outcome:
        problem, init = self._collection.problem(self._left[index], self._right[index]), None
        if self._starts is not None and problem.eta:
            masses = self._collection.targets[self._right[index]][1]
            potentials = self._starts[index] + problem.eta * safe_log(masses)
            init = formulation_of(problem).reduced.warm_start(potentials, is_lifted=False)
        # No plan leaves here, and a value is off by about the residual's square in any case.
        error = min((self._goal.target.tol or 0.0) ** 2, ROUGHEST_SWEEP)
        settings = Settings(threads=self._threads, init=init, sweep_error=error)
        return many.by_driver(problem, self._goal, settings)

    def _destroys_all(self, index: int) -> bool:
        """For measures with no allowed pair: whether both sides are soft, which settles it."""
        eta, rho = self._collection.eta, self._collection.rho
        if rho is None or max(rho) == math.inf or self._keep:
            return False
        self.verdicts[index, small.RESIDUAL :] = 0.0, UNDERFLOW * (eta + sum(rho)), 0.0
        self.statuses[index] = CONVERGED
        return True

    def _by_driver(self, index: int) -> None:
        try:
            outcome = self._run(index)
        except Stranded:
            if self._destroys_all(index):
                return
            outcome = None
        if outcome is None or outcome.facts.message.startswith(Infeasible.__name__):
            self.statuses[index], self.verdicts[index, small.OBJECTIVE :] = INFEASIBLE, math.inf
            return
        if (status := outcome.facts.status) == "interrupted":
            raise KeyboardInterrupt
        self.statuses[index] = STATUSES.index(status if status in STATUSES else "failed")
        self.verdicts[index, small.PASSES] = outcome.facts.passes or 0.0
        if (score := outcome.ready_score) is None:
            return
        own, objective = score.formulation, score.objective
        plans = score.feasible if own.is_exact and not self._keep else score.plans
        if isinstance(own, UnbalancedFormulation):
            assert score.swept is not None and isinstance(plans, ScaledPlans)
            objective, plans = own.value_at_mass_one(score.swept.point), plans.plans
        self.verdicts[index, [small.RESIDUAL, small.OBJECTIVE]] = score.residual, objective
        if self._keep:
            self.scores[index] = score
        elif plans:
            self.statuses[index], ended = OUT_OF_TIME, self.statuses[index]  # should this be cut
            self.verdicts[index, small.TRANSPORT_COST] = own.reduced_cost(plans)
            self.statuses[index] = ended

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
