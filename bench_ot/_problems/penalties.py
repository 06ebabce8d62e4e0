"""The prices of creating and destroying mass, and what follows from them and the totals alone.

A plan is its mass M times a plan P of mass 1. The best P does not depend on the totals A and B,
and if its objective is W, then (eta + rho_a + rho_b) ln M = (eta + rho_a) ln A + (eta + rho_b) ln B
- W. Everything here is written so that it holds as a rho goes to infinity.
"""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.protocols import Embedded
from bench_ot._support.arrays import Floats, safe_log, unboxed

SOFTEST = 1e100  # eta / rho; as good as a marginal that is free
MOST_GROWTH = 300.0  # of the mass's logarithm, by negative costs
VANISHED = 2000.0  # exp(-VANISHED) times any totals and any growth is 0
FAINT_SHARE = 1e-6  # of the other side's total: a blank measure's slope is -inf, and is taken here
Values = Any  # floats, or arrays of them


def growth(x: Values) -> Values:
    """expm1(x) / x."""
    if isinstance(x, float):
        return math.expm1(min(x, 700.0)) / x if x else 1.0
    return np.divide(np.expm1(np.minimum(x, 700.0)), x, out=np.ones_like(x), where=x != 0)


def kl(masses: Floats, reference: Floats) -> Floats:
    """Along the last axis. It keeps its digits when the two are close, as a large rho needs."""
    with np.errstate(all="ignore"):
        change = (masses - reference) / reference
        near = masses * np.log1p(change) - (masses - reference)
        far = masses * (safe_log(masses) - safe_log(reference)) + (reference - masses)
    return np.where(masses > 0, np.where(np.abs(change) < 0.5, near, far), reference).sum(axis=-1)


class Lifted(NamedTuple):
    log_mass: Values
    prices: tuple[Values, Values]  # rho_a ln(A / M) and rho_b ln(B / M)
    own: Values  # the objective but for eta A B, which cancels in a divergence
    objective: Values


class Penalties(NamedTuple):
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
        """A cost of -price multiplies the mass by e."""
        if not isinstance(geometry, Embedded) and -geometry.range[0] > MOST_GROWTH * price:
            raise ValueError(
                f"costs as low as {geometry.range[0]:.4g} would create more mass than float64 "
                f"holds at rho {self}; raise the costs or rho"
            )

    def refuse_blank(self, name: str, axis: int, geometry: Geometry) -> None:
        """For a measure without any mass, opposite which all must be destroyed."""
        if (max(self) if geometry.forbids else self[1 - axis]) == math.inf:
            sides = (
                "both sides, as some pairs are forbidden" if geometry.forbids else "the other side"
            )
            raise ValueError(f"{name} is empty, which needs a finite rho on {sides}")

    def log_blank(self, eta: float, axis: int) -> float:
        """Stands in for ln 0 as a blank measure's total: values are then at their limits."""
        return -VANISHED / max(self.shares(eta)[axis], 1 / SOFTEST)

    def blank_shift(self, eta: float, own: Values, other: Values, axis: int) -> Values:
        """What `slopes` needs added to a side's potentials, from its total and the other's."""
        rise = safe_log(FAINT_SHARE * other) - self.log_blank(eta, axis)
        return np.where(other == 0, np.inf, np.where(own == 0, self.joint(eta) * rise, 0.0))

    def softness(self, eta: float) -> tuple[float, float]:
        return min(eta / self.rows, SOFTEST), min(eta / self.columns, SOFTEST)

    def softness_for_kernels(self, eta: float) -> tuple[float, float]:
        """They take 0 on both sides for `Transport`, whose entropy is another."""
        return (1e-200, 1e-200) if self.are_infinite else self.softness(eta)

    def tilts(self, eta: float) -> tuple[float, float]:
        """A point's mass goes with this power of its sum."""
        return eta / (eta + self.rows), eta / (eta + self.columns)

    def coupling(self, eta: float) -> float:
        """The share of a smooth error in the potentials that a plain step leaves."""
        return 1 / math.prod(1 + softness for softness in self.softness(eta))

    def shares(self, eta: float) -> tuple[float, float]:
        """Of each rho in eta + rho_a + rho_b."""
        if self.are_infinite:
            return 0.5, 0.5
        return 1 / (1 + (eta + self.columns) / self.rows), 1 / (
            1 + (eta + self.rows) / self.columns
        )

    def joint(self, eta: float) -> float:
        """rho_a rho_b / (eta + rho_a + rho_b); 0 if both sides are exact, and the totals equal."""
        return 0.0 if self.are_infinite else min(self) * max(self.shares(eta))

    def lifted(self, eta: float, log_a: Values, log_b: Values, value: Values) -> Lifted:
        """Unbalanced transport, from the logarithms of its totals and the objective W."""
        (of_a, of_b), total, uneven = self.shares(eta), eta + sum(self), log_a - log_b
        joint, uneven = self.joint(eta) * uneven, uneven * (not self.are_infinite)
        excess_a, excess_b = value - eta * log_b, value - eta * log_a
        lost_a, lost_b = excess_a / total + of_b * uneven, excess_b / total - of_a * uneven
        prices = of_a * excess_a + joint, of_b * excess_b - joint
        a, b, mass = np.exp(log_a), np.exp(log_b), np.exp(np.minimum(log_a - lost_a, 700.0))
        penalties = a * prices[0] * growth(-lost_a) + b * prices[1] * growth(-lost_b)
        return Lifted(
            log_a - lost_a, prices, penalties - eta * mass, penalties + eta * (a * b - mass)
        )

    def lifted_from_totals(
        self, eta: float, totals: tuple[Floats, Floats], value: Floats
    ) -> Lifted:
        """Where a total is 0, the prices are those that `slopes` needs."""
        a, b = totals
        if a.all() and b.all():
            return self.lifted(eta, np.log(a), np.log(b), value)
        log_a, log_b = (np.maximum(safe_log(totals[i]), self.log_blank(eta, i)) for i in (0, 1))
        found = self.lifted(eta, log_a, log_b, value)
        shifts = self.blank_shift(eta, a, b, 0), self.blank_shift(eta, b, a, 1)
        return found._replace(prices=(found.prices[0] + shifts[0], found.prices[1] + shifts[1]))

    def slopes(self, eta: float, potentials: Floats, axis: int) -> Floats:
        """Of `Lifted.own` in a side's masses, from its potentials f: a point keeps e^(-f / rho)."""
        if (rho := self[axis]) == math.inf:
            return potentials - eta
        return -eta - (eta + rho) * np.expm1(np.minimum(-potentials / rho, 700))
