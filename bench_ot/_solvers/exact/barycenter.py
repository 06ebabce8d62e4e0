"""Exact barycenters by column generation in HiGHS, from the support of an entropic solution.

Row potentials f give each input the c-transform g = min_i C_ij - f_i. Where the weighted sum of the
g is negative, the dual is infeasible, and that column's best pair in every input is added. The
programme's own column potentials are not used: they are arbitrary where there is no mass.
"""

import contextlib
import importlib
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.meter import ScaledMeter
from bench_ot._plans.mean import GibbsMean, GibbsTerm
from bench_ot._plans.rerouted import Infeasible
from bench_ot._plans.sparse import FEASIBLE, SparsePlans
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact import any_cost, entropic_start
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
FACTOR, STAGES, STAGE_TOL, TOL = 3.0, 8, 1e-2, 1e-5
SPARSE_ENOUGH = 1.1  # eta falls until the plans' perplexity is this multiple of a vertex's
PAIRS, DEPTH = 10, 10.0  # the first pairs of each row and column, and their slack in eta
FAINT = 1e-3  # a column with less than this share of 1 / k starts with no pairs of its own
WIDTH, WIDENING = 8.0, 8.0  # the penalty on unmoved mass is so far above its row's potential
VIOLATED = 1e-11  # the dual infeasibility that counts, relative to the potentials
UNMOVED = 4 * ROUNDOFF
RESTARTS = 2
LIGHT = 1e-3  # an input with less than this share of the largest weight is solved again

Answer = tuple[Floats, list[Pairs] | GibbsMean]


def _cost_and_sparsity(task: Task) -> tuple[float, bool]:
    state = task.sweep(v := task.v0)
    task.meter.charge(1)
    costs = task.geometry.transport_cost(task.mu, v, task.eta, CpuOperators())
    pairing = weighted_sum(task.mu, task.row_potentials(state)) + weighted_sum(state.q, v)
    vertices = [math.exp(-entropy_sum(mu)) + math.exp(-entropy_sum(state.target)) for mu in task.mu]
    entries = task.weights @ (np.exp(costs / task.eta - pairing) / vertices)
    return float(task.weights @ costs), bool(entries < SPARSE_ENOUGH)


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


def _start(task: Task, best: _Incumbent) -> Generator[Answer, None, Task]:
    """Runs eta-scaling, and returns the task at the last eta, warm-started at its solution."""
    geometry, lowest = task.geometry, math.inf
    eta = FIRST_ETA * (geometry.typical_spread or max(map(abs, geometry.range)) or 1.0)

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
        best.upper, is_sparse = _cost_and_sparsity(task)
        if is_sparse:
            break
    return (yield from solved_to(task, TOL))


class _Master:
    """The restricted master problem. It starts from the pairs with a slack at g up to `depth`."""

    def __init__(
        self, task: Task, g: Floats, used: Floats, depth: float, scale: float = 0.0
    ) -> None:
        self._task, self._transposed, self._has_mass = task, task.geometry.transposed(), task.mu > 0
        task.meter.charge(1)
        found = [task.geometry.cheapest(a, g[a], PAIRS, task.threads) for a in range(task.m)]
        self._f = np.where(self._has_mass, [each.minima for each in found], 0.0)
        by_rows = self._with_mass([each.pairs for each in found])
        by_columns = self._by_columns(PAIRS)
        slacks = [self._slacks(a, pairs, g) for a, pairs in enumerate(by_rows)]
        scale = scale or typical_slack(np.concatenate(slacks), Pairs.joined(by_rows).values) or 1.0
        self._widths, self._widenings = WIDTH * scale / task.weights[:, None], 0
        self._programme = Programme(task.mu, task.weights, self._f, self._g, scale)
        self._programme.price_unmoved_mass(self._f + self._widths)
        self._programme.add([x.where(s <= depth) for x, s in zip(by_rows, slacks, strict=True)])
        self._offer(by_columns, used > FAINT / task.k, np.full(task.m, depth))

    def _slacks(self, a: int, pairs: Pairs, g: Floats) -> Floats:
        return pairs.values - self._f[a, pairs.rows] - g[a, pairs.columns]

    def _with_mass(self, lists: list[Pairs]) -> list[Pairs]:
        return [pairs.where(self._has_mass[a, pairs.rows]) for a, pairs in enumerate(lists)]

    def _by_columns(self, count: int) -> list[Pairs]:
        """Returns each column's best pairs, and sets g to the c-transform of f."""
        task, f = self._task, np.where(self._has_mass, self._f, -np.inf)
        task.meter.charge(1)
        found = [self._transposed.cheapest(a, f[a], count, task.threads) for a in range(task.m)]
        self._g = np.array([each.minima for each in found])
        return self._with_mass([each.pairs.transposed() for each in found])

    def _offer(self, lists: list[Pairs], columns: Mask, depths: Floats) -> int:
        near = [self._slacks(a, pairs, self._g) <= depths[a] for a, pairs in enumerate(lists)]
        parts = zip(lists, near, strict=True)
        return self._programme.add([x.where(columns[x.columns] & is_near) for x, is_near in parts])

    def _check_feasibility(self) -> None:
        task = self._task
        phase_one = Programme(task.mu, np.ones(task.m), 0 * self._f, 0 * self._g, 1.0)
        phase_one.price_unmoved_mass(np.ones_like(self._f))
        allowed = self._with_mass([task.geometry.allowed(a) for a in range(task.m)])
        phase_one.add([pairs.holding(0 * pairs.values) for pairs in allowed])
        phase_one.solve()
        if phase_one.unmoved > UNMOVED:
            raise Infeasible(phase_one.unmoved)

    def _round(self) -> bool:
        """Solves over the current pairs, adds violated ones, and says whether it is optimal."""
        task, programme = self._task, self._programme
        programme.solve()
        self._f = np.array(list(map(shaved, programme.row_potentials, task.mu)))
        by_columns = self._by_columns(2)
        size = task.weights @ weighted_sum(task.mu, np.abs(self._f))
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
        return float(task.weights @ weighted_sum(task.mu, self._f) + (task.weights @ self._g).min())

    def _answer(self) -> tuple[Floats, list[Pairs]]:
        """Returns the plans, and g without its free constants and with large values capped."""
        weights = self._task.weights
        means = self._g @ self._programme.barycenter
        g = self._g - (means - weights @ means)[:, None]
        highest = -(weights @ np.minimum(g, 0.0)) / weights[:, None]
        return np.minimum(g, highest), self._programme.plans()

    def answers(self) -> Iterator[tuple[Floats, list[Pairs]]]:
        """Yields the answer after each round. The last one is the optimum."""
        is_optimal = False
        while not is_optimal:
            is_optimal = self._round()
            yield self._answer()


def _polished(task: Task, g: Floats, plans: SparsePlans) -> list[Pairs]:
    """Solves a plan again by itself if a point or its input is too light for HiGHS's tolerances."""
    nu, polished = task.weights @ plans.columns, list(plans.entries)
    columns = np.flatnonzero(nu)
    for a, mu in enumerate(task.mu):
        has_marginals = np.allclose(plans.rows[a], mu, ROUNDOFF_SHARE, 0) and np.allclose(
            plans.columns[a], nu, ROUNDOFF_SHARE, 0
        )
        if has_marginals and task.weights[a] > LIGHT * task.weights.max():
            continue
        geometry = task.geometry.select(np.array([a]), rows := np.flatnonzero(mu), columns)
        meter = ScaledMeter(task.meter, len(rows) * len(columns) / (task.mu.size * task.k))
        lp = TransportLp(geometry, mu[rows], nu[columns] / nu.sum(), meter, task.threads)
        if geometry.forbids and not all(map(np.all, geometry.partners(0, lp.a > 0, lp.b > 0))):
            continue
        with contextlib.suppress(Infeasible):  # rounding in the barycenter can cause this
            i, j, masses = any_cost.optimum(lp, g[a, columns]).plan
            saving = plans.costs()[a] - masses @ geometry.pair_costs(0, i, j)
            if saving >= -SHARP * plans.magnitudes[a]:
                polished[a] = Pairs(rows[i], columns[j], masses)
    return polished


def solve(task: Task) -> Generator[Answer, None, Answer]:
    with task.off_the_clock():
        importlib.import_module("highspy")
    best = _Incumbent(np.zeros(task.v0.shape), [Pairs.none()] * task.m)
    entropic = yield from _start(task, best)
    state = entropic.sweep(entropic.v0)
    best.lower = entropic.eta * (state.dual - task.formulation.reduced.negentropy)
    master = _Master(task, entropic.eta * entropic.v0, state.target, DEPTH * entropic.eta)
    # If the plans use costs far below HiGHS's scale, the method restarts at their scale.
    for restarts in range(RESTARTS + 1):
        for g, entries in master.answers():
            best.consider(task, g, master.lower_bound, entries)
            yield best.g, best.plans
        plans = SparsePlans(task.geometry, entries)
        typical = plans.cost_scale(task.weights)
        task.meter.charge(1)
        dual = task.formulation.exact_dual(task.centre(g))
        gap = abs(task.weights @ plans.costs() - dual.value) + 8 * dual.error
        if gap <= SHARP * typical or not typical or restarts == RESTARTS:
            break
        master = _Master(task, 0 * g, task.weights @ plans.columns, DEPTH * typical, typical)
    return g, _polished(task, g, plans)
