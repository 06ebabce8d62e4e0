"""Where points lie: in flat space, on a torus or on a sphere. That decides what their mean is."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bench_ot._support.arrays import Floats, Mask

NO_DIRECTION = 1e-12  # a shorter mean of unit vectors is rounding
SEAM = 1e-14  # a coordinate within this share of a period's end is put at its start


@dataclass(frozen=True)
class Space:
    """Flat space. In any space, a mean is taken of `lifted` points and then `projected` back."""

    def lifted(self, points: Floats) -> Floats:
        return points

    def projected(self, means: Floats, sources: Floats, targets: Floats) -> Floats:
        """Returns each source's image. One whose targets have no mean stays where it is."""
        return means

    def carried(self, points: Floats, sources: Floats, images: Floats, targets: Floats) -> Floats:
        """Moves each point as its source is moved to its image."""
        return images + (points - sources)


def _in_one_period(values: Floats, periods: Floats | float, like: Floats) -> Floats:
    """Returns them in [0, period), or in [-period / 2, period / 2) if `like` has negatives."""
    start = np.where(like.min(axis=0) < 0, -periods / 2, 0.0)
    past = np.mod(values - start, periods)
    return start + np.where(past > periods * (1 - SEAM), 0.0, past)


@dataclass(frozen=True)
class Torus(Space):
    """Its mean is the circular mean along each axis that has a finite period."""

    periods: tuple[float, ...]

    @cached_property
    def lengths(self) -> Floats:
        return np.array(self.periods)

    @cached_property
    def closed(self) -> Mask:
        return np.isfinite(self.lengths)

    @cached_property
    def _turns(self) -> Floats:
        return self.lengths[self.closed]

    def wrapped(self, points: Floats) -> Floats:
        """Moves each coordinate by whole periods to within half a period of 0, without rounding."""
        if 2 * np.abs(points).max(initial=0.0) <= min(self.periods):
            return points
        rests = np.fmod(points, self.lengths)
        is_past = 2 * np.abs(rests) > self.lengths
        return np.subtract(rests, np.copysign(self.lengths, rests), out=rests, where=is_past)

    def lifted(self, points: Floats) -> Floats:
        angles = self.wrapped(points)[:, self.closed] * (2 * math.pi / self._turns)
        return np.hstack([np.cos(angles), np.sin(angles), points[:, ~self.closed]])

    def projected(self, means: Floats, sources: Floats, targets: Floats) -> Floats:
        closed, count = self.closed, len(self._turns)
        cosines, sines, rest = np.split(means, [count, 2 * count], axis=1)
        places = np.arctan2(sines, cosines) * (self._turns / (2 * math.pi))
        places = np.where(np.hypot(cosines, sines) > NO_DIRECTION, places, sources[:, closed])
        images = np.empty(sources.shape)
        images[:, closed] = _in_one_period(places, self._turns, targets[:, closed])
        images[:, ~closed] = rest
        return images

    def carried(self, points: Floats, sources: Floats, images: Floats, targets: Floats) -> Floats:
        moved, closed = images + self.wrapped(points - sources), self.closed
        moved[:, closed] = _in_one_period(moved[:, closed], self._turns, targets[:, closed])
        return moved


@dataclass(frozen=True)
class Sphere(Space):
    """Its points are (latitude, longitude). A mean is the direction of their mean unit vector."""

    def lifted(self, points: Floats) -> Floats:
        latitudes, longitudes = points[..., 0], points[..., 1]
        radii = np.cos(latitudes)
        axes = radii * np.cos(longitudes), radii * np.sin(longitudes), np.sin(latitudes)
        return np.stack(axes, axis=-1)

    @staticmethod
    def coordinates(vectors: Floats) -> Floats:
        x, y, z = np.moveaxis(vectors, -1, 0)
        return np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], axis=-1)

    def jacobians(self, points: Floats) -> tuple[Floats, Floats]:
        """Returns the derivatives of the unit vectors in the latitude and in the longitude."""
        x, y, _ = np.moveaxis(self.lifted(points), -1, 0)
        north = self.lifted(points + np.array([math.pi / 2, 0.0]))
        return north, np.stack([-y, x, np.zeros_like(x)], axis=-1)

    def projected(self, means: Floats, sources: Floats, targets: Floats) -> Floats:
        has_mean = np.linalg.norm(means, axis=1, keepdims=True) > NO_DIRECTION
        images = np.where(has_mean, self.coordinates(means), sources)
        images[:, 1] = _in_one_period(images[:, 1], 2 * math.pi, targets[:, 1])
        return images

    def carried(self, points: Floats, sources: Floats, images: Floats, targets: Floats) -> Floats:
        """The least rotation is two reflections: along the source, and then along the midpoint."""
        starts, vectors = self.lifted(sources), self.lifted(points)
        middles = starts + self.lifted(images)
        is_opposite = np.linalg.norm(middles, axis=1, keepdims=True) < 1e-8
        middles = np.where(is_opposite, self.jacobians(sources)[0], middles)
        for axes in starts, middles / np.linalg.norm(middles, axis=1, keepdims=True):
            vectors = vectors - 2 * axes * (axes * vectors).sum(axis=1, keepdims=True)
        return self.projected(vectors, points, targets)


FLAT, SPHERE = Space(), Sphere()
