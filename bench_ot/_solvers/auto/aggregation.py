"""Moves whole islands of points, which the other parts are slow to do.

Few rows split their mass between two islands, so the dual is nearly flat as one of them rises. But
the best height for each is a small problem of the same kind, with a column for an island.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from bench_ot._geometry.cost import cost_of
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.protocols import Coarsenable
from bench_ot._kernels.core import algebra
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.sweep import Sweep
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._solvers.auto.progress import silently_solved, until_stuck
from bench_ot._solvers.auto.safeguard import plain_step
from bench_ot._solvers.core.iterate import Run
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats, Indices, Mask

PATIENCE = 4  # steps that fail to halve the residual
MOST_ISLANDS, MOST_ENTRIES = 24, 8_000_000
LEAST_SHARE = 0.5  # of the residual, that must lie between the islands
TOL_SHARE, MOST_STEPS = 0.02, 400
LEAST_ENTRIES = 2e6  # with fewer, Newton steps are as quick as finding the islands


def applies(task: Task) -> bool:
    if not isinstance(task.formulation, Balanced | UnbalancedFormulation):
        return False
    return isinstance(task.geometry, Coarsenable) and task.n * task.k >= LEAST_ENTRIES


class Aggregation:
    def __init__(self, task: Task, solve: Callable[[Task], Run]) -> None:
        self._task, self._solve = task, solve

    @cached_property
    def _labels(self) -> Indices | None:
        task = self._task
        assert isinstance(task.geometry, Coarsenable)
        most = min(MOST_ISLANDS, MOST_ENTRIES // (task.m * task.n))
        labels = task.geometry.islands(task.eta, most)
        return labels if labels is not None and labels.any() else None

    def _row_lse(self, v: Floats, is_member: Mask) -> Floats:
        task, operator = self._task, self._task.operator
        if operator.entries_price(task.eta):  # a lattice serves any potentials; a kernel would not
            return operator.row_lse(np.where(is_member, v, -np.inf), task.eta)
        columns = np.flatnonzero(is_member)
        task.meter.charge(len(columns) / task.k)
        island = task.geometry.select(np.arange(task.m), None, columns)
        return operator.factory(island).row_lse(v.take(columns, axis=1), task.eta)

    def _levelled(self, point: Sweep, labels: Indices) -> Sweep:
        task, count = self._task, int(labels.max()) + 1
        costs = np.empty((task.m, task.n, count))
        for island in range(count):
            costs[:, :, island] = self._row_lse(point.v, labels == island)
        rows, columns, references = task.mu, task.beta, np.zeros(count)
        if isinstance(task.formulation, UnbalancedFormulation):
            # Its entropy is against the masses, which are now those that the potentials call for.
            rows, columns = task.row_wise.response(point).rows, task.formulation.wanted(point)[0]
            columns = np.maximum(columns, 1e-200)
            references = np.log(algebra.sums_by(labels, columns, count))
            costs -= point.row_lse[:, :, None] + references
        else:
            costs -= costs.max(axis=2, keepdims=True)
        costs *= -task.eta
        np.minimum(costs, 4 * task.geometry.loose_range[1], out=costs)
        masses = None if columns is None else algebra.sums_by(labels, columns, count)
        small = task.row_wise.on_cost(cost_of(DenseGeometry.of(list(costs))), rows, masses)
        if small is None:
            return plain_step(task, point)
        del costs
        part = task.for_part(small, count / 200, None)
        g = silently_solved(self._solve(part), TOL_SHARE * point.residual, MOST_STEPS)
        heights = small.reduced.whole_potentials(g) / task.eta - references
        trial = task.sweep(task.centre(point.v + heights[:, labels]))
        return trial if trial.dual > point.dual else plain_step(task, point)

    def _are_uneven(self, point: Sweep, labels: Indices) -> bool:
        surpluses = [np.abs(np.bincount(labels, q - point.target)).sum() for q in point.q]
        return bool(self._task.weights @ surpluses > LEAST_SHARE * point.residual)

    def steps(self, others: Callable[[Sweep], Iterator[Sweep]], point: Sweep) -> Iterator[Sweep]:
        """Those of `others`, which start afresh each time that the islands have been moved."""
        run, patience, before = others(point), PATIENCE, math.inf
        while True:
            point = yield from until_stuck(run, patience)
            if self._labels is not None and self._are_uneven(point, self._labels):
                patience = PATIENCE if point.residual < before / 2 else 2 * patience
                run, before = others(self._levelled(point, self._labels)), point.residual
