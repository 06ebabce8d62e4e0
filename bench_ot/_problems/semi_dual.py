"""Formulations whose semi-dual is made of log-sum-exps, and their linearisation."""

import copy
from abc import abstractmethod
from typing import ClassVar, NamedTuple

from bench_ot._geometry.cost import Cost
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.sweep import Sweep
from bench_ot._support.arrays import Floats, Indices, Mask


class Linearisation(NamedTuple):
    """How the marginals change, to first order, when the potentials of a sweep change."""

    rows: Floats  # the row marginals
    next_q: Floats  # q after the Sinkhorn step; (k,) if that is the same for every input
    constraint: Floats | None = None  # weights under which the changes in v must sum to 0, (m, k)
    row_power: float = 0.0  # a row's mass is proportional to exp(row_power * row_lse)
    softness: float = 0.0  # a column's wanted mass is proportional to exp(-softness * v)
    pooled: Mask | None = None  # rows that share one potential
    held: Mask | None = None  # columns whose potential is at its bound

    @property
    def coupling(self) -> float:
        """The factor by which a Sinkhorn step multiplies a smooth error in v."""
        return (1 - self.row_power) / (1 + self.softness)


class SemiDual(Formulation):
    """A problem whose semi-dual depends on the cost only through each row's log-sum-exp.

    Newton steps, the coarse correction and the methods that sample rows all need that form.
    """

    has_free_constants: ClassVar[bool] = True  # a constant in an input's v changes no plan
    is_finite_sum: ClassVar[bool] = True  # the semi-dual is a sum with a term for each row

    @abstractmethod
    def linearised(self, state: Sweep) -> Linearisation: ...

    @abstractmethod
    def best_columns(self, column_lse: Floats, eta: float) -> Floats:
        """The best v for fixed row potentials, from the columns' log-sum-exps of u - C / eta."""

    def set_constants(self, state: Sweep, v: Floats) -> bool:
        """Adds Newton's step in each input's constant to the proposal v, in place.

        It applies only where the dual is nearly flat in those constants, and says whether it did.
        """
        return False

    def on_rows(self, rows: Indices, mu: Floats) -> "SemiDual":
        """A copy whose reduced problem has only these rows, with the masses `mu`."""
        other = copy.copy(self)
        other.reduced = self.reduced.on_rows(rows, mu)
        return other

    def on_cost(
        self, cost: Cost, measures: Floats, column_masses: Floats | None
    ) -> "SemiDual | None":
        """A problem of this kind on other points, with the reduced problem's weights."""
        return None
