"""From an optimal flow to the plan that is handed over: a vertex, without rounding's traces."""

import math

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._kernels import forest
from bench_ot._plans.sparse import FEASIBLE
from bench_ot._solvers.exact.course import DUST, DUST_SHARE, Pose, Standing
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.pairs import Pairs

CORRECTION = 1e-6  # of a point's mass, at most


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


def _best_columns(pose: Pose, light: Geometry, g: Floats) -> Indices:
    pose.charge(math.prod(light.shape))
    pairs = light.cheapest(0, g, 1, pose.threads).pairs
    best = pairs.where(pairs.holding(pairs.values - g[pairs.columns]).among_least(1))
    return best.columns[np.argsort(best.rows)]


def with_every_point(pose: Pose, standing: Standing) -> Standing:
    """Gives their best partners to points so light that a flow through them has lost their mass."""
    (g, plan), only = standing, np.array([0])
    if len(rows := np.flatnonzero(plan.row_sums(len(pose.a)) == 0)):
        best = _best_columns(pose, pose.geometry.select(only, rows, None), g)
        plan = Pairs.joined([plan, Pairs(rows, best, pose.a[rows])])
    if len(columns := np.flatnonzero(plan.column_sums(len(pose.b)) == 0)):
        light = pose.geometry.select(only, None, columns).transposed()
        best = _best_columns(pose, light, pose.hard_min(g))
        plan = Pairs.joined([plan, Pairs(best, columns, pose.b[columns])])
    return Standing(g, plan)
