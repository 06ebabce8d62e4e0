"""Decides when pairs are swept together, as matrix products with one shared Gibbs kernel."""

import math

import numpy as np

from bench_ot._geometry.base import MOST_PACKED_ENTRIES, Geometry
from bench_ot._geometry.protocols import Separable
from bench_ot._solvers.core.small import SharedKernel
from bench_ot._support.arrays import Floats

FEWEST_PAIRS = 4
MOST_AXES, LONGEST_SIDE = 4, 512
MOST_POINTS = 4096  # a larger grid gains more from auto's coarse steps
# The time for a product's term and for a point, where an entry of a pair swept alone takes 1.
TERM, POINT = 0.4, 8.0
LONGEST_RANGE = 600.0  # times eta; beyond it, a pair gains more from eta-scaling and Newton's steps


def _factors(geometry: Geometry) -> list[Floats] | None:
    """Matrices whose sum, each along its own axis, is the cost."""
    if not isinstance(geometry, Separable):
        return None
    axes = [
        (side, unit)
        for side, unit in zip(geometry.sides, geometry.unit_costs, strict=True)
        if side > 1
    ]
    if not 1 < len(axes) <= MOST_AXES or max(geometry.sides) > LONGEST_SIDE:
        return None
    steps = [np.abs(np.subtract.outer(*[np.arange(float(side))] * 2)) for side, _ in axes]
    return [unit * step**geometry.metric.power for step, (_, unit) in zip(steps, axes, strict=True)]


def kernel_if_faster(geometry: Geometry, eta: float, pair_entries: float) -> SharedKernel | None:
    """`pair_entries` counts those between a usual pair's points that have mass."""
    if not eta or max(geometry.shape) > MOST_POINTS:
        return None
    factors, entries = _factors(geometry), math.prod(geometry.shape)
    terms = geometry.shape[0] * sum(map(len, factors)) if factors else entries
    if terms > MOST_PACKED_ENTRIES or TERM * terms + POINT * sum(geometry.shape) > pair_entries:
        return None
    low, high = geometry.range
    if geometry.forbids or high - low > LONGEST_RANGE * eta:
        return None
    return SharedKernel(factors or [geometry.matrix()], eta, max(-low, high))
