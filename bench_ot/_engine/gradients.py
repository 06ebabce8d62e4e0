"""Gradients of an optimum in the points and the cost, for one result and for stacks alike.

They need only the optimal plan (Danskin's theorem), so no step is differentiated.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from bench_ot._engine.maps import centre_of
from bench_ot._engine.score import Score
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.chosen_metric import AnyMetric
from bench_ot._geometry.cost_function import CostFunction
from bench_ot._geometry.protocols import Embedded
from bench_ot._kernels.clouds.point_gradients import add_gradients
from bench_ot._plans.base import Plans
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats
from bench_ot._support.names import unknown
from bench_ot._support.pairs import Pairs

MASSES, POINTS = ("a", "b"), ("x", "y")
FUNCTION_ROWS = 64  # of a plan, that are made dense at once for a function's gradient


def axis_of(name: str, geometry: Geometry, others: Sequence[str] = ()) -> int:
    """Checks a gradient's name, and says whether it belongs to the rows (0) or the columns (1)."""
    if not isinstance(name, str) or name not in (*MASSES, *POINTS, *others):
        raise unknown("gradient", name, [*MASSES, *POINTS, *others])
    if name in POINTS:
        if not isinstance(geometry, Embedded):
            raise ValueError(f"a matrix has no points, so no gradient in {name}; give a PointCloud")
        if isinstance(geometry.metric, CostFunction):
            geometry.metric.require_gradient()
    return int(name in ("b", "y"))


def _entries(plans: Plans | Floats | Pairs) -> Iterable[Pairs]:
    if isinstance(plans, Plans):
        return plans.sparse_chunks(0)
    if isinstance(plans, Pairs):
        return [plans]
    _, n, k = plans.shape
    stacked = plans.reshape(-1, k)
    rows, columns, masses = Pairs.of_array(stacked, stacked > 0)
    return [Pairs(rows, columns + rows // n * k, masses)]


def _add_by_function(
    function: CostFunction, x: Floats, y: Floats, entries: Pairs, on_x: Floats, on_y: Floats
) -> None:
    """Calls it on a few rows at a time, with just the columns that they send mass to."""
    order = np.argsort(entries.rows, kind="stable")
    groups = entries.rows[order] // FUNCTION_ROWS
    for part in np.split(order, np.flatnonzero(np.diff(groups)) + 1) if len(order) else []:
        i, j, masses = entries.rows[part], entries.columns[part], entries.values[part]
        is_used, rows = np.bincount(j) > 0, slice(i[0], i[-1] + 1)
        columns, places = np.flatnonzero(is_used), is_used.cumsum()[j] - 1
        shape = rows.stop - rows.start, len(columns)
        plan = np.bincount((i - i[0]) * shape[1] + places, masses, shape[0] * shape[1])
        in_y = np.zeros((len(columns), y.shape[1]))
        function.add_gradients(x[rows], y[columns], plan.reshape(shape), on_x[rows], in_y)
        on_y[columns] += in_y
        deadline.poll()


def in_cloud(
    metric: AnyMetric, clouds: Sequence[Floats], plans: Plans | Floats | Pairs, axis: int
) -> Floats:
    """The gradient of <C, X> in one of the two clouds between which C is measured, for a fixed X.

    The clouds are the metric's embedded points.
    A stack of clouds has a stack of dense plans, or the entries of one block-diagonal plan.
    """
    points, others = clouds[axis], clouds[1 - axis]
    is_squared = not isinstance(metric, CostFunction) and metric.norm.is_squared_euclidean
    if not is_squared or isinstance(plans, Pairs):
        x, y = (cloud.reshape(-1, cloud.shape[-1]) for cloud in clouds)
        both = np.zeros(x.shape), np.zeros(y.shape)
        for entries in _entries(plans):
            if isinstance(metric, CostFunction):
                _add_by_function(metric, x, y, entries, *both)
            else:
                add_gradients(metric.norm.code, x, y, *entries, *both)
        return both[axis].reshape(points.shape)
    # One product with the plan is enough. About a centre, points far from 0 keep their digits.
    if isinstance(plans, Plans):
        centre, marginal = centre_of(others), (plans.columns if axis else plans.rows)[0]
        moments = plans.apply(0, others - centre, transpose=bool(axis))
    else:
        plans = plans.transpose(0, 2, 1) if axis else plans
        heaviest = (np.ones(plans.shape[1]) @ plans).argmax(axis=1)  # padding may lie anywhere
        centre = others[np.arange(len(others)), heaviest, None]
        marginal, moments = plans @ np.ones(plans.shape[2]), plans @ (others - centre)
    return 2 * (marginal[..., None] * (points - centre) - moments)


def gradient_scale(geometry: Embedded, axis: int) -> float:
    """About how far a unit of misplaced mass can put the gradient in a side's points off."""
    points = geometry.targets if axis else geometry.sources
    return geometry.metric.gradient_scale(points, geometry.span)


def plans_of(score: Score) -> Plans:
    plans = score.feasible if score.formulation.is_exact else score.plans
    if plans is None:
        raise ValueError("there is no feasible plan, and so no gradient")
    return score.formulation.lifted_plans(plans)


def in_points(score: Score, axis: int) -> Floats:
    geometry, reduced = score.formulation.geometry, score.formulation.reduced
    assert isinstance(geometry, Embedded)
    given, kept = (geometry.sources, geometry.targets), (reduced.rows, reduced.columns)
    clouds = [geometry.metric.embedded(given[i][kept[i]]) for i in (0, 1)]
    gradient = np.zeros((len(given[axis]), clouds[axis].shape[1]))
    gradient[kept[axis]] = in_cloud(geometry.metric, clouds, plans_of(score), axis)
    return geometry.metric.pulled_back(gradient, given[axis])


def in_cost(score: Score) -> Floats:
    """It is the plan."""
    reduced, plan = score.formulation.reduced, np.zeros(score.formulation.geometry.shape)
    plan[np.ix_(reduced.rows, reduced.columns)] = plans_of(score).dense(0)
    return plan
