"""From an optimal flow to the plan that is handed over: a vertex, without rounding's traces."""

from collections.abc import Callable

import numpy as np

from bench_ot._kernels.exact import forest
from bench_ot._plans.sparse import FEASIBLE
from bench_ot._solvers.exact.course import DUST, DUST_SHARE, Pose, Standing
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.pairs import Pairs

CORRECTION = 1e-6  # of a point's mass, at most

Partners = Callable[[Pose, Floats, Indices], Indices]
"""A best column at some potentials, for each of some rows."""


def _lacking(pose: Pose, plan: Pairs) -> Floats:
    sums = plan.row_sums(len(pose.a)), plan.column_sums(len(pose.b))
    return np.concatenate([pose.a - sums[0], pose.b - sums[1]])


def _rebalanced(pose: Pose, plan: Pairs) -> Pairs:
    totals, heads = np.concatenate([pose.a, pose.b]), plan.columns + len(pose.a)
    lacking = _lacking(pose, plan)
    return plan.holding(
        forest.rebalanced(plan.rows, heads, plan.values, totals, lacking, CORRECTION)
    )


def _without_dust(pose: Pose, plan: Pairs) -> Pairs:
    lighter = np.minimum(pose.a[plan.rows], pose.b[plan.columns])
    return plan.where(plan.values > np.minimum(DUST_SHARE * lighter, DUST))


def tidied(pose: Pose, plan: Pairs) -> Pairs:
    """For a plan without cycles. Masses that tie but for rounding leave dust between them."""
    tidy = _without_dust(pose, plan)
    if np.abs(_lacking(pose, tidy)).sum() <= DUST:
        return tidy
    tidy = _without_dust(pose, _rebalanced(pose, tidy))
    if np.abs(_lacking(pose, tidy)).sum() <= FEASIBLE / 2:
        return tidy
    plan = _rebalanced(pose, plan)  # so much of it was no dust
    return plan.where(plan.values > 0)


def with_every_point(pose: Pose, standing: Standing, partners: Partners) -> Standing:
    """Gives their best partners to points so light that a flow through them has lost their mass."""
    g, plan = standing
    if len(rows := np.flatnonzero(plan.row_sums(len(pose.a)) == 0)):
        plan = Pairs.joined([plan, Pairs(rows, partners(pose, g, rows), pose.a[rows])])
    if len(columns := np.flatnonzero(plan.column_sums(len(pose.b)) == 0)):
        rows = partners(pose.transposed(), pose.c_transform(g), columns)
        plan = Pairs.joined([plan, Pairs(rows, columns, pose.b[columns])])
    return Standing(g, plan)
