"""Exact barycenters, from the support of an entropic solution.

Interior points solve most of them. Column generation in HiGHS takes the others, and finishes any
answer of the interior points that cannot be proved.
"""

import contextlib
import importlib
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.meter import ScaledMeter
from bench_ot._plans.mean import GibbsMean, GibbsTerm
from bench_ot._plans.rerouted import Infeasible
from bench_ot._plans.sparse import FEASIBLE, SparsePlans
from bench_ot._problems.capped_rows import CappedRows
from bench_ot._problems.caps import within
from bench_ot._problems.sweep import ExactDual
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact import any_cost, entropic_start, partial
from bench_ot._solvers.exact.barycenter_pricing import Pricing, lower_bound, tidied
from bench_ot._solvers.exact.interior.method import InteriorPoint, Unsuitable, is_suitable
from bench_ot._solvers.exact.programme import Programme
from bench_ot._solvers.exact.transport_lp import (
    ROUNDOFF,
    ROUNDOFF_SHARE,
    SHARP,
    TransportLp,
    typical_slack,
)
from bench_ot._support.arrays import Floats, Mask, entropy_sum, shaved, weighted_sum
from bench_ot._support.pairs import Pairs

FIRST_ETA = 0.01  # relative to a row's range of costs
FACTOR, STAGES, STAGE_TOL = 3.0, 8, 1e-2
PAIRS, DEPTH = 10, 10.0  # the first pairs of each row and column, and their slack in eta
FAINT = 1e-3  # a column with less than this share of 1 / k starts with no pairs of its own
WIDTH, WIDENING = 8.0, 8.0  # the penalty on unmoved mass is so far above its row's potential
VIOLATED = 1e-11  # the dual infeasibility that counts, relative to the potentials
UNMOVED = 4 * ROUNDOFF
RESTARTS = 2
PROVED = 5e-9  # a relative gap that the referee accepts, and that is not worth a run of HiGHS
PROGRESS = 8.0  # an interior point is scored whenever its gap has fallen by this factor
LIGHT = 1e-3  # an input with less than this share of the largest weight is solved again

Answer = tuple[Floats, list[Pairs] | GibbsMean]


class _Start(NamedTuple):
    """How far eta-scaling goes. The plans' perplexity is measured in a vertex's entries."""

    sparse: float  # the stages end below this perplexity
    aim: float  # eta then falls to where a perplexity in proportion to it would be this
    tol: float


FOR_HIGHS, FOR_INTERIOR_POINTS = _Start(1.1, math.inf, 1e-5), _Start(2.5, 0.8, 1e-4)


class _Entropic(NamedTuple):
    g: Floats
    eta: float
    barycenter: Floats


def _cost_and_sparsity(task: Task) -> tuple[float, float]:
    state = task.sweep(v := task.v0)
    task.meter.charge(1)
    rows = task.formulation.row_marginals(state)
    costs = task.geometry.transport_cost(rows, v, task.eta, CpuOperators())
    pairing = weighted_sum(rows, task.row_potentials(state)) + weighted_sum(state.q, v)
    vertices = [math.exp(-entropy_sum(x)) + math.exp(-entropy_sum(state.target)) for x in rows]
    entries = task.weights @ (np.exp(costs / task.eta - pairing) / vertices)
    return float(task.weights @ costs), float(entries)


@dataclass
class _Incumbent:
    """The best potentials and plans so far, which are the answer if the run is cut short."""

    g: Floats
    plans: list[Pairs] | GibbsMean
    lower: float = -math.inf
    upper: float = math.inf

    def consider(self, task: Task, g: Floats, lower: float, entries: list[Pairs]) -> None:
        if lower > self.lower:
            self.g, self.lower = g, lower
        plans = SparsePlans(task.geometry, entries)
        if task.geometry.forbids and task.formulation.residual(plans) > FEASIBLE:
            return  # making them feasible would take as long as the next round
        feasible = task.formulation.feasible(plans)
        if feasible and (upper := task.formulation.value(feasible)) < self.upper:
            self.plans, self.upper = entries, upper


def _start(
    task: Task, eta: float, best: _Incumbent, start: _Start
) -> Generator[Answer, None, _Entropic]:
    """Runs eta-scaling from eta."""
    lowest = math.inf

    def solved_to(task: Task, tol: float) -> Generator[Answer, None, Task]:
        nonlocal lowest
        for g, residual in entropic_start.potentials(task, tol):
            if residual < max(lowest, tol):
                term = GibbsTerm(1.0, None, task.centre(g) / task.eta, task.eta)
                best.g, best.plans, lowest = g, GibbsMean([term], 1), residual
            yield best.g, best.plans
        return task.starting_at(g)

    for stage in range(STAGES):
        task = yield from solved_to(task.at(eta / FACTOR**stage), STAGE_TOL)
        best.upper, entries = _cost_and_sparsity(task)
        if entries < start.sparse:
            task = task.at(task.eta * start.aim / entries) if entries > start.aim else task
            break
    task = yield from solved_to(task, start.tol)
    state = task.sweep(task.v0)
    negentropies = list(map(entropy_sum, task.formulation.row_marginals(state)))
    best.lower = task.eta * (state.dual - float(task.weights @ negentropies))
    return _Entropic(task.eta * task.v0, task.eta, state.target)


class _Master:
    """The restricted master problem. It starts from the pairs with a slack at g up to `depth`."""

    def __init__(
        self, task: Task, g: Floats, used: Floats, depth: float, scale: float = 0.0
    ) -> None:
        self._task, self._pricing = task, Pricing(task, task.mu > 0)
        self._f, by_rows = self._pricing.by_rows(g, PAIRS)
        slacks = [self._slacks(a, pairs, g) for a, pairs in enumerate(by_rows)]
        scale = scale or typical_slack(np.concatenate(slacks), Pairs.joined(by_rows).values) or 1.0
        self._widths, self._widenings = WIDTH * scale / task.weights[:, None], 0
        self._levels: Floats | None = None
        if isinstance(task.formulation, CappedRows):
            self._levels = task.formulation.exact_levels(self._f)
            self._f = np.minimum(self._f, self._levels)
            slacks = [self._slacks(a, pairs, g) for a, pairs in enumerate(by_rows)]
        self._g, by_columns = self._pricing.by_columns(self._f, PAIRS)
        self._programme = Programme(task.mu, task.weights, self._f, self._g, scale, self._levels)
        self._programme.price_unmoved_mass(self._f + self._widths)
        self._programme.add([x.where(s <= depth) for x, s in zip(by_rows, slacks, strict=True)])
        self._offer(by_columns, used > FAINT / task.k, np.full(task.m, depth))

    def _slacks(self, a: int, pairs: Pairs, g: Floats) -> Floats:
        return pairs.values - self._f[a, pairs.rows] - g[a, pairs.columns]

    def _offer(self, lists: list[Pairs], columns: Mask, depths: Floats) -> int:
        near = [self._slacks(a, pairs, self._g) <= depths[a] for a, pairs in enumerate(lists)]
        parts = zip(lists, near, strict=True)
        return self._programme.add([x.where(columns[x.columns] & is_near) for x, is_near in parts])

    def _check_feasibility(self) -> None:
        task = self._task
        levels = None if self._levels is None else 0 * self._levels
        phase_one = Programme(task.mu, np.ones(task.m), 0 * self._f, 0 * self._g, 1.0, levels)
        phase_one.price_unmoved_mass(np.ones_like(self._f))
        allowed = self._pricing.with_mass([task.geometry.allowed(a) for a in range(task.m)])
        phase_one.add([pairs.holding(0 * pairs.values) for pairs in allowed])
        phase_one.solve()
        if phase_one.unmoved > UNMOVED:
            raise Infeasible(phase_one.unmoved)

    def _round(self) -> bool:
        """Solves over the current pairs, adds violated ones, and says whether it is optimal."""
        task, programme = self._task, self._programme
        programme.solve()
        self._f = np.array(list(map(shaved, programme.row_potentials, task.mu)))
        self._g, by_columns = self._pricing.by_columns(self._f, 2)
        size = task.weights @ (weighted_sum(task.mu, np.abs(self._f)) / task.mu.sum(axis=1))
        is_violated = task.weights @ self._g < -VIOLATED * (size + task.weights @ np.abs(self._g))
        added = self._offer(by_columns, is_violated, self._widths[:, 0])
        if programme.unmoved <= UNMOVED:
            return not added
        if not added or self._widenings < 2:
            self._widths, self._widenings = WIDENING * self._widths, self._widenings + 1
            if task.geometry.forbids and self._widenings == 3:
                self._check_feasibility()
        programme.price_unmoved_mass(self._f + self._widths)
        return False

    @property
    def lower_bound(self) -> float:
        task = self._task
        if isinstance(task.formulation, CappedRows):
            return task.formulation.exact_rows(self._f)[1] + float((task.weights @ self._g).min())
        return lower_bound(self._f, self._g, task.mu, task.weights)

    def answers(self) -> Iterator[tuple[Floats, list[Pairs]]]:
        """Yields the answer after each round. The last one is the optimum."""
        is_optimal = False
        while not is_optimal:
            is_optimal = self._round()
            g = tidied(self._g, self._task.weights, self._programme.barycenter)
            yield g, self._programme.plans()


def _polished(
    task: Task, g: Floats, plans: SparsePlans, *, is_rounded: bool = False
) -> list[Pairs]:
    """Solves a plan again by itself if it is rounded, or has overlooked a light point or input."""
    nu, polished = task.weights @ plans.columns, list(plans.entries)
    columns, is_capped = np.flatnonzero(nu), isinstance(task.formulation, CappedRows)
    for a, mu in enumerate(task.mu):
        sent = within(plans.rows[a], mu) if is_capped else mu
        has_marginals = np.allclose(plans.rows[a], sent, ROUNDOFF_SHARE, 0) and np.allclose(
            plans.columns[a], nu, ROUNDOFF_SHARE, 0
        )
        if has_marginals and task.weights[a] > LIGHT * task.weights.max() and not is_rounded:
            continue
        geometry = task.geometry.select(np.array([a]), rows := np.flatnonzero(mu), columns)
        meter = ScaledMeter(task.meter, len(rows) * len(columns) / (task.mu.size * task.k))
        lp = TransportLp(geometry, mu[rows], nu[columns] / nu.sum(), meter, task.threads)
        if geometry.forbids:
            may_send, may_take = geometry.partners(0, lp.a > 0, lp.b > 0)
            if not (may_take.all() and (is_capped or may_send.all())):
                continue
        with contextlib.suppress(Infeasible):  # rounding in the barycenter can cause this
            i, j, masses = (partial if is_capped else any_cost).optimum(lp, g[a, columns]).plan
            saving = plans.costs()[a] - masses @ geometry.pair_costs(0, i, j)
            if saving >= -SHARP * plans.magnitudes[a]:
                polished[a] = Pairs(rows[i], columns[j], masses)
    return polished


def _dual(task: Task, g: Floats) -> ExactDual:
    task.meter.charge(1)
    return task.formulation.exact_dual(task.centre(g))


def _is_within(share: float, task: Task, plans: SparsePlans, lower: float, error: float) -> bool:
    """Whether the duality gap is within a share of the costs in use, or those are all 0."""
    gap, typical = abs(task.weights @ plans.costs() - lower), plans.cost_scale(task.weights)
    return bool(gap + 8 * error <= share * typical or not typical)


def is_proved(task: Task, g: Floats, plans: SparsePlans) -> bool:
    dual = _dual(task, g)
    error = dual.error + task.formulation.exact_error(plans, dual) / 2
    is_feasible = task.formulation.residual(plans) <= FEASIBLE
    return (
        is_feasible
        and task.formulation.feasible(plans) is plans
        and _is_within(PROVED, task, plans, dual.value, error)
    )


def _by_interior_points(
    task: Task, method: InteriorPoint, best: _Incumbent
) -> Generator[Answer, None, Answer | None]:
    """Returns the optimum, if it is reached and proved."""
    due = math.inf
    try:
        for gap in method.steps():
            if gap < due:
                g = method.potentials()
                best.consider(task, g, _dual(task, g).value, method.plans())
                due = gap / PROGRESS
            yield best.g, best.plans
    except (Unsuitable, FloatingPointError):
        return None
    g, plans = method.potentials(), SparsePlans(task.geometry, method.plans())
    rounded = task.formulation.feasible(plans)
    assert isinstance(rounded, SparsePlans)
    entries = _polished(task, g, rounded, is_rounded=rounded is not plans)
    return (g, entries) if is_proved(task, g, SparsePlans(task.geometry, entries)) else None


def _by_column_generation(
    task: Task, entropic: _Entropic, best: _Incumbent
) -> Generator[Answer, None, Answer]:
    with task.off_the_clock():
        importlib.import_module("highspy")
    master = _Master(task, entropic.g, entropic.barycenter, DEPTH * entropic.eta)
    # If the plans use costs far below HiGHS's scale, the method restarts at their scale.
    for restarts in range(RESTARTS + 1):
        for g, entries in master.answers():
            best.consider(task, g, master.lower_bound, entries)
            yield best.g, best.plans
        plans = SparsePlans(task.geometry, entries)
        dual = _dual(task, g)
        if _is_within(SHARP, task, plans, dual.value, dual.error) or restarts == RESTARTS:
            break
        typical = plans.cost_scale(task.weights)
        master = _Master(task, 0 * g, task.weights @ plans.columns, DEPTH * typical, typical)
    return g, _polished(task, g, plans)


def solve(task: Task) -> Generator[Answer, None, Answer]:
    best, geometry = _Incumbent(np.zeros(task.v0.shape), [Pairs.none()] * task.m), task.geometry
    eta = FIRST_ETA * (geometry.typical_spread or max(map(abs, geometry.range)) or 1.0)
    start = FOR_INTERIOR_POINTS if is_suitable(task) else FOR_HIGHS
    entropic = yield from _start(task, eta, best, start)
    if start is FOR_INTERIOR_POINTS:
        with task.off_the_clock():
            importlib.import_module("scipy.linalg")
        try:
            method = InteriorPoint(task, entropic.g, entropic.eta)
        except Unsuitable:
            warm = task.at(entropic.eta).starting_at(entropic.g)
            entropic = yield from _start(warm, entropic.eta / 2, best, FOR_HIGHS)
        else:
            if optimum := (yield from _by_interior_points(task, method, best)):
                return optimum
            del method  # HiGHS may need its memory
    return (yield from _by_column_generation(task, entropic, best))
