"""Large transport problems, by interior points from coarse to fine and then the simplex.

It takes Euclidean clouds in two or three dimensions, and many points onto few under any cost.
"""

from typing import TypeGuard

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.clouds.cloud import FEW_AXES, CloudGeometry
from bench_ot._geometry.metrics import EUCLIDEAN, SQEUCLIDEAN
from bench_ot._geometry.protocols import HasRows
from bench_ot._solvers.exact import any_cost, stretching, vertex
from bench_ot._solvers.exact.groups import Grouped, Groups
from bench_ot._solvers.exact.interior_point import Accuracy, InteriorPoint
from bench_ot._solvers.exact.transport_lp import (
    PrimalDual,
    PrimalDuals,
    TransportLp,
    by_columns,
    mapped,
)
from bench_ot._support import memory
from bench_ot._support.arrays import Floats
from bench_ot._support.pairs import Pairs

# With fewer points on the larger side the simplex is faster: for clouds, and for many onto few.
FROM_POINTS, FROM_MANY = 12_000, 3000
MANY_TO_ONE = 20  # from this ratio of the two sides on, a sample of the many is a good start
COARSEST, SAMPLE_SHARE = 1500, 1 / 8
ROUGH, FINE = Accuracy(5e-3, 1e-2, 2e-4, 3.0), Accuracy(5e-5, 1e-3, 3e-5, 6.0)
FINER_FROM = 100_000  # columns; a pivot costs more in a larger tree, so fewer must be left to do
# The least shares of a point's mass that count as flow: in a rough plan, and in the last.
ROUGH_FLOW, FINE_FLOW = 0.05, 0.005
EUCLIDEAN_NAMES = EUCLIDEAN.name, SQEUCLIDEAN.name
BYTES_PER_POINT = 1500.0


class _Stuck(Exception):
    """A coarse level did not converge, as happens where very many pairs tie."""


def _clouds(lp: TransportLp) -> tuple[Floats, Floats] | None:
    """Returns the points, if the centroid of some neighbours can stand for them."""
    geometry = lp.geometry
    if isinstance(geometry, CloudGeometry) and 1 < geometry.dimension <= FEW_AXES:
        return geometry.embedded_points if geometry.compiled_norm.power >= 1 else None
    return None


def _has_tree(geometry: Geometry) -> TypeGuard[CloudGeometry]:
    return isinstance(geometry, CloudGeometry) and geometry.suits_trees


def applies(lp: TransportLp) -> bool:
    geometry, (few, many) = lp.geometry, sorted(lp.geometry.shape)
    if many >= max(FROM_MANY, MANY_TO_ONE * few):
        suits = few > 1 and isinstance(geometry, HasRows) and not geometry.forbids
    else:
        # Under the other norms whole regions tie, and no short list holds a row's best pairs.
        is_euclidean = _has_tree(geometry) and geometry.compiled_norm.name in EUCLIDEAN_NAMES
        suits = many >= FROM_POINTS and is_euclidean
    return suits and not memory.shortfall(BYTES_PER_POINT * many, "the interior-point method")


def _roughly(lp: TransportLp) -> PrimalDual:
    if len(lp.a) <= COARSEST or not (_clouds(lp) or applies(lp)):
        return any_cost.optimum(lp, None)
    method = _from_a_coarser_level(lp)
    for _ in method.steps(ROUGH):
        pass
    if not method.has_converged:
        raise _Stuck
    return method.solution(ROUGH_FLOW)


def _from_a_coarser_level(lp: TransportLp) -> InteriorPoint:
    if (clouds := _clouds(lp)) is None:
        rows, a = any_cost.sample(lp.a, SAMPLE_SHARE)
        g = _roughly(lp.smaller(lp.geometry.select(np.array([0]), rows, None), a, lp.b)).g
        return InteriorPoint(lp, PrimalDual(g, Pairs.none()), FEW_AXES)
    x, y = clouds
    groups = Groups.of_neighbours(x, lp.a)
    are_many = 2 * len(y) > len(groups.masses)
    grouped = Grouped(lp, groups, (Groups.of_neighbours if are_many else Groups.singles)(y, lp.b))
    return InteriorPoint(lp, grouped.refined(_roughly(grouped.problem())), x.shape[1])


def _steps(lp: TransportLp) -> PrimalDuals:
    method = _from_a_coarser_level(lp)
    share = min(FINER_FROM / len(lp.b), 1.0)
    mu, error, missed, patience = FINE
    for _ in method.steps(Accuracy(share * mu, share * error, share * missed, patience)):
        yield method.solution(ROUGH_FLOW)
    return method.solution(FINE_FLOW)


def _near_the_optimum(lp: TransportLp) -> PrimalDuals:
    is_squared = isinstance(lp.geometry, CloudGeometry) and lp.geometry.coarsens
    if is_squared and (clouds := _clouds(lp)) and (found := stretching.alike(lp, *clouds)):
        return mapped(_steps(found[0]), found[1])
    return _steps(lp)


def _of_distinct_points(lp: TransportLp, g: Floats | None) -> PrimalDuals:
    if not applies(lp):
        return (yield from any_cost.solve(lp, g))
    if len(lp.b) > 1.5 * len(lp.a):
        return (yield from by_columns(lp, g, _of_distinct_points))
    try:
        start = yield from _near_the_optimum(lp)
    except _Stuck:
        return (yield from any_cost.solve(lp, g))
    return (yield from any_cost.finish(lp, start))


def solve(lp: TransportLp, g: Floats | None) -> PrimalDuals:
    """Solves any problem, by the simplex alone unless this method `applies`.

    Only the simplex starts from g. Equal points are merged first, since they would fill each
    other's lists.
    """
    if (clouds := _clouds(lp)) is None or not (_has_tree(lp.geometry) or applies(lp)):
        return (yield from _of_distinct_points(lp, g))
    merged = Grouped(lp, *map(Groups.of_duplicates, clouds, (lp.a, lp.b)))
    if g is not None:
        g = merged.columns.means(g)
    g, plan = yield from mapped(_of_distinct_points(merged.problem(), g), merged.shared_out)
    return PrimalDual(g, vertex.cleaned(lp, plan))
