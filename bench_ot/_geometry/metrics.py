"""The named costs between points, for clouds and grids."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bench_ot._geometry.clouds import distant_clouds
from bench_ot._geometry.clouds.distant_clouds import CloudPair, Remainder, squared_norms
from bench_ot._geometry.spaces import FLAT, Space
from bench_ot._kernels.core import simd
from bench_ot._kernels.core.metric import MetricCode
from bench_ot._support.arrays import Floats, reject

LARGEST_MATRIX = 20_000_000  # the most entries for which a matrix is built to remove offsets
_CODES = {name: MetricCode(number) for name, number in simd.METRICS.items()}


@dataclass(frozen=True)
class PointCost(ABC):
    """A cost between two points."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    def __str__(self) -> str:
        others = (f"{key}={x}" for key, x in self.arguments().items() if key != "metric")
        return ", ".join([self.name, *others])

    def arguments(self) -> dict[str, Any]:
        """Returns `PointCloud`'s arguments for it: the metric, and any power and period."""
        return {"metric": self.name}

    @property
    def space(self) -> Space:
        return FLAT

    def embedded(self, points: Floats) -> Floats:
        return points

    def pulled_back(self, gradient: Floats, points: Floats) -> Floats:
        """Turns a gradient in the embedded points into one in `points`, by the chain rule."""
        return gradient

    def stated(self, points: Floats) -> Floats:
        """Returns the points as `PointCloud` takes them beside those arguments."""
        return points

    def check_coordinates(self, points: Floats, name: str) -> None:
        """Raises unless these are points of its space, whatever their masses."""
        return None

    def check_points(self, points: Floats, masses: Floats | None, name: str) -> None:
        """Raises if mass lies where the cost is undefined. With None, any point may get mass."""
        self.check_coordinates(points, name)

    def gradient_scale(self, points: Floats, span: float) -> float:
        """Returns the typical size of the cost's gradient in `points`, given the cost's span."""
        return 1.0


class Metric(PointCost):
    """A cost that users choose by its name, and that the kernels compute."""

    @property
    @abstractmethod
    def norm(self) -> "Norm":
        """The norm that the kernels evaluate between the `embedded` points."""


class Norm(Metric):
    """A power of a distance that depends only on x - y."""

    is_squared_euclidean: ClassVar[bool] = False

    @property
    def power(self) -> float:
        return 1

    @property
    def is_convex(self) -> bool:
        """Whether it is known to be a convex function of x - y."""
        return False

    @property
    def norm(self) -> "Norm":
        return self

    @property
    @abstractmethod
    def code(self) -> MetricCode:
        """The same cost in the form that the kernels read."""

    @abstractmethod
    def lengths(self, vectors: Floats) -> Floats:
        """Returns the norm of each row, without the power."""

    @abstractmethod
    def largest_cost_bound(self, x: Floats, y: Floats) -> float: ...

    @abstractmethod
    def half_mean_cost_bound(self, points: Floats, weights: Floats) -> float: ...

    def tangents(self, steps: Floats) -> tuple[Floats, Floats]:
        """Returns a slope s and an intercept b for each step, so that any cost is at least
        s . (x - y) + b. The bound is best if it is exact where x - y is that step."""
        return np.zeros(steps.shape), np.zeros(len(steps))

    def refuse_overflow(self, x: Floats, y: Floats) -> None:
        """Raises if a cost could overflow, though no coordinate's square does."""
        return None

    def without_offsets(self, clouds: CloudPair) -> Remainder | None:
        """Splits the offsets off a cost between distant clouds, if they are large and known."""
        return None


class NamedNorm(Norm):
    """One of the norms that grids have too."""

    is_convex = True

    @property
    def code(self) -> MetricCode:
        return _CODES[self.name]

    @abstractmethod
    def combined(self, parts: list[Any]) -> Any:
        """Combines the costs along each axis into the cost."""

    def largest_cost_bound(self, x: Floats, y: Floats) -> float:
        """Bounds the largest cost by the triangle inequality, through a central point."""
        centre = y[:: 1 + len(y) // 64].mean(axis=0)
        return float(sum(self.lengths(points - centre).max() for points in (x, y))) ** self.power

    def half_mean_cost_bound(self, points: Floats, weights: Floats) -> float:
        """Bounds half the mean cost between two points, by a path through the weighted mean."""
        return float(weights @ self.lengths(points - weights @ points))


class Euclidean(NamedNorm):
    name = "euclidean"

    def lengths(self, vectors: Floats) -> Floats:
        return np.sqrt(squared_norms(vectors))

    def combined(self, parts: list[Any]) -> Any:
        return np.sqrt(sum(part * part for part in parts))

    def tangents(self, steps: Floats) -> tuple[Floats, Floats]:
        return steps / np.maximum(self.lengths(steps), 1e-140)[:, None], np.zeros(len(steps))

    def half_mean_cost_bound(self, points: Floats, weights: Floats) -> float:
        return math.sqrt(weights @ squared_norms(points - weights @ points))

    def without_offsets(self, clouds: CloudPair) -> Remainder | None:
        entries = math.prod(clouds.x.shape[:2]) * len(clouds.y)
        return distant_clouds.euclidean(clouds) if entries <= LARGEST_MATRIX else None


class SquaredEuclidean(Euclidean):
    name, power, is_squared_euclidean = "sqeuclidean", 2, True

    def combined(self, parts: list[Any]) -> Any:
        return sum(parts)

    def tangents(self, steps: Floats) -> tuple[Floats, Floats]:
        return 2 * steps, -squared_norms(steps)

    def half_mean_cost_bound(self, points: Floats, weights: Floats) -> float:
        return 2 * float(weights @ squared_norms(points - weights @ points))

    def gradient_scale(self, points: Floats, span: float) -> float:
        return math.sqrt(span) / 2

    def without_offsets(self, clouds: CloudPair) -> Remainder | None:
        return distant_clouds.squared(clouds)


class Cityblock(NamedNorm):
    name = "cityblock"

    def lengths(self, vectors: Floats) -> Floats:
        return np.linalg.norm(vectors, 1, axis=1)

    def combined(self, parts: list[Any]) -> Any:
        return sum(parts)

    def tangents(self, steps: Floats) -> tuple[Floats, Floats]:
        return np.sign(steps), np.zeros(len(steps))

    def without_offsets(self, clouds: CloudPair) -> Remainder | None:
        return distant_clouds.cityblock(clouds)


class Chebyshev(NamedNorm):
    name = "chebyshev"

    def lengths(self, vectors: Floats) -> Floats:
        return np.linalg.norm(vectors, np.inf, axis=1)

    def combined(self, parts: list[Any]) -> Any:
        return np.max(parts, axis=0)

    def tangents(self, steps: Floats) -> tuple[Floats, Floats]:
        is_longest = np.arange(steps.shape[1]) == np.abs(steps).argmax(axis=1)[:, None]
        return np.sign(steps) * is_longest, np.zeros(len(steps))


class Cosine(Metric):
    """1 - cos is half the squared distance between unit vectors, and that form does not cancel."""

    name = "cosine"

    @property
    def norm(self) -> Norm:
        return SQEUCLIDEAN

    @staticmethod
    def _directions(points: Floats) -> tuple[Floats, Floats]:
        """Scales the points to length 1 / sqrt(2), and returns the factors too. Zeros stay zero."""
        largest = np.abs(points).max(axis=-1, keepdims=True)
        largest[largest == 0] = np.inf
        scaled = points / largest  # so that no square overflows or underflows
        squares = np.maximum(np.einsum("...d,...d->...", scaled, scaled), 1)
        lengths = np.sqrt(2 * squares)[..., None]
        scaled /= lengths
        return scaled, 1 / (lengths * largest)

    def embedded(self, points: Floats) -> Floats:
        return self._directions(points)[0]

    def pulled_back(self, gradient: Floats, points: Floats) -> Floats:
        directions, factors = self._directions(points)
        radial = (directions * gradient).sum(axis=-1, keepdims=True)
        return factors * (gradient - 2 * directions * radial)

    def check_points(self, points: Floats, masses: Floats | None, name: str) -> None:
        """The origin has no direction, so it can only be padding."""
        at_origin = np.count_nonzero(points, axis=-1) == 0
        complaint = f"the cosine metric needs directions, and {name} has a zero point"
        if masses is None:
            reject(at_origin, complaint)
        else:
            reject(at_origin & (masses > 0), f"{complaint} with mass")

    def gradient_scale(self, points: Floats, span: float) -> float:
        lengths = np.abs(points).max(axis=1)
        return 1 / float(np.median(lengths[lengths > 0]))


SQEUCLIDEAN, EUCLIDEAN = SquaredEuclidean(), Euclidean()
CITYBLOCK, CHEBYSHEV = Cityblock(), Chebyshev()
NORMS = {norm.name: norm for norm in (SQEUCLIDEAN, EUCLIDEAN, CITYBLOCK, CHEBYSHEV)}
