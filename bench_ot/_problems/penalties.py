"""The KL penalties on the marginals, and the closed forms that depend on the total masses.

A plan is its mass M times a plan P of mass 1. The best P does not depend on the totals A and B. If
its objective is W, then

    (eta + rho_a + rho_b) ln M = (eta + rho_a) ln A + (eta + rho_b) ln B - W.

The formulas here are arranged to stay accurate as either rho goes to infinity.
"""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._support.arrays import Floats, safe_log, unboxed

SOFTEST = 1e100  # a cap on eta / rho, at which the marginal is as good as unconstrained
MOST_GROWTH = 300.0  # the most that negative costs may add to the log of the plan's mass
VANISHED = 2000.0  # exp(-VANISHED) times any totals and any growth is 0
# An empty measure's mass gradient is -inf, so it is taken at this share of the other side's total.
FAINT_SHARE = 1e-6
Values = Any  # floats, or arrays of them


def growth(x: Values) -> Values:
    """expm1(x) / x, which is 1 at x = 0."""
    if isinstance(x, float):
        return math.expm1(min(x, 700.0)) / x if x else 1.0
    return np.divide(np.expm1(np.minimum(x, 700.0)), x, out=np.ones_like(x), where=x != 0)


def kl(masses: Floats, reference: Floats) -> Floats:
    """The KL divergence along the last axis. It stays accurate for close arguments."""
    with np.errstate(all="ignore"):
        change = (masses - reference) / reference
        near = masses * np.log1p(change) - (masses - reference)
        far = masses * (safe_log(masses) - safe_log(reference)) + (reference - masses)
    return np.where(masses > 0, np.where(np.abs(change) < 0.5, near, far), reference).sum(axis=-1)


class Lifted(NamedTuple):
    """The plan's mass and the objective, at the user's totals."""

    log_mass: Values
    prices: tuple[Values, Values]  # rho_a ln(A / M) and rho_b ln(B / M)
    net_objective: Values  # the objective without its term eta A B, which cancels in a divergence
    objective: Values


class Penalties(NamedTuple):
    """rho_a and rho_b. An infinite one makes its marginal exact."""

    rows: float
    columns: float

    @classmethod
    def of(cls, rho: Any, eta: float) -> "Penalties":
        """Checks a user's number or pair."""
        if not eta:
            raise ValueError(
                "eta must be positive where there is a rho; partial transport allows 0"
            )
        given = rho.tolist() if hasattr(rho, "tolist") else rho
        pair = list(map(unboxed, given)) if isinstance(given, list | tuple) else [given, given]
        if len(pair) != 2:
            raise ValueError(f"rho must be a number or a pair of them, not {len(pair)} values")
        for each in pair:
            is_number = isinstance(each, float | numbers.Real) and not isinstance(each, bool)
            if not (is_number and each > 0):
                raise ValueError(f"rho must be positive, or inf for an exact side, not {rho!r}")
        return cls(float(pair[0]), float(pair[1]))

    @classmethod
    def if_given(cls, rho: Any, eta: float) -> "Penalties | None":
        return None if rho is None else cls.of(rho, eta)

    def __str__(self) -> str:
        is_one = self.rows == self.columns
        return f"{self.rows:.4g}" if is_one else f"({self.rows:.4g}, {self.columns:.4g})"

    @property
    def are_infinite(self) -> bool:
        return min(self) == math.inf

    def refuse_overflow(self, geometry: Geometry, price: float) -> None:
        """Raises if negative costs would overflow the mass; a cost of -price multiplies it by e."""
        if geometry.may_be_negative and -geometry.range[0] > MOST_GROWTH * price:
            raise ValueError(
                f"costs as low as {geometry.range[0]:.4g} would create more mass than float64 "
                f"holds at rho {self}; raise the costs or rho"
            )

    def check_empty(self, name: str, axis: int, geometry: Geometry) -> None:
        """Raises unless an empty measure is allowed: the other side's mass must be destroyed."""
        if (max(self) if geometry.forbids else self[1 - axis]) == math.inf:
            sides = (
                "both sides, as some pairs are forbidden" if geometry.forbids else "the other side"
            )
            raise ValueError(f"{name} is empty, which needs a finite rho on {sides}")

    def log_empty_total(self, eta: float, axis: int) -> float:
        """A finite substitute for ln 0 as an empty measure's log total; it gives the limits."""
        return -VANISHED / max(self.shares(eta)[axis], 1 / SOFTEST)

    def empty_shift(self, eta: float, total: Values, other: Values, axis: int) -> Values:
        """What to add to a side's potentials for its mass gradient, if either side is empty."""
        rise = safe_log(FAINT_SHARE * other) - self.log_empty_total(eta, axis)
        return np.where(other == 0, np.inf, np.where(total == 0, self.joint(eta) * rise, 0.0))

    def softness(self, eta: float) -> tuple[float, float]:
        """eta / rho for each side, which is 0 for an exact marginal."""
        return min(eta / self.rows, SOFTEST), min(eta / self.columns, SOFTEST)

    def softness_for_kernels(self, eta: float) -> tuple[float, float]:
        """It avoids (0, 0), which the kernels take for `Transport` with its different entropy."""
        return (1e-200, 1e-200) if self.are_infinite else self.softness(eta)

    def powers(self, eta: float) -> tuple[float, float]:
        """Each side's power tau: a point's mass is proportional to exp(tau * its log-sum-exp)."""
        return eta / (eta + self.rows), eta / (eta + self.columns)

    def coupling(self, eta: float) -> float:
        """The factor by which a Sinkhorn step multiplies a smooth error in v."""
        return 1 / math.prod(1 + softness for softness in self.softness(eta))

    def shares(self, eta: float) -> tuple[float, float]:
        """Each rho's share of eta + rho_a + rho_b."""
        if self.are_infinite:
            return 0.5, 0.5
        rho_a, rho_b = self
        return 1 / (1 + (eta + rho_b) / rho_a), 1 / (1 + (eta + rho_a) / rho_b)

    def joint(self, eta: float) -> float:
        """rho_a rho_b / (eta + rho_a + rho_b), or 0 if both sides are exact."""
        return 0.0 if self.are_infinite else min(self) * max(self.shares(eta))

    def lifted(self, eta: float, log_a: Values, log_b: Values, value: Values) -> Lifted:
        """Scales a plan of mass 1 with the objective W = `value` to the totals A and B."""
        (of_a, of_b), total, log_ratio = self.shares(eta), eta + sum(self), log_a - log_b
        joint, log_ratio = self.joint(eta) * log_ratio, log_ratio * (not self.are_infinite)
        excess_a, excess_b = value - eta * log_b, value - eta * log_a
        lost_a, lost_b = excess_a / total + of_b * log_ratio, excess_b / total - of_a * log_ratio
        prices = of_a * excess_a + joint, of_b * excess_b - joint
        a, b, mass = np.exp(log_a), np.exp(log_b), np.exp(np.minimum(log_a - lost_a, 700.0))
        penalties = a * prices[0] * growth(-lost_a) + b * prices[1] * growth(-lost_b)
        return Lifted(
            log_a - lost_a, prices, penalties - eta * mass, penalties + eta * (a * b - mass)
        )

    def mass_gradient(self, eta: float, potentials: Floats, axis: int) -> Floats:
        """The gradient of `Lifted.net_objective` in one side's masses, from its potentials."""
        if (rho := self[axis]) == math.inf:
            return potentials - eta
        return -eta - (eta + rho) * np.expm1(np.minimum(-potentials / rho, 700))
