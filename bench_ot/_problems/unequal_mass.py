"""What the problems with penalised or capped marginals share. Their masses may have any total.

The reduced problem is normalised to a mass of 1, and its answer is scaled back. Each sweep also
scales its plans to a mass of 1, so a residual is relative to the mass that is moved.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry import offsets
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.offsets import Offsets
from bench_ot._plans.base import Plans
from bench_ot._plans.scaled import ScaledPlans
from bench_ot._problems.masses import normalised
from bench_ot._problems.reduction import Reduced
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._problems.sweep import Sweep
from bench_ot._support.arrays import Floats, Indices, Mask, as_numbers, frozen

LARGEST_TOTAL = 1e140  # the product of two totals must be finite
TOTALS_RANGE = f"must lie between {1 / LARGEST_TOTAL:g} and {LARGEST_TOTAL:g}; rescale the masses"


@dataclass(frozen=True, kw_only=True)
class UnequalMassSweep(Sweep):
    eta: float
    find_rows: Callable[[], Floats]  # computes the row marginals, which are seldom needed
    next_q: Floats  # q after the Sinkhorn step
    next_dual: float  # dual + gain, computed without cancellation
    log_mass: float = 0.0  # the log of the plans' mass at v, before they were scaled to 1

    @cached_property
    def rows(self) -> Floats:
        return self.find_rows()

    @property
    def wanted_q(self) -> Floats:
        return np.atleast_2d(self.next_q)


def as_unequal(state: Sweep) -> UnequalMassSweep:
    assert isinstance(state, UnequalMassSweep)
    return state


class Masses:
    """A user's masses as `given`, their `shares` of a total of 1, and their `log_total`."""

    is_empty = False

    def __init__(
        self, values: ArrayLike | None, name: str, points: int, log_empty: float | None = None
    ) -> None:
        """If `log_empty` is given, masses that are all 0 count as equal, with that log total."""
        if values is None:
            self.shares = self.given = normalised(np.ones(points), name)[0]
            self.log_total = 0.0
            return
        self.given = frozen(np.array(as_numbers(values, name), dtype=np.float64, order="C"))
        if log_empty is not None and not self.given.any():
            self.shares = normalised(np.ones_like(self.given), name)[0]
            self.log_total, self.is_empty = log_empty, True
            return
        self.shares, self.log_total = normalised(self.given, name)
        if abs(self.log_total) > math.log(LARGEST_TOTAL):
            raise ValueError(f"the total of {name} {TOTALS_RANGE}")

    def kept(self, has_partner: Mask | None) -> tuple[Floats, float]:
        """The shares renormalised over the points with an allowed pair, and ln of their sum."""
        if has_partner is None or has_partner[self.shares.ravel() > 0].all():
            return self.shares, 0.0
        shares = self.shares * has_partner.reshape(self.shares.shape)
        return shares / shares.sum(), math.log(shares.sum())


def without_constant(geometry: Geometry, eta: float) -> tuple[Geometry, Offsets] | None:
    """Subtracts a matrix's least entry, if that is large enough to cost digits."""
    if not isinstance(geometry, DenseGeometry):
        return None
    (low, high), (n, k) = geometry.range, geometry.shape
    if not offsets.matter(abs(low), high - low, eta):
        return None
    rest = DenseGeometry.of([geometry.matrix(a) - low for a in range(geometry.matrices)])
    return rest, Offsets(np.full((1, n), low), np.zeros((1, k)))


class UnequalMass(SemiDual):
    @abstractmethod
    def _reduced_masses(self) -> tuple[Sequence[Floats], Floats, Floats | None]:
        """The masses, normalised for a plan of mass 1."""

    def _reduced(self, order_rows: Callable[[Indices], Indices], columns: Indices) -> Reduced:
        reduced = super()._reduced(order_rows, columns)
        reduced.constant = float(reduced.offsets.rows[0, 0]) if reduced.offsets else 0.0
        return reduced

    def _without_offsets(self, reduced: Reduced) -> tuple[Geometry, Offsets] | None:
        return without_constant(reduced.geometry, self.eta)

    @property
    def _column_masses(self) -> tuple[Floats, Floats]:
        """The reduced columns' caps or penalised masses, and their logarithms."""
        assert self.reduced.beta is not None and self.reduced.log_beta is not None
        return self.reduced.beta, self.reduced.log_beta

    @property
    def plan_scales(self) -> Floats:
        return np.full(self.reduced.m, self.scale)

    def row_marginals(self, state: Sweep) -> Floats:
        return as_unequal(state).rows

    def lifted_plans(self, plans: Plans) -> Plans:
        return ScaledPlans(plans, self.plan_scales)
