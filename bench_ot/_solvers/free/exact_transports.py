"""The exact transports onto a free support, each of which starts from its plan for the last one."""

from typing import NamedTuple

import numpy as np

from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.clouds.points import in_tree_order
from bench_ot._geometry.meter import ScaledMeter
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._kernels.small.batch import Batch
from bench_ot._kernels.small.packed import Entries, is_small
from bench_ot._problems.free import FreeFormulation
from bench_ot._solvers.core import small
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact import any_cost, multiscale
from bench_ot._solvers.exact.transport_lp import (
    PrimalDual,
    PrimalDuals,
    TransportLp,
    by_columns,
    completed,
)
from bench_ot._solvers.free.transports import rise_of_costs
from bench_ot._support.arrays import Floats, Indices

COLD_UP_TO = 500  # points a side; with so few, a fresh start in one kernel beats a warm one


class _Input(NamedTuple):
    """A cloud's points that have mass, in k-d tree order."""

    rows: Indices  # in the reduced problem
    points: Floats
    masses: Floats


class ExactPlacement(NamedTuple):
    inputs: list[_Input]
    support: Floats
    solutions: list[PrimalDual]
    means: Floats  # (m, k, d), of what each input sends to each point
    centroids: Floats  # the weighted mean of those, which is the best support for these plans
    objective: float  # of these plans, onto the centroids
    support_residual: float

    def has_the_pairs_of(self, other: "ExactPlacement") -> bool:
        both = zip(self.solutions, other.solutions, strict=True)
        return all(np.array_equal(np.sort(x.plan.keys()), np.sort(y.plan.keys())) for x, y in both)

    def iterate(self) -> Iterate:
        pairs = zip(self.inputs, self.solutions, strict=True)
        return Iterate(
            potentials=np.array([g for g, _ in self.solutions]),
            plans=[plan._replace(rows=cloud.rows[plan.rows]) for cloud, (_, plan) in pairs],
            support=self.support,
            estimate=self.support_residual,
        )


def _in_one_kernel(lp: TransportLp, entries: Entries, passes: float) -> PrimalDual | None:
    """None if the kernel for small problems cannot prove its answer."""
    batch = Batch()
    batch.add(entries, lp.a, lp.b, 0.0, (0.0, 0.0))
    solutions = small.solve(batch, small.Keep.POTENTIALS, passes)
    if solutions.stop:
        raise solutions.stop
    lp.meter.charge(solutions.report(0).passes)
    if not solutions.are_solved[0]:
        return None
    details = solutions.details(0, *lp.geometry.shape)
    return PrimalDual(details.g, details.exact_plans())


def _from_a_plan(lp: TransportLp, g: Floats, start: PrimalDual) -> PrimalDual:
    """Only the costs have changed, so the old plan is still a feasible basis."""
    if len(lp.b) <= 2 * len(lp.a):
        return completed(any_cost.finish(lp, PrimalDual(g, start.plan)))

    def finished(transposed: TransportLp, f: Floats | None) -> PrimalDuals:
        assert f is not None
        return any_cost.finish(transposed, PrimalDual(f, start.plan.transposed()))

    return completed(by_columns(lp, g, finished))


class ExactTransports:
    def __init__(self, task: Task) -> None:
        assert isinstance(task.formulation, FreeFormulation)
        self._task, self._formulation, self._inputs = task, task.formulation, []
        self.may_start_afresh = True
        for a, masses in enumerate(task.mu):
            part, rows = task.geometry.of_input(a), np.flatnonzero(masses)
            assert isinstance(part, CloudGeometry)
            rows = rows[in_tree_order(part.sources[rows])]
            self._inputs.append(_Input(rows, part.sources[rows], masses[rows]))

    def _solved(self, a: int, support: Floats, near: ExactPlacement | None) -> PrimalDual:
        task, (_, x, masses) = self._task, self._inputs[a]
        assert task.beta is not None
        meter = ScaledMeter(task.meter, len(x) / task.components)
        geometry = CloudGeometry(x, support, SQEUCLIDEAN)
        lp = TransportLp(geometry, masses, task.beta, meter, task.threads)
        if self.may_start_afresh and max(len(x), task.k) <= COLD_UP_TO and is_small(len(x), task.k):
            passes = (task.meter.max_passes - task.meter.passes) * task.components / len(x)
            if found := _in_one_kernel(lp, geometry.entries, passes):
                return found
        if near is None:
            return completed(multiscale.solve(lp, task.eta * task.v0[a] if task.is_warm else None))
        g = near.solutions[a].g + rise_of_costs(near.support, support, near.means[a])
        return _from_a_plan(lp, g, near.solutions[a])

    def at(self, support: Floats, near: ExactPlacement | None) -> ExactPlacement:
        task, support = self._task, support.copy()
        solutions = [self._solved(a, support, near) for a in range(task.m)]
        plans = [plan for _, plan in solutions]
        sent = [cloud.points[plan.rows] for cloud, plan in zip(self._inputs, plans, strict=True)]
        means = task.k * np.array(
            [
                [plan.holding(plan.values * axis).column_sums(task.k) for axis in x.T]
                for x, plan in zip(sent, plans, strict=True)
            ]
        ).swapaxes(1, 2)
        centroids = np.tensordot(task.weights, means, 1)
        costs = [
            plan.values @ np.square(x - centroids[plan.columns]).sum(axis=1)
            for x, plan in zip(sent, plans, strict=True)
        ]
        metrics = float(task.weights @ costs), self._formulation.outer.residual(centroids - support)
        return ExactPlacement(self._inputs, support, solutions, means, centroids, *metrics)
