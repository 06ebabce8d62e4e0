"""Marginals that are capped, and not prescribed. The caps are those of a plan of mass 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bench_ot._problems.reduction import Stranded
from bench_ot._problems.transport import MASS_TOLERANCE
from bench_ot._support.arrays import Floats, Mask

TOTALS_ROUNDING = 1e-12  # the share by which `mass` may exceed a total
HIGHEST_CAP = 2.0  # a higher cap cannot bind a plan of mass 1


def _fits_float32(values: Any) -> bool:
    """Whether the values are exact in float32, from which they may have been widened."""
    return np.array_equal(np.asarray(values, np.float32), values)


def movable(mass: float, sides: Sequence[tuple[str, Floats, Mask]]) -> float:
    """`mass`, lowered to a side's total if it exceeds that only by float32's rounding.

    Each side has its name, its masses, and the points that can be used.
    """
    lowered = mass
    for name, given, usable in sides:
        if mass <= (1 + TOTALS_ROUNDING) * (total := float(given[usable].sum())):
            continue
        is_rounded = _fits_float32(mass) or any(_fits_float32(side[1]) for side in sides)
        least = mass / (1 + (MASS_TOLERANCE if is_rounded else TOTALS_ROUNDING))
        if given.sum() < least:
            raise ValueError(
                f"mass is {mass:.15g}, more than the {given.sum():.15g} that {name} has"
            )
        if total < least:
            raise Stranded(
                f"mass is {mass:.15g}, but only {total:.15g} of {name} has an "
                "allowed pair (the other costs are +inf)"
            )
        lowered = min(lowered, total)
    return lowered


def caps_of(given: Floats, usable: Mask, mass: float) -> Floats:
    """They add up to at least 1, whatever the rounding."""
    caps = np.minimum(given / mass, HIGHEST_CAP)
    return caps * usable / min(caps[usable].sum(), 1.0)


def marginal_price(caps: Floats, prices: Floats) -> float:
    """The water level at eta = 0: the price at which the cheapest points' caps first sum to 1."""
    order = np.flatnonzero(caps)
    order = order[np.argsort(prices[order])]
    held = caps[order].cumsum(dtype=np.longdouble)
    return float(prices[order[min(int(np.searchsorted(held, 1 - 1e-14)), len(order) - 1)]])


def within(sums: Floats, caps: Floats) -> Floats:
    """Masses near these that respect the caps, and add up to 1."""
    sums = np.minimum(sums, caps)
    if (total := sums.sum()) >= 1:
        return sums / total
    room = caps - sums
    # The missing mass goes to points that are in use if it fits, since others may be far away.
    near = np.minimum(room, sums)
    room = near if near.sum() >= 1 - total else room
    return sums + room * min((1 - total) / (room.sum() or 1.0), 1.0)
