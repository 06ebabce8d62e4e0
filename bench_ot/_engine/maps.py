"""Extends the barycentric map to points that were not among the sources."""

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._engine.score import Score
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.protocols import Embedded
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, finite_copy, reject


def centre_of(points: Floats) -> Floats:
    """A central point. Means taken about it stay accurate for points far from the origin."""
    return np.median(points[:: 1 + len(points) // 32], axis=0)


def variation(mapped: Floats, targets: Floats) -> float:
    """The map's range divided by the targets' range, estimated from a sample of each."""
    if len(mapped) < 2:
        return 1.0
    ranges = [np.ptp(x[:: 1 + len(x) // 1024], axis=0).max() for x in (mapped, targets)]
    return float(ranges[0] / ranges[1]) if ranges[1] else 1.0


def as_points(values: ArrayLike, dimension: int) -> Floats:
    """The last axis holds the coordinates; on a line it may be left out."""
    array = finite_copy(values, "points")
    if array.shape[-1:] != (dimension,) and not (dimension == 1 and array.ndim <= 1):
        raise ValueError(f"points must have {dimension} coordinates each, not shape {array.shape}")
    return array.reshape(-1, dimension)


def by_potentials(geometry: Embedded, score: Score, place: int, points: Floats) -> Floats:
    """The entropic map: the mean of the targets under each new point's softmax."""
    assert score.swept is not None
    reduced, eta, only = score.formulation.reduced, score.eta, np.array([0])
    cost = geometry.from_points(points).select(only, None, reduced.columns)
    # The offsets are subtracted from each other first, since either may dwarf the potentials.
    shift = np.zeros(reduced.k)
    if reduced.offsets:
        shift += reduced.offsets.columns[place % len(reduced.offsets.columns)]
    if found := cost.without_offsets(np.ones((1, len(points)), dtype=bool), eta, None):
        cost, shift = found[0], shift - found[1].columns[0]
    v, targets = score.swept.state.v[place] + shift / eta, geometry.targets[reduced.columns]
    space = geometry.metric.space
    lifted = space.lifted(targets)
    centre, operator = centre_of(lifted), CpuOperators(machine.resolve_threads(None))(cost)
    row_lse, means = operator.row_means(v, lifted - centre, eta)
    reject(row_lse < -1e299, "points has one with no allowed pair (all its costs are +inf)")
    return space.projected(centre + means, points, geometry.targets)


def by_nearest(geometry: Embedded, masses: Floats, mapped: Floats, points: Floats) -> Floats:
    """Each point is shifted as the nearest source with mass is (Ferradans et al., 2014)."""
    only, sources = np.array([0]), np.flatnonzero(masses)
    cost = geometry.onto_sources(points).select(only, None, sources)
    pairs = cost.cheapest(0, np.zeros(len(sources)), 1, machine.resolve_threads(None)).pairs
    order = np.lexsort((pairs.values, pairs.rows))
    nearest = sources[pairs.columns[order[np.searchsorted(pairs.rows[order], range(len(points)))]]]
    space = geometry.metric.space
    return space.carried(points, geometry.sources[nearest], mapped[nearest], geometry.targets)
