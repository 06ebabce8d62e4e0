"""The costs between points that clouds and grids know by name, each as an object."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bench_ot._geometry.clouds import distant_clouds
from bench_ot._geometry.clouds.distant_clouds import CloudPair, Remainder
from bench_ot._kernels.core import simd
from bench_ot._support.arrays import Floats, reject
from bench_ot._support.names import unknown

LARGEST_MATRIX = 20_000_000  # entries, of a cost that becomes a matrix to shed its offsets


@dataclass(frozen=True)
class Metric(ABC):
    """A cost between two points, as a user names it."""

    name: ClassVar[str]

    def __str__(self) -> str:
        return self.name

    @property
    @abstractmethod
    def norm(self) -> "Norm":
        """What the kernels evaluate between the `embedded` points."""

    def embedded(self, points: Floats) -> Floats:
        return points

    def pulled_back(self, gradient: Floats, points: Floats) -> Floats:
        """A gradient in the embedded points, as one in the given `points`."""
        return gradient

    def check_points(self, points: Floats, masses: Floats | None, name: str) -> None:
        """Raises if mass lies where the cost is not defined. None: any point may get some."""
        return None

    def gradient_scale(self, points: Floats, span: float) -> float:
        """The usual size of the cost's gradient in these points, where its values span so much."""
        return 1.0


class Norm(Metric):
    """A power of a norm of x - y."""

    power: ClassVar[int] = 1
    is_squared_euclidean: ClassVar[bool] = False

    @property
    def norm(self) -> "Norm":
        return self

    @property
    def code(self) -> int:
        """By which the kernels know it."""
        return simd.METRICS[self.name]

    @abstractmethod
    def lengths(self, steps: Floats) -> Floats:
        """The norm of each row, without the power."""

    @abstractmethod
    def combined(self, parts: list[Any]) -> Any:
        """The cost, from those along each axis."""

    def largest_cost_bound(self, x: Floats, y: Floats) -> float:
        """By the triangle inequality, through a point in the middle."""
        centre = y[:: 1 + len(y) // 64].mean(axis=0)
        return float(sum(self.lengths(points - centre).max() for points in (x, y))) ** self.power

    def mean_detour(self, points: Floats, shares: Floats) -> float:
        """Bounds half the mean cost between two of the points, by way of their mean."""
        return float(shares @ self.lengths(points - shares @ points))

    def without_offsets(self, clouds: CloudPair) -> Remainder | None:
        """The cost between distant clouds without its offsets, if they matter and can be found."""
        return None


def _squares(steps: Floats) -> Floats:
    return np.einsum("id,id->i", steps, steps)


class Euclidean(Norm):
    name = "euclidean"

    def lengths(self, steps: Floats) -> Floats:
        return np.sqrt(_squares(steps))

    def combined(self, parts: list[Any]) -> Any:
        return np.sqrt(sum(part * part for part in parts))

    def mean_detour(self, points: Floats, shares: Floats) -> float:
        return math.sqrt(shares @ _squares(points - shares @ points))

    def without_offsets(self, clouds: CloudPair) -> Remainder | None:
        entries = math.prod(clouds.x.shape[:2]) * len(clouds.y)
        return distant_clouds.euclidean(clouds) if entries <= LARGEST_MATRIX else None


class SquaredEuclidean(Euclidean):
    name, power, is_squared_euclidean = "sqeuclidean", 2, True

    def combined(self, parts: list[Any]) -> Any:
        return sum(parts)

    def mean_detour(self, points: Floats, shares: Floats) -> float:
        return 2 * float(shares @ _squares(points - shares @ points))

    def gradient_scale(self, points: Floats, span: float) -> float:
        return math.sqrt(span) / 2

    def without_offsets(self, clouds: CloudPair) -> Remainder | None:
        return distant_clouds.squared(clouds)


class Cityblock(Norm):
    name = "cityblock"

    def lengths(self, steps: Floats) -> Floats:
        return np.linalg.norm(steps, 1, axis=1)

    def combined(self, parts: list[Any]) -> Any:
        return sum(parts)

    def without_offsets(self, clouds: CloudPair) -> Remainder | None:
        return distant_clouds.cityblock(clouds)


class Chebyshev(Norm):
    name = "chebyshev"

    def lengths(self, steps: Floats) -> Floats:
        return np.linalg.norm(steps, np.inf, axis=1)

    def combined(self, parts: list[Any]) -> Any:
        return np.max(parts, axis=0)


class Cosine(Metric):
    """One less the cosine is half the squared distance between unit vectors, which keeps digits."""

    name = "cosine"

    @property
    def norm(self) -> Norm:
        return SQEUCLIDEAN

    @staticmethod
    def _directions(points: Floats) -> tuple[Floats, Floats]:
        """Vectors of length 1 / sqrt(2), and the factors that make them so. The origin stays."""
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
METRICS: dict[str, Metric] = {**NORMS, Cosine.name: Cosine()}


def metric_named(name: str) -> Metric:
    if str(name) not in METRICS:
        raise unknown("metric", name, METRICS)
    return METRICS[str(name)]
