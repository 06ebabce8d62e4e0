"""An axis's range, and ticks whose labels have room."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from bench_ot._support.arrays import Floats

RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
MARGIN, CLEARANCE = 0.06, 0.09  # of the range; in inches


def _in_powers(value: float) -> str:
    digits, exponent = f"{value:.2e}".split("e")
    factor = "" if float(digits) == 1 else f"{float(digits):g}·"
    return f"{factor}10{str(int(exponent)).translate(RAISED)}"


def _labels(ticks: Sequence[float]) -> list[str]:
    is_plain = all(tick == 0 or 1e-3 <= abs(tick) < 1e5 for tick in ticks)
    plain = (f"{tick:.0f}" if tick >= 100 else f"{tick:.3g}" for tick in ticks)
    return list(plain) if is_plain else [_in_powers(tick) if tick else "0" for tick in ticks]


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    is_log: bool

    @classmethod
    def about(cls, values: Floats, is_log: bool) -> "Scale":
        seen = np.log10(values) if is_log else values
        low, high = (float(seen.min()), float(seen.max())) if seen.size else (0.0, 1.0)
        margin = max(MARGIN * (high - low), (0.3 - (high - low)) / 2 if is_log else 0.0) or 0.5
        low, high = low - margin, high + margin
        return cls(10**low, 10 ** min(high, 308), True) if is_log else cls(low, high, False)

    def share(self, values: Floats) -> Floats:
        """How far along the axis they lie."""
        warp = np.log if self.is_log else np.asarray
        return np.asarray((warp(values) - warp(self.low)) / (warp(self.high) - warp(self.low)))

    def value(self, shares: Floats) -> Floats:
        if self.is_log:
            return np.exp(math.log(self.low) * (1 - shares) + math.log(self.high) * shares)
        return self.low + shares * (self.high - self.low)

    def _round_numbers(self) -> list[float]:
        choices = [[float(x) for x in MaxNLocator(5).tick_values(self.low, self.high)]]
        if self.is_log:
            decades = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)))
            choices[:0] = ([f * 10.0**d for d in decades for f in own] for own in ([1], [1, 2, 5]))
        inside = [[tick for tick in own if self.low <= tick <= self.high] for own in choices]
        return next((own for own in inside if len(own) > 2), inside[-1])

    def ticks(
        self, length: float, extent: Callable[[str], float], wanted: Sequence[float] = ()
    ) -> dict[float, str]:
        """On an axis of that length: the `wanted` ones if all fit, else round ones, thinned."""
        usual = self._round_numbers()
        for ticks in [list(wanted), *(usual[::stride] for stride in range(1, len(usual) + 1))]:
            labels, places = _labels(ticks), length * self.share(np.array(ticks))
            pairs = itertools.pairwise(zip(places, map(extent, labels), strict=True))
            if ticks and all(b - a >= (u + v) / 2 + CLEARANCE for (a, u), (b, v) in pairs):
                return dict(zip(ticks, labels, strict=True))
        return {}
