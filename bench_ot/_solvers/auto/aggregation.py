"""Aggregation: shifts the potentials of whole islands of points, which other steps are slow to do.

Few rows split their mass between two islands, so the dual is nearly flat along such a shift. But
the best shifts solve a small problem of the same kind, with one column for each island.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from bench_ot._geometry.cost import cost_of
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.protocols import Coarsenable
from bench_ot._kernels.core import algebra
from bench_ot._problems.sweep import Sweep
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.progress import silently_solved, until_stuck
from bench_ot._solvers.auto.safeguard import sinkhorn_step
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats, Indices, Mask

MOST_ENTRIES = 8_000_000  # of the aggregated cost, which is held in memory


class Aggregation:
    def __init__(self, task: Task, solve: Callable[[Task], Iterates]) -> None:
        self._task, self._solve = task, solve

    @cached_property
    def _labels(self) -> Indices | None:
        task = self._task
        assert isinstance(task.geometry, Coarsenable)
        most = min(policy.MOST_ISLANDS, MOST_ENTRIES // (task.m * task.n))
        labels = task.geometry.islands(task.eta, most)
        return labels if labels is not None and labels.any() else None

    def _row_lse(self, v: Floats, is_member: Mask) -> Floats:
        task, operator = self._task, self._task.operator
        if operator.large_entries_work(task.eta):  # a Gauss transform takes potentials of -inf
            return operator.row_lse(np.where(is_member, v, -np.inf), task.eta)
        columns = np.flatnonzero(is_member)
        task.meter.charge(len(columns) / task.k)
        island = task.geometry.select(np.arange(task.m), None, columns)
        return operator.factory(island).row_lse(v.take(columns, axis=1), task.eta)

    def _shifted(self, state: Sweep, labels: Indices) -> Sweep:
        task, count = self._task, int(labels.max()) + 1
        costs = np.empty((task.m, task.n, count))
        for island in range(count):
            costs[:, :, island] = self._row_lse(state.v, labels == island)
        rows, columns, references = task.mu, task.beta, np.zeros(count)
        if isinstance(task.formulation, UnbalancedFormulation):
            # Its entropy is relative to the masses, so take those that the potentials call for.
            rows, columns = task.semi_dual.linearised(state).rows, task.formulation.wanted(state)[0]
            columns = np.maximum(columns, 1e-200)
            references = np.log(algebra.sums_by(labels, columns, count))
            costs -= state.row_lse[:, :, None] + references
        else:
            costs -= costs.max(axis=2, keepdims=True)
        costs *= -task.eta
        np.minimum(costs, 4 * task.geometry.loose_range[1], out=costs)
        masses = None if columns is None else algebra.sums_by(labels, columns, count)
        small = task.semi_dual.on_cost(cost_of(DenseGeometry.of(list(costs))), rows, masses)
        if small is None:
            return sinkhorn_step(task, state)
        del costs
        part = task.for_subproblem(small, count / 200, None)
        tol = policy.ISLAND_TOL_SHARE * state.residual
        g = silently_solved(self._solve(part), tol, policy.ISLAND_STEPS)
        shifts = small.reduced.full_potentials(g) / task.eta - references
        trial = task.sweep(task.centre(state.v + shifts[:, labels]))
        return trial if trial.dual > state.dual else sinkhorn_step(task, state)

    def _are_out_of_balance(self, state: Sweep, labels: Indices) -> bool:
        surpluses = [np.abs(np.bincount(labels, q - state.target)).sum() for q in state.q]
        return bool(self._task.weights @ surpluses > policy.ISLAND_SHARE * state.residual)

    def steps(self, others: Callable[[Sweep], Iterator[Sweep]], state: Sweep) -> Iterator[Sweep]:
        """The steps of `others`, which start afresh each time that the islands are shifted."""
        run, patience, before = others(state), policy.ISLAND_PATIENCE, math.inf
        while True:
            state = yield from until_stuck(run, patience)
            if self._labels is not None and self._are_out_of_balance(state, self._labels):
                patience = policy.ISLAND_PATIENCE if state.residual < before / 2 else 2 * patience
                run, before = others(self._shifted(state, self._labels)), state.residual
