"""A cost between points on a line or a circle, where sorting replaces a pass over all pairs."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bench_ot._kernels.exact import envelope, sorting
from bench_ot._support.arrays import Floats, Indices

LONG_LINE = 2**16  # this many points no longer fit in the cache


def in_order(coordinates: Floats, chosen: Indices) -> Indices:
    """Sorts the ascending indices `chosen` by their points' coordinates."""
    is_all = len(chosen) == len(coordinates)
    order = Sorted.of(coordinates if is_all else coordinates[chosen]).order
    return chosen if order is None else order if is_all else chosen[order]


def unpermuted(values: NDArray[Any], order: Indices) -> NDArray[Any]:
    """Undoes `values.take(order, axis=-1)`."""
    given = np.empty_like(values)
    given[..., order] = values
    return given


class Sorted(NamedTuple):
    places: Floats  # the points' coordinates, in ascending order
    order: Indices | None  # the permutation that sorts them, or None if they came sorted

    @classmethod
    def of(cls, places: Floats) -> "Sorted":
        ascending, order = sorting.sort(places := np.ascontiguousarray(places))
        return cls(places if ascending is None else ascending, order)

    def arranged(self, values: Floats) -> Floats:
        return values if self.order is None else values.take(self.order, axis=-1)

    def restored(self, values: Floats) -> Floats:
        return values if self.order is None else unpermuted(values, self.order)

    @property
    def given(self) -> Floats:
        """The coordinates in the points' own order."""
        return self.restored(self.places)

    def origins(self, ranks: Indices) -> Indices:
        return ranks if self.order is None else self.order[ranks]


def _c_transform(curve: "Line | Circle", g: Floats) -> Floats:
    x, y, values = curve.x.places, curve.y.places, np.ascontiguousarray(-curve.y.arranged(g))
    return curve.x.restored(envelope.minima(x, y, values, curve.unit, curve.power, curve.period))


class Line(NamedTuple):
    """The cost is `unit` |x - y|^`power`."""

    x: Sorted
    y: Sorted
    unit: float
    power: float

    @property
    def period(self) -> float:
        return math.inf

    def c_transform(self, g: Floats) -> Floats:
        return _c_transform(self, g)

    def pair_costs(self, rows: Indices, columns: Indices) -> Floats:
        steps = self.x.given.take(rows) - self.y.given.take(columns)
        return self.unit * np.abs(steps, out=steps) ** self.power

    @property
    def range(self) -> tuple[float, float]:
        x, y = self.x.places, self.y.places
        farthest = max(x[-1] - y[0], y[-1] - x[0])
        nearest = self.c_transform(np.zeros((1, len(y)))).min()
        return float(nearest), float(self.unit * farthest**self.power)


class Circle(NamedTuple):
    """The cost is the shorter arc to the `power`. The points are within half a `period` of 0."""

    x: Sorted
    y: Sorted
    period: float
    power: float

    @property
    def unit(self) -> float:
        return 1.0

    def c_transform(self, g: Floats) -> Floats:
        return _c_transform(self, g)
