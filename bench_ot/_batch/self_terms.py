"""What a divergence asks of its cost, and how its terms are put together."""

import numpy as np

from bench_ot._engine.goal import Goal
from bench_ot._problems.penalties import Penalties
from bench_ot._support.arrays import Floats

SYMMETRIC_WITHIN = 1e-5  # a cost that was computed in float32 is off by nearly that


def require_symmetry(asymmetry: float) -> None:
    if not asymmetry <= SYMMETRIC_WITHIN:
        raise ValueError(
            "a divergence needs the cost from each measure to itself: "
            "give a symmetric cost on one support, or the points of each measure"
        )


def require_one_rho(rho: Penalties | None) -> None:
    if rho and rho.rows != rho.columns:
        raise ValueError(f"a divergence needs the same rho on both sides, not {rho}")


def without_rounding(
    cross: Floats, halves: Floats, eta: float, goal: Goal, mass: Floats | float = 1.0
) -> Floats:
    """The difference, but 0 where it is negative by no more than its terms' error."""
    difference = np.where(cross == np.inf, np.inf, cross - halves)
    error = (goal.target.tol or 0.0) * eta * mass + 1e-13 * np.abs(halves)
    return np.where((difference < 0) & (-difference <= error), 0.0, difference)
