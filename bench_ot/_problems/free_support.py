"""The points of a free-support barycenter, which are its outer variable."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.clouds.points import checked_points
from bench_ot._geometry.line import Sorted
from bench_ot._kernels.exact import staircase
from bench_ot._problems.outer import OuterVariable
from bench_ot._support.arrays import Floats, frozen
from bench_ot._support.pairs import Pairs

JITTER = 0.01  # times the clouds' spread; points that start together would never separate
TOO_NEAR = 0.01  # times sqrt(eta) or an even spacing; nearer points would separate too slowly
LARGEST_SPREAD = 100.0  # times sqrt(eta) or the clouds' spacing, whichever is larger
SAMPLE_SIZE = 32


def _spacing(points: Floats) -> float:
    """The median distance to the nearest other point, within a sample of the points."""
    sample = points[:: 1 + len(points) // SAMPLE_SIZE]
    squares = np.array([np.square(sample - point).sum(axis=1) for point in sample])
    nearest = np.sort(squares.min(axis=1, where=squares > 0, initial=np.inf))
    median = nearest[(len(sample) - 1) // 2]
    return math.sqrt(median) if median < math.inf else 0.0


def spread_of(
    clouds: Sequence[Floats], measures: Sequence[Floats], weights: Floats, eta: float
) -> float:
    """The length to which the support residual is relative. The clouds must be centred."""
    pairs = zip(measures, clouds, strict=True)
    variance = weights @ [masses @ np.einsum("id,id->i", x, x) for masses, x in pairs]
    # Without a cap, one outlier or a wide gap would make every other point's error look small.
    finest = max(math.sqrt(eta), *map(_spacing, clouds))
    return min(math.sqrt(variance or eta or 1.0), LARGEST_SPREAD * finest or math.inf)


def starting_points(cloud: Floats, masses: Floats, size: int, spread: float) -> Floats:
    """A jittered, stratified sample of a cloud. It is the same for every solver."""
    rng = np.random.default_rng(0)
    order = rng.permutation(len(masses))
    totals = np.cumsum(masses[order])
    points = cloud[order[np.searchsorted(totals, totals[-1] * (np.arange(size) + 0.5) / size)]]
    return frozen(points + JITTER * spread * rng.normal(size=points.shape))


def mean_quantiles(
    clouds: Sequence[Floats], measures: Sequence[Floats], weights: Floats, size: int
) -> Floats:
    """On a line: the weighted mean of the quantiles, averaged over each of `size` equal shares."""
    shares, support = np.full(size, 1 / size), np.zeros(size)
    for points, masses, weight in zip(clouds, measures, weights, strict=True):
        line, masses = Sorted.of(points[masses > 0, 0]), masses[masses > 0]
        plan = Pairs(*staircase.merge(line.arranged(masses), shares))
        sent = plan.holding(plan.values * line.places[plan.rows])
        support += weight * (sent.column_sums(size) / plan.column_sums(size))
    return frozen(np.sort(support)[:, None])  # rounding may have swapped neighbours


@dataclass(frozen=True)
class FreeSupport(OuterVariable):
    """Its `value` is the points minus `mean`, which is the weighted mean of the clouds."""

    name = "support"
    value: Floats
    mean: Floats
    spread: float
    eta: float

    @property
    def as_given(self) -> Floats:
        return self.value + self.mean

    def from_given(self, values: ArrayLike) -> Floats:
        points = checked_points(values, "init")
        if points.shape != self.value.shape:
            raise ValueError(
                f"init must hold points of shape {self.value.shape}, not {points.shape}"
            )
        return self._separated(points - self.mean)

    def _separated(self, points: Floats) -> Floats:
        """Jitters points that coincide, since they are stationary but often at a saddle."""
        from scipy.spatial import KDTree

        near = TOO_NEAR * min(math.sqrt(self.eta), self.spread / len(points))
        places, inverse, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
        nearest = KDTree(places).query(places, [2], distance_upper_bound=near)[0][:, 0]
        is_crowded = ((counts > 1) | (nearest < near))[inverse.ravel(), None]
        moves = np.random.default_rng(0).normal(size=points.shape)
        return points + JITTER * self.spread * is_crowded * moves

    def residual(self, moves: Floats) -> float:
        """The support residual, from each point's move to the mean of the mass sent to it."""
        return float(np.sqrt(np.square(moves / self.spread).sum(axis=1)).mean())
