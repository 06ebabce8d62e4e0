"""The points of a free-support barycenter, which are its outer variable."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.clouds.points import checked_points
from bench_ot._problems.outer import OuterVariable
from bench_ot._support.arrays import Floats, frozen

JITTER = 0.01  # of the clouds' spread: points that start together would never part
TOGETHER = 0.01  # of the blur, or of an even spacing: points this near would part too slowly
FINEST_SCALES = 100.0  # the clouds' spread counts as no more than so many blurs or spacings
SAMPLE = 32


def _spacing(points: Floats) -> float:
    """The usual distance to the nearest other point, within a sample."""
    sample = points[:: 1 + len(points) // SAMPLE]
    squares = np.array([np.square(sample - point).sum(axis=1) for point in sample])
    nearest = np.sort(squares.min(axis=1, where=squares > 0, initial=np.inf))
    median = nearest[(len(sample) - 1) // 2]
    return math.sqrt(median) if median < math.inf else 0.0


def spread_of(
    clouds: Sequence[Floats], measures: Sequence[Floats], weights: Floats, eta: float
) -> float:
    """The length against which a support's moves are measured, for centred clouds."""
    pairs = zip(measures, clouds, strict=True)
    variance = weights @ [masses @ np.einsum("id,id->i", x, x) for masses, x in pairs]
    # One far point, or a wide gap, would otherwise hide how far all the others have to go.
    finest = max(math.sqrt(eta), *map(_spacing, clouds))
    return min(math.sqrt(variance or eta), FINEST_SCALES * finest)


def sampled(cloud: Floats, masses: Floats, size: int, spread: float) -> Floats:
    """A stratified sample of a cloud, the same for every solver to start from."""
    rng = np.random.default_rng(0)
    order = rng.permutation(len(masses))
    totals = np.cumsum(masses[order])
    points = cloud[order[np.searchsorted(totals, totals[-1] * (np.arange(size) + 0.5) / size)]]
    return frozen(points + JITTER * spread * rng.normal(size=points.shape))


@dataclass(frozen=True)
class FreeSupport(OuterVariable):
    """Its value is the points less `mean`, the weighted mean of the clouds."""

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
        """Points that coincide are stationary, though often at a saddle, so they are jittered."""
        from scipy.spatial import KDTree

        near = TOGETHER * min(math.sqrt(self.eta), self.spread / len(points))
        places, inverse, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
        nearest = KDTree(places).query(places, [2], distance_upper_bound=near)[0][:, 0]
        is_crowded = ((counts > 1) | (nearest < near))[inverse.ravel(), None]
        moves = np.random.default_rng(0).normal(size=points.shape)
        return points + JITTER * self.spread * is_crowded * moves

    def residual(self, moves: Floats) -> float:
        """The support's part of the residual, from each point's move to its barycentric mean."""
        return float(np.sqrt(np.square(moves / self.spread).sum(axis=1)).mean())
