"""What a divergence asks of its cost, and how its terms are put together."""

import numpy as np

from bench_ot._engine.goal import Goal
from bench_ot._support.arrays import Floats

SYMMETRIC_WITHIN = 1e-5  # a cost that was computed in float32 is off by nearly that


def require_symmetry(asymmetry: float) -> None:
    if not asymmetry <= SYMMETRIC_WITHIN:
        raise ValueError(
            "a divergence needs the cost from each measure to itself: "
            "give a symmetric cost on one support, or the points of each measure"
        )


def without_rounding(cross: Floats, halves: Floats, eta: float, goal: Goal) -> Floats:
    """The difference, but 0 where it is negative by no more than its terms' error."""
    difference = np.where(cross == np.inf, np.inf, cross - halves)
    error = (goal.target.tol or 0.0) * eta + 1e-13 * np.abs(halves)
    return np.where((difference < 0) & (-difference <= error), 0.0, difference)
