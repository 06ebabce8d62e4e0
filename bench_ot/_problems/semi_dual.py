"""What the methods that know the dual's form may ask of a formulation."""

import copy
from abc import abstractmethod
from typing import ClassVar, NamedTuple

from bench_ot._geometry.cost import Cost
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.sweep import Sweep
from bench_ot._support.arrays import Floats, Indices, Mask


class Response(NamedTuple):
    """How the marginals answer a small change of the potentials at a sweep."""

    rows: Floats  # their masses
    goal: Floats  # what the plain step makes of q; (k,) if that is the same for every input
    constraint: Floats | None = None  # the weights of a sum over inputs that cannot change, (m, k)
    tilt: float = 0.0  # a row's mass goes with that power of its sum
    softness: float = 0.0  # and the mass that a column wants, with exp(-softness v)
    pooled: Mask | None = None  # rows that share one potential
    held: Mask | None = None  # columns whose potential is at its bound

    @property
    def coupling(self) -> float:
        """The share of a smooth error in v that a plain step leaves."""
        return (1 - self.tilt) / (1 + self.softness)


class SemiDual(Formulation):
    """Its semi-dual sees the cost only through each row's log-sum-exp.

    Newton's steps, the coarse correction and the methods that sample rows rest on that form.
    """

    has_free_constants: ClassVar[bool] = True  # no sweep sees one in an input's potentials
    is_finite_sum: ClassVar[bool] = True  # with a term for each row

    @abstractmethod
    def response(self, point: Sweep) -> Response: ...

    @abstractmethod
    def best_columns(self, column_lse: Floats, eta: float) -> Floats:
        """The best v for row potentials that have these log-sums in the columns."""

    def set_constants(self, point: Sweep, v: Floats) -> bool:
        """Gives each input of a proposal Newton's constant, in place, if those are all but free."""
        return False

    def on_rows(self, rows: Indices, mu: Floats) -> "SemiDual":
        """The same, but with `Reduced.on_rows` for its reduced problem."""
        other = copy.copy(self)
        other.reduced = self.reduced.on_rows(rows, mu)
        return other

    def on_cost(
        self, cost: Cost, measures: Floats, column_masses: Floats | None
    ) -> "SemiDual | None":
        """A problem of this kind on other points, with the reduced problem's weights."""
        return None
