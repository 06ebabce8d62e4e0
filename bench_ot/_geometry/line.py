"""A cost between points on a line, where sorting takes the place of a pass."""

from typing import NamedTuple

import numpy as np

from bench_ot._kernels.exact import envelope
from bench_ot._support.arrays import Floats, Indices

LONG_LINE = 2**16  # points: more than the cache holds


def _order(places: Floats) -> Indices:
    """Sorting is several times as fast as `argsort`, so each number's last digits hold its index.

    Numbers that agree in the rest are put right afterwards.
    """
    if len(places) < LONG_LINE:
        return np.argsort(places)
    mask, keys = (1 << len(places).bit_length()) - 1, places - places[len(places) // 2]
    bits = keys.view(np.int64)
    bits &= ~mask
    bits |= np.arange(len(places))
    keys.sort()
    is_close = keys[1:] - keys[:-1] <= np.spacing(max(-keys[0], keys[-1])) * 2 * mask
    bits &= mask
    close = np.flatnonzero(np.r_[is_close, False] | np.r_[False, is_close])
    bits[close] = bits[close[np.argsort(places[bits[close]])]]
    return bits


def in_order(places: Floats, chosen: Indices) -> Indices:
    """Some points' indices, which ascend, in the order of their places."""
    return _order(places) if len(chosen) == len(places) else chosen[_order(places[chosen])]


class Sorted(NamedTuple):
    places: Floats
    order: Indices | None  # None if they came in order

    @classmethod
    def of(cls, places: Floats) -> "Sorted":
        if (places[1:] >= places[:-1]).all():
            return cls(np.ascontiguousarray(places), None)
        order = _order(places)
        return cls(places[order], order)

    def arranged(self, values: Floats) -> Floats:
        return values if self.order is None else values.take(self.order, axis=-1)

    def restored(self, values: Floats) -> Floats:
        if self.order is None:
            return values
        given = np.empty_like(values)
        given[..., self.order] = values
        return given

    def origins(self, ranks: Indices) -> Indices:
        return ranks if self.order is None else self.order[ranks]


class Line(NamedTuple):
    """The cost is `unit` |x - y|^`power`."""

    x: Sorted
    y: Sorted
    unit: float
    power: int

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
