"""The lattice that bridges two clouds, and the work of crossing it.

Lengths are in units of sqrt(eta). Work is in nanoseconds of one core, which only ranks choices.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bench_ot._kernels.core.constants import BLOCK

# Each of an axis's two sums is a trapezoid rule, off by 2 e^-depth, and is cut at e^-depth.
ERRORS_AN_AXIS = 5.0
LARGEST_THETA = 0.25  # beyond a third, another of the rule's errors would be the largest
SHIFTS = (2, 3, 4, 5, 6, 7, 8, 10, 13, 16, 20)
EXPONENT_RANGE = 630.0  # that plain numbers may span within a patch
PATCH_SIDES = (8, 64)
MOST_NODES = 2**24


def depth_for(error: float, dimension: int) -> float:
    return math.log(ERRORS_AN_AXIS * dimension / error)


def convolution_work(sides: Sequence[int], rates: Sequence[float]) -> float:
    """For one log-sum-exp on a grid whose steps cost `rates`; see c/strips.h."""
    nodes, work = math.prod(sides), 0.0
    for side, rate in zip(sides, rates, strict=True):
        rate = max(rate, 1e-200)
        tile = min(1 + math.sqrt(640 / rate), 64, side)
        band = min(2 * math.sqrt(42 / rate) + 2 * tile, side)
        idle_lanes = max(BLOCK * side / nodes, 1.0)
        work += idle_lanes * (5 + band * (0.06 + 3.5 / tile) + 0.15 * side / tile)
    return nodes * work


class Layout(NamedTuple):
    """A Gaussian is the convolution of three, of variances theta, 1 - 2 theta and theta."""

    work: float  # of one log-sum-exp
    rate: float
    thetas: list[float]
    steps: list[float]
    reaches: list[float]  # of a point's window, in nodes
    sides: list[int]
    patch_side: int

    @property
    def middle_rates(self) -> list[float]:
        return [h * h / (1 - 2 * theta) for h, theta in zip(self.steps, self.thetas, strict=True)]

    @property
    def log_scale(self) -> float:
        """Of the factor that makes the double sum equal the Gaussian."""
        axes = zip(self.steps, self.thetas, strict=True)
        return sum(math.log(h * h / (math.pi * t * math.sqrt(1 - 2 * t))) for h, t in axes)


def _with_shift(shift: int, radii: Sequence[float], points: int, depth: float) -> Layout | None:
    """The middle of a bridge from x to y lies theta y from that to 0: at most `shift` nodes."""
    rate, dimension = math.pi**2 / depth, len(radii)
    thetas = [min(1 / (1 + radius**2 / (rate * shift**2)), LARGEST_THETA) for radius in radii]
    steps = [math.sqrt(rate * theta * (1 - theta)) for theta in thetas]
    shifts = [theta * radius / h for theta, radius, h in zip(thetas, radii, steps, strict=True)]
    reaches = [depth / math.pi + own for own in shifts]
    halves = [(1 - t) * radius / h for t, radius, h in zip(thetas, radii, steps, strict=True)]
    sides = [2 * math.ceil(half + reach) + 2 for half, reach in zip(halves, reaches, strict=True)]
    sides[-1] += -sides[-1] % BLOCK
    # Along an axis, the exponents that can matter change by at most this from node to node.
    slopes = [2 * rate * own for own in shifts]
    spare = EXPONENT_RANGE - sum(s * (r + BLOCK) for s, r in zip(slopes, reaches, strict=True))
    widest = min(
        PATCH_SIDES[1] / (2 if dimension == 3 else 1), 2 * math.sqrt(EXPONENT_RANGE / rate) - 4
    )
    patch = int(min(spare / max(sum(slopes), 1e-9), widest))
    nodes = math.prod(sides)
    if patch < PATCH_SIDES[0] or rate * sum(r * r for r in reaches) > EXPONENT_RANGE:
        return None
    if nodes > MOST_NODES:
        return None
    layout = Layout(0.0, rate, thetas, steps, reaches, sides, patch)
    apart = min(
        (2 * BLOCK * math.prod(2 * h + 1 for h in halves) / points) ** (1 / dimension), patch
    )
    window = math.prod(2 * reach + 2 + apart for reach in reaches)
    patches = math.prod(
        min(1 + 2 * half / patch, points) * min(patch + 2 * reach + 2, side)
        for half, reach, side in zip(halves, reaches, sides, strict=True)
    )
    work = points * (12 + 1.2 * sum(reaches) + 0.055 * window) + 3 * patches + 1e5
    return layout._replace(work=work + convolution_work(sides, layout.middle_rates))


def best_layout(radii: Sequence[float], points: int, error: float) -> Layout | None:
    """For two clouds with so many points in all, within a box of these half-widths."""
    if not max(radii) < MOST_NODES:
        return None
    depth = depth_for(error, len(radii))
    layouts = filter(None, (_with_shift(shift, radii, points, depth) for shift in SHIFTS))
    return min(layouts, default=None)
