"""Powers of distances: in flat space, on a torus and on a sphere."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bench_ot._geometry.metrics import EUCLIDEAN, SQEUCLIDEAN, Cosine, Metric, Norm
from bench_ot._geometry.spaces import SPHERE, Space, Torus
from bench_ot._kernels.core import simd
from bench_ot._kernels.core.metric import MetricCode
from bench_ot._support.arrays import Floats, extremes

LARGEST_COST = 1e300
LONGEST_CHORD = 1.98  # at which a tangent is taken; an arc's slope is infinite at 2
LEEWAY = 1 + 1e-3  # a pole or a full turn may have been rounded up


def _with_power(arguments: dict[str, Any], power: float) -> dict[str, Any]:
    return arguments if power == 1 else arguments | {"power": power}


@dataclass(frozen=True)
class Distance(Norm):
    """A distance to the power `exponent`. It is measured by `base`, a norm of the power 1."""

    base: Norm
    exponent: float

    @property
    def name(self) -> str:
        return self.base.name

    @property
    def power(self) -> float:
        return self.exponent

    def arguments(self) -> dict[str, Any]:
        return _with_power({"metric": self.name}, self.exponent)

    def _code(self, periods: Floats | None) -> MetricCode:
        if self.base == EUCLIDEAN and self.exponent != 1:  # which spares a square root
            return MetricCode(SQEUCLIDEAN.code.norm, self.exponent / 2, periods)
        return MetricCode(self.base.code.norm, self.exponent, periods)

    def lengths(self, vectors: Floats) -> Floats:
        return self.base.lengths(vectors)

    def _raised(self, lengths: Floats) -> tuple[Floats, Floats, Floats]:
        """Returns lengths under `base` that are near these, their costs, and the costs' slopes."""
        return lengths, lengths**self.exponent, self.exponent * lengths ** (self.exponent - 1)

    def tangents(self, steps: Floats) -> tuple[Floats, Floats]:
        """The cost is a convex, rising function of `base`, unless its power is below 1."""
        if self.exponent < 1:
            return super().tangents(steps)
        lengths, costs, slopes = self._raised(self.base.lengths(steps))
        return slopes[:, None] * self.base.tangents(steps)[0], costs - slopes * lengths

    def _centre(self, points: Floats, weights: Floats) -> Floats:
        return weights @ points

    def largest_length_bound(self, x: Floats, y: Floats) -> float:
        sample = y[:: 1 + len(y) // 64]
        centre = self._centre(sample, np.full(len(sample), 1 / len(sample)))
        return float(sum(self.lengths(points - centre).max() for points in (x, y)))

    def largest_cost_bound(self, x: Floats, y: Floats) -> float:
        return float(self.largest_length_bound(x, y) ** self.exponent)

    def half_mean_cost_bound(self, points: Floats, weights: Floats) -> float:
        """It holds for any centre, since (s + t)^p <= max(1, 2^(p - 1)) (s^p + t^p)."""
        lengths = self.lengths(points - self._centre(points, weights))
        if self.exponent < 1:
            return float(weights @ lengths**self.exponent)
        return float(weights @ np.minimum((2 * lengths) ** self.exponent, LARGEST_COST)) / 2

    def refuse_overflow(self, x: Floats, y: Floats) -> None:
        most = LARGEST_COST ** (1 / max(self.exponent, 1))
        if x.shape[1] * sum(max(map(abs, extremes(points))) for points in (x, y)) <= most:
            return
        if (length := self.largest_length_bound(x, y)) > most:
            raise ValueError(
                f"distances of up to {length:.3g} could overflow at the power {self.exponent:g}; "
                "rescale the points, or lower the power"
            )

    def gradient_scale(self, points: Floats, span: float) -> float:
        if not span:
            return 1.0
        at_longest = self.exponent * span ** (1 - 1 / self.exponent)
        return float(at_longest / 4 ** min(self.exponent - 1, 1))


class Raised(Distance):
    """A power of a norm in flat space."""

    @property
    def code(self) -> MetricCode:
        return self._code(None)

    @property
    def is_convex(self) -> bool:
        return self.exponent >= 1


@dataclass(frozen=True)
class Periodic(Distance):
    """Each step is taken the short way round its axis. Embedded points lie within one period."""

    torus: Torus

    @property
    def space(self) -> Space:
        return self.torus

    @property
    def code(self) -> MetricCode:
        return self._code(self.torus.lengths)

    @property
    def name(self) -> str:
        return raised(self.base, self.exponent).name

    def arguments(self) -> dict[str, Any]:
        periods = [None if period == math.inf else period for period in self.torus.periods]
        named = raised(self.base, self.exponent).arguments()
        return named | {"period": periods[0] if len(set(periods)) == 1 else periods}

    def embedded(self, points: Floats) -> Floats:
        return self.torus.wrapped(points)

    def lengths(self, vectors: Floats) -> Floats:
        return self.base.lengths(self.torus.wrapped(vectors))

    def tangents(self, steps: Floats) -> tuple[Floats, Floats]:
        """Only the open axes count, since a step of a whole period costs nothing."""
        return super().tangents(np.where(self.torus.closed, 0.0, steps))

    def _centre(self, points: Floats, weights: Floats) -> Floats:
        mean = weights @ self.torus.lifted(points)
        return self.torus.projected(mean[None], points[:1], points[:1])[0]

    def largest_length_bound(self, x: Floats, y: Floats) -> float:
        x, y = (self.torus.wrapped(points - y[0]) for points in (x, y))  # a seam may part a cluster
        extents = np.maximum(x.max(axis=0) - y.min(axis=0), y.max(axis=0) - x.min(axis=0))
        return float(self.base.lengths(np.minimum(extents, self.torus.lengths / 2)[None])[0])


class Arc(Distance):
    """The angle between unit vectors, which are the embedded points of `Haversine`."""

    name = "haversine"

    @property
    def code(self) -> MetricCode:
        return MetricCode(simd.METRICS[self.name], self.exponent)

    def stated(self, points: Floats) -> Floats:
        return SPHERE.coordinates(points)

    def lengths(self, vectors: Floats) -> Floats:
        return 2 * np.arcsin(np.minimum(self.base.lengths(vectors) / 2, 1.0))

    def _centre(self, points: Floats, weights: Floats) -> Floats:
        return SPHERE.lifted(SPHERE.coordinates(weights @ points))

    def _raised(self, lengths: Floats) -> tuple[Floats, Floats, Floats]:
        chords = np.minimum(lengths, LONGEST_CHORD)
        _, costs, slopes = super()._raised(2 * np.arcsin(chords / 2))
        return chords, costs, slopes / np.sqrt(1 - chords * chords / 4)

    def largest_length_bound(self, x: Floats, y: Floats) -> float:
        return min(super().largest_length_bound(x, y), math.pi)


@dataclass(frozen=True)
class Haversine(Metric):
    """The great-circle distance on the unit sphere, between (latitude, longitude) in radians."""

    exponent: float = 1.0
    name = Arc.name
    space = SPHERE

    @cached_property
    def norm(self) -> Norm:
        return Arc(EUCLIDEAN, self.exponent)

    def arguments(self) -> dict[str, Any]:
        return self.norm.arguments()

    def embedded(self, points: Floats) -> Floats:
        return SPHERE.lifted(points)

    def pulled_back(self, gradient: Floats, points: Floats) -> Floats:
        return np.stack([(gradient * each).sum(axis=-1) for each in SPHERE.jacobians(points)], -1)

    def check_coordinates(self, points: Floats, name: str) -> None:
        wanted = "the haversine metric takes (latitude, longitude) in radians"
        if points.shape[-1] != 2:
            raise ValueError(f"{wanted}, but {name} has dimension {points.shape[-1]}")
        latitude, longitude = np.abs(points).reshape(-1, 2).max(axis=0)
        if latitude <= LEEWAY * math.pi / 2 and longitude <= LEEWAY * 2 * math.pi:
            return
        if longitude <= LEEWAY * math.pi / 2 and latitude <= LEEWAY * 2 * math.pi:
            advice = (
                "if its longitudes come first, swap its columns; if they are degrees, convert them"
            )
        elif latitude <= 90 and longitude <= 360:
            advice = "these look like degrees, so convert them with np.radians"
        elif longitude <= 90 and latitude <= 360:
            advice = (
                "these look like degrees with the longitude first, so swap them and use np.radians"
            )
        else:
            advice = "these are not angles, so projected coordinates need another metric"
        raise ValueError(
            f"{wanted}, but {name} has latitudes of up to {latitude:.4g} and longitudes of up to "
            f"{longitude:.4g} in size: {advice}"
        )

    def gradient_scale(self, points: Floats, span: float) -> float:
        return self.norm.gradient_scale(points, span)


@dataclass(frozen=True)
class RaisedCosine(Cosine):
    exponent: float

    @cached_property
    def norm(self) -> Norm:
        return raised(SQEUCLIDEAN, self.exponent)

    def arguments(self) -> dict[str, Any]:
        return _with_power(super().arguments(), self.exponent)

    def gradient_scale(self, points: Floats, span: float) -> float:
        return super().gradient_scale(points, span) * self.norm.gradient_scale(points, span)


def raised(norm: Norm, power: float, torus: Torus | None = None) -> Norm:
    """Returns a named norm's cost to a power. If that has a name too, it is that faster norm."""
    base, exponent = EUCLIDEAN if norm == SQEUCLIDEAN else norm, norm.power * power
    if torus:
        return Periodic(base, float(exponent), torus)
    if exponent == 1:
        return base
    return SQEUCLIDEAN if (base, exponent) == (EUCLIDEAN, 2) else Raised(base, float(exponent))
