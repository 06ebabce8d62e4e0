"""A cost between points on a line or a circle, where sorting replaces a pass over all pairs."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bench_ot._kernels.exact import envelope
from bench_ot._support.arrays import Floats, Indices

LONG_LINE = 2**16  # this many points no longer fit in the cache


def _order(coordinates: Floats) -> Indices:
    """Returns the argsort of the coordinates, by a plain sort, which is several times as fast.

    Each number's low bits are replaced by its index. Numbers that then nearly tie are sorted again.
    """
    if len(coordinates) < LONG_LINE:
        return np.argsort(coordinates)
    mask, keys = (
        (1 << len(coordinates).bit_length()) - 1,
        coordinates - coordinates[len(coordinates) // 2],
    )
    bits = keys.view(np.int64)
    bits &= ~mask
    bits |= np.arange(len(coordinates))
    keys.sort()
    is_close = keys[1:] - keys[:-1] <= np.spacing(max(-keys[0], keys[-1])) * 2 * mask
    bits &= mask
    close = np.flatnonzero(np.r_[is_close, False] | np.r_[False, is_close])
    bits[close] = bits[close[np.argsort(coordinates[bits[close]])]]
    return bits


def in_order(coordinates: Floats, chosen: Indices) -> Indices:
    """Sorts the ascending indices `chosen` by their points' coordinates."""
    is_all = len(chosen) == len(coordinates)
    return _order(coordinates) if is_all else chosen[_order(coordinates[chosen])]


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
        if (places[1:] >= places[:-1]).all():
            return cls(np.ascontiguousarray(places), None)
        order = _order(places)
        return cls(places[order], order)

    def arranged(self, values: Floats) -> Floats:
        return values if self.order is None else values.take(self.order, axis=-1)

    def restored(self, values: Floats) -> Floats:
        return values if self.order is None else unpermuted(values, self.order)

    def origins(self, ranks: Indices) -> Indices:
        return ranks if self.order is None else self.order[ranks]


class Line(NamedTuple):
    """The cost is `unit` |x - y|^`power`."""

    x: Sorted
    y: Sorted
    unit: float
    power: float

    def c_transform(self, g: Floats) -> Floats:
        values = np.ascontiguousarray(-self.y.arranged(g))
        least = envelope.minima(self.x.places, self.y.places, values, self.unit, self.power)
        return self.x.restored(least)

    @property
    def range(self) -> tuple[float, float]:
        x, y = self.x.places, self.y.places
        farthest = max(x[-1] - y[0], y[-1] - x[0])
        nearest = self.c_transform(np.zeros((1, len(y)))).min()
        return float(nearest), float(self.unit * farthest**self.power)


class Circle(NamedTuple):
    """The cost is the shorter arc to the `power`. All the points lie within one `period`."""

    x: Sorted
    y: Sorted
    period: float
    power: float

    def c_transform(self, g: Floats) -> Floats:
        """It is that of a line with the targets' copies that are within half a period."""
        places = (self.y.places + self.period * np.array([[-1.0], [0.0], [1.0]])).ravel()
        places, reach = np.maximum.accumulate(places), 0.501 * self.period
        near = slice(*np.searchsorted(places, self.x.places[[0, -1]] + [-reach, reach]))
        line = Line(self.x, Sorted(places[near], None), 1.0, self.power)
        return line.c_transform(np.tile(self.y.arranged(g), 3)[:, near])
