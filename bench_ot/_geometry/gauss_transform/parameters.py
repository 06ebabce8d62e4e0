"""Chooses the lattice of a Gauss transform, and estimates the work on it.

Lengths are in units of sqrt(eta). Work is in nanoseconds of one core, and only ranks choices.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bench_ot._kernels.core.constants import BLOCK

# An axis has two sums. Each is a trapezoid rule with an error of 2 e^-depth, truncated at e^-depth.
ERRORS_PER_AXIS = 5.0
LARGEST_THETA = 0.25  # beyond 1/3, another term of the trapezoid rule's error would dominate
SHIFTS = (2, 3, 4, 5, 6, 7, 8, 10, 13, 16, 20)
EXPONENT_RANGE = 630.0  # the range of exponents that a patch can sum outside the log domain
PATCH_SIDES = (8, 64)
MOST_NODES = 2**24


def convolution_work(sides: Sequence[int], rates: Sequence[float]) -> float:
    """Estimates one log-sum-exp on a grid whose steps cost `rates`; see c/strips.h."""
    nodes, work = math.prod(sides), 0.0
    for side, rate in zip(sides, rates, strict=True):
        rate = max(rate, 1e-200)
        tile = min(1 + math.sqrt(640 / rate), 64, side)
        band = min(2 * math.sqrt(42 / rate) + 2 * tile, side)
        simd_padding = max(BLOCK * side / nodes, 1.0)
        work += simd_padding * (5 + band * (0.06 + 3.5 / tile) + 0.15 * side / tile)
    return nodes * work


class LatticeParameters(NamedTuple):
    """Splits the Gaussian into three, with variances in the ratio theta : 1 - 2 theta : theta."""

    work: float  # the work of one log-sum-exp
    rate: float  # a window decays like exp(-rate d^2), at a distance of d nodes
    thetas: list[float]
    steps: list[float]  # the spacing of the nodes
    reaches: list[float]  # the half-width of a point's window, in nodes
    sides: list[int]
    patch_side: int

    @property
    def middle_rates(self) -> list[float]:
        return [h * h / (1 - 2 * theta) for h, theta in zip(self.steps, self.thetas, strict=True)]

    @property
    def log_scale(self) -> float:
        """The logarithm of the factor that makes the double sum equal the Gaussian."""
        axes = zip(self.steps, self.thetas, strict=True)
        return sum(math.log(h * h / (math.pi * t * math.sqrt(1 - 2 * t))) for h, t in axes)


def _with_shift(
    shift: int, radii: Sequence[float], points: int, depth: float
) -> LatticeParameters | None:
    """Returns a lattice on which a pair's terms peak within `shift` nodes of a window's centre."""
    rate, dimension = math.pi**2 / depth, len(radii)
    thetas = [min(1 / (1 + radius**2 / (rate * shift**2)), LARGEST_THETA) for radius in radii]
    steps = [math.sqrt(rate * theta * (1 - theta)) for theta in thetas]
    shifts = [theta * radius / h for theta, radius, h in zip(thetas, radii, steps, strict=True)]
    reaches = [depth / math.pi + each for each in shifts]
    halves = [(1 - t) * radius / h for t, radius, h in zip(thetas, radii, steps, strict=True)]
    sides = [2 * math.ceil(half + reach) + 2 for half, reach in zip(halves, reaches, strict=True)]
    sides[-1] += -sides[-1] % BLOCK
    # Along an axis, the exponents that can matter change by at most this from node to node.
    gradients = [2 * rate * each for each in shifts]
    spare = EXPONENT_RANGE - sum(s * (r + BLOCK) for s, r in zip(gradients, reaches, strict=True))
    widest = min(
        PATCH_SIDES[1] / (2 if dimension == 3 else 1), 2 * math.sqrt(EXPONENT_RANGE / rate) - 4
    )
    patch = int(min(spare / max(sum(gradients), 1e-9), widest))
    nodes = math.prod(sides)
    if patch < PATCH_SIDES[0] or rate * sum(r * r for r in reaches) > EXPONENT_RANGE:
        return None
    if nodes > MOST_NODES:
        return None
    lattice = LatticeParameters(0.0, rate, thetas, steps, reaches, sides, patch)
    separation = min(
        (2 * BLOCK * math.prod(2 * h + 1 for h in halves) / points) ** (1 / dimension), patch
    )
    window = math.prod(2 * reach + 2 + separation for reach in reaches)
    patches = math.prod(
        min(1 + 2 * half / patch, points) * min(patch + 2 * reach + 2, side)
        for half, reach, side in zip(halves, reaches, sides, strict=True)
    )
    work = points * (12 + 1.2 * sum(reaches) + 0.055 * window) + 3 * patches + 1e5
    return lattice._replace(work=work + convolution_work(sides, lattice.middle_rates))


def best_lattice(radii: Sequence[float], points: int, error: float) -> LatticeParameters | None:
    """Returns the lattice of least work for so many points, in a box of these half-widths."""
    if not max(radii) < MOST_NODES:
        return None
    depth = math.log(ERRORS_PER_AXIS * len(radii) / error)
    lattices = filter(None, (_with_shift(shift, radii, points, depth) for shift in SHIFTS))
    return min(lattices, default=None)
