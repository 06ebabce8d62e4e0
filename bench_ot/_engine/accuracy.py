"""What the reader of a result is promised, beyond its residual. See docs/accuracy.md."""

import math
from typing import NamedTuple

DEFAULT_TOL = 1e-6
VALUES, AT_POINTS = 100.0, 1000.0  # the allowed relative errors, as multiples of tol

BELOW_THE_FLOOR = "its {} is too near 0 for float64 to give it to {:g} of its size"
UNVOUCHED = "float64 cannot vouch for its cost and objective"
AT_FLOOR = UNVOUCHED + " to {:g} of their size at this eta"
UNDERFLOW = (
    "the plan's mass underflows to 0, since destroying mass is far cheaper than moving it; "
    "raise rho or rescale the cost"
)


class Accuracy(NamedTuple):
    share: float  # the relative error that a value may have
    cost: bool = True  # whether the cost will be read
    objective: bool = True
    baseline: float = 0.0  # what the reader subtracts from the objective
    # The most that a column's mass, and its logarithm, may be off beyond rounding.
    marginal_error: float = math.inf
    step: float = math.inf
    potentials: bool = False  # whether their error should be bounded
    is_connected: bool = False  # whether the plans are known to connect all the points

    @classmethod
    def at(cls, tol: float) -> "Accuracy":
        return cls(VALUES * max(tol, DEFAULT_TOL))

    @property
    def point_share(self) -> float:
        """The share of its range by which a gradient, a dual or a map may be off."""
        return self.share * (AT_POINTS / VALUES)

    def remark(self, cost: tuple[float, float], objective: tuple[float, float]) -> str:
        """The message if rounding spoils a value. Each argument is a value and its rounding."""
        for name, (value, error) in ("transport cost", cost), ("objective", objective):
            if error > self.share * abs(value):
                return BELOW_THE_FLOOR.format(name, self.share)
        return ""


def excess_of(error: float, allowed: float) -> float:
    """The factor by which an error is too large."""
    return error / allowed if allowed > 0 else math.inf if error > 0 else 0.0
