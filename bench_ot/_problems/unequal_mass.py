"""What the kinds share whose marginals are penalised or capped, and whose masses have any total.

Their reduced problem has totals of 1, and its answer is scaled back. Its sweeps are scaled once
more, to plans of mass 1, so a residual is a share of the mass that is moved.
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

LARGEST_TOTAL = 1e140  # the product of two must be finite
TOTALS_RANGE = f"must lie between {1 / LARGEST_TOTAL:g} and {LARGEST_TOTAL:g}; rescale the masses"


@dataclass(frozen=True, kw_only=True)
class UnequalMassSweep(Sweep):
    eta: float
    find_rows: Callable[[], Floats]
    goal: Floats  # what the plain step makes of q
    promised: float  # dual + gain, without their cancellation
    log_mass: float = 0.0  # of the reduced problem's plans at v

    @cached_property
    def rows(self) -> Floats:
        return self.find_rows()

    @property
    def goals(self) -> Floats:
        return np.atleast_2d(self.goal)


def relaxed(point: Sweep) -> UnequalMassSweep:
    assert isinstance(point, UnequalMassSweep)
    return point


class Masses:
    """A user's masses as given, the same with a total of 1, and the logarithm of their total."""

    is_blank = False

    def __init__(
        self, values: ArrayLike | None, name: str, points: int, log_blank: float | None = None
    ) -> None:
        """With `log_blank`, masses that are all zero pass as equal ones with that total."""
        if values is None:
            self.shares = self.given = normalised(np.ones(points), name)[0]
            self.log_total = 0.0
            return
        self.given = frozen(np.array(as_numbers(values, name), dtype=np.float64, order="C"))
        if log_blank is not None and not self.given.any():
            self.shares = normalised(np.ones_like(self.given), name)[0]
            self.log_total, self.is_blank = log_blank, True
            return
        self.shares, self.log_total = normalised(self.given, name)
        if abs(self.log_total) > math.log(LARGEST_TOTAL):
            raise ValueError(f"the total of {name} {TOTALS_RANGE}")

    def kept(self, has_partner: Mask | None) -> tuple[Floats, float]:
        """The shares among the points that have an allowed pair, and ln of what those hold."""
        if has_partner is None or has_partner[self.shares.ravel() > 0].all():
            return self.shares, 0.0
        shares = self.shares * has_partner.reshape(self.shares.shape)
        return shares / shares.sum(), math.log(shares.sum())


def without_constant(geometry: Geometry, eta: float) -> tuple[Geometry, Offsets] | None:
    """A matrix less its least entry, if that would use up the digits."""
    if not isinstance(geometry, DenseGeometry):
        return None
    (low, high), (n, k) = geometry.range, geometry.shape
    if not offsets.matter(abs(low), high - low, eta):
        return None
    rest = DenseGeometry.of([geometry.matrix(a) - low for a in range(geometry.matrices)])
    return rest, Offsets(np.full((1, n), low), np.zeros((1, k)))


class UnequalMass(SemiDual):
    @abstractmethod
    def _posed(self) -> tuple[Sequence[Floats], Floats, Floats | None]:
        """Never the masses as given: the reduced problem has totals of 1."""

    def _reduced(self, order_rows: Callable[[Indices], Indices], columns: Indices) -> Reduced:
        reduced = super()._reduced(order_rows, columns)
        reduced.constant = float(reduced.offsets.rows[0, 0]) if reduced.offsets else 0.0
        return reduced

    def _level(self, reduced: Reduced) -> tuple[Geometry, Offsets] | None:
        return without_constant(reduced.geometry, self.eta)

    @property
    def _column_limits(self) -> tuple[Floats, Floats]:
        """The reduced columns' caps or penalised masses, and their logarithms."""
        assert self.reduced.beta is not None and self.reduced.log_beta is not None
        return self.reduced.beta, self.reduced.log_beta

    @property
    def plan_scales(self) -> Floats:
        return np.array([self.scale])

    def row_shares(self, point: Sweep) -> Floats:
        return relaxed(point).rows

    def lifted_plans(self, plans: Plans) -> Plans:
        return ScaledPlans(plans, self.plan_scales)

    def mass_slopes(self, g: Floats, axis: int) -> Floats:
        """The optimum's derivative in one side's masses, from the whole potentials."""
        raise NotImplementedError(self.why_no_gradient())
